//! What every VMM's control channel can do.

use std::io;
use std::time::Duration;

/// How long a VMM may take over a request. Saving a guest waits for the host's disk.
pub(super) const TIMEOUT: Duration = Duration::from_secs(300);

/// What a guest did to end its VMM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    PowerOff,
    /// A restart, a panic or a triple fault.
    Reset,
    /// One of those two, from a VMM that does not tell them apart.
    Unspecified,
}

pub(crate) trait Control: Send + Sync {
    /// Returns once no CPU of the guest runs.
    fn pause(&self) -> io::Result<()>;
    fn resume(&self) -> io::Result<()>;
    /// Asked once the VMM has exited without an error. `None` if it was not the guest that ended it.
    fn cause(&self) -> Option<Cause>;
}
