//! Kernels, instances, snapshots and VMMs.
//!
//! Internal to Subfloor: this API may change in any release.

pub mod agent;
mod area;
pub mod broker;
mod console;
pub mod instance;
pub mod kernel;
pub mod leftovers;
mod process;
mod running;
pub mod snapshot;
mod socket;
mod spec;
pub mod upper;
mod usage;
pub mod vmm;
mod workdir;

pub use console::Log;
pub use files::FileError;
pub use guest::boot::Init;
pub use process::end_with_parent;
pub use running::{Ending, Error, Vm};
pub use spec::{Lower, Machine, Media, Network, PortForward, Spec, StaticIp, new_machine_id};
pub use usage::Usage;
pub use workdir::WorkDir;
