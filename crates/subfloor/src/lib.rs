//! Turns OCI images into microVM root disks, and stores, ships, streams and boots them.
//!
//! ```no_run
//! let subfloor = subfloor::Subfloor::open("/var/lib/myapp/images")?;
//! let digest = subfloor.pull("localhost:5000/team/app:1")?;
//! # Ok::<(), subfloor::Error>(())
//! ```

mod broker;
/// The `subfloor` binary. It is no part of the library's API.
#[doc(hidden)]
pub mod cli;
mod error;
mod handle;
mod lazy;
mod machine;

pub use error::Error;
pub use handle::Subfloor;
pub use lazy::Disk;
