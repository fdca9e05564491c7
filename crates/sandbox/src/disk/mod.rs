//! Serving a chunked root disk to a VMM: ours, through a process that the supervisor watches, or anyone's.

mod front;
mod server;
mod watched;
mod worker;

pub use self::front::Front;
pub use self::server::{DiskServer, Ready};
pub(crate) use self::watched::Watched;
pub use self::worker::work;
