//! Kernels, instances, snapshots and VMMs.
//!
//! Internal to Subfloor: this API may change in any release.

pub mod agent;
pub mod broker;
mod console;
mod files;
pub mod instance;
pub mod kernel;
pub mod leftovers;
mod process;
mod running;
pub mod snapshot;
mod spec;
pub mod upper;
pub mod vmm;
mod workdir;

pub use console::Log;
pub use files::{FileError, Usage};
pub use guest::boot::Init;
pub use process::end_with_parent;
pub use running::{Ending, Error, Vm};
pub use spec::{Lower, Machine, Media, Network, PortForward, Spec, StaticIp, new_machine_id};
pub use workdir::WorkDir;
