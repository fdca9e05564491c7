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
mod config;
mod convert;
mod dockerfile;
mod error;
mod handle;
mod images;
mod lazy;
mod machine;
mod output_file;
mod pool;
mod progress;
mod source;
mod units;

pub use error::Error;
pub use handle::Subfloor;
pub use lazy::Disk;
