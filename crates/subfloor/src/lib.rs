//! Turns OCI images into microVM root disks, and stores, ships, streams and boots them.
//!
//! ```no_run
//! let subfloor = subfloor::Subfloor::open("/var/lib/myapp/images")?;
//! let digest = subfloor.pull("localhost:5000/team/app:1")?;
//! # Ok::<(), subfloor::Error>(())
//! ```

/// The `subfloor` binary. It is no part of the library's API.
#[doc(hidden)]
pub mod cli;
mod disk;
mod error;
mod guests;
mod handle;

pub use error::Error;
pub use handle::Subfloor;
pub use sandbox::{
    Command, CommandHandle, CreateOptions, Credentials, InstanceInfo, Output, Profile, RunOptions, SnapshotInfo,
    Source, Started, Status, Stopped, VmOptions,
};
pub use vm::vmm::Vmm;
pub use vm::{Network, PortForward, StaticIp};

pub use self::disk::Disk;
pub use self::guests::Instance;
