//! One stream to the agent, and the requests that need no more than that.

use std::ffi::OsStr;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use base::{Classify, Kind};
use protocol::agent::{CHUNK, Reply, Request, VERSION};
use protocol::boot::Failure;
use protocol::files;
use protocol::wire::{Bytes, Wire};

use crate::clock::GuestClock;

/// How long the agent may be silent when it owes an answer. A guest that is short of memory can be very slow.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// `status` is what a shell would exit with.
    #[error("{reason}")]
    Refused { status: u8, reason: String },
    #[error("{0}")]
    Boot(Failure),
    #[error("the connection to the guest was lost")]
    Lost,
    #[error("the guest has stopped answering")]
    Unresponsive,
    #[error("the guest's agent broke the protocol: {0}")]
    Protocol(io::Error),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        match error.kind() {
            UnexpectedEof | BrokenPipe | ConnectionReset => Self::Lost,
            WouldBlock | TimedOut => Self::Unresponsive,
            InvalidData => Self::Protocol(error),
            _ => Self::Io(error),
        }
    }
}

/// One stream to the agent, good for one request. It is read and written through `&Agent`, as a socket is.
pub struct Agent {
    socket: UnixStream,
    clock: GuestClock,
    timeout: Option<Duration>,
}

impl Read for &Agent {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.within_timeout(|| (&self.socket).read(buffer))
    }
}

impl Write for &Agent {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.within_timeout(|| (&self.socket).write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Agent {
    pub fn new(socket: UnixStream, clock: &GuestClock) -> Result<Self, Error> {
        Self { socket, clock: clock.clone(), timeout: None }.with_timeout(Some(TIMEOUT))
    }

    /// How long the guest may be silent, by its clock.
    pub fn with_timeout(self, timeout: Option<Duration>) -> Result<Self, Error> {
        self.socket.set_read_timeout(timeout)?;
        self.socket.set_write_timeout(timeout)?;
        Ok(Self { timeout, ..self })
    }

    fn within_timeout(&self, mut transfer: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
        let has_timed_out = |error: &io::Error| error.kind() == io::ErrorKind::WouldBlock;
        let attempt = |_| Some(transfer()).filter(|outcome| !outcome.as_ref().is_err_and(has_timed_out));
        let outcome = self.clock.within(self.timeout.unwrap_or(Duration::MAX), attempt);
        outcome.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
    }

    /// From any thread. A command on this stream gets SIGHUP.
    pub fn hang_up(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    /// Sends `request`, and waits for its reply.
    pub fn request(mut self: &Self, request: &Request) -> Result<(), Error> {
        self.write_all(&encode(request).map_err(Error::Io)?)?;
        self.reply()
    }

    pub(super) fn reply(&self) -> Result<(), Error> {
        match Reply::receive(self)? {
            Reply::Done => Ok(()),
            Reply::BootFailed(Failure { code, detail }) => {
                Err(Error::Boot(Failure { code, detail: detail.chars().take(1000).collect() }))
            }
            Reply::Failed(status, reason) => {
                Err(Error::Refused { status: status.clamp(125, 127), reason: reason.chars().take(1000).collect() })
            }
        }
    }

    /// Copies the guest's `source` to `destination`, or into it if it is a directory, and writes nowhere else.
    pub fn download(self, source: &Path, destination: &Path) -> Result<(), Error> {
        // To replace it would break the user's link, and to follow it is unsafe: an earlier copy may have put it there.
        if destination.is_symlink() {
            let advice = if destination.is_dir() { "end it with a slash to follow it" } else { "name its target" };
            let reason = format!("{} is a symbolic link; {advice}", destination.display());
            return Err(Error::Io(io::Error::other(reason)));
        }
        self.request(&Request::Download(bytes(source)))?;
        let absolute = std::path::absolute(destination)?;
        let room = absolute.ancestors().find_map(|directory| base::free_space(directory).ok()).unwrap_or(u64::MAX);
        // A guest does not get to make set-user-ID programs, or places that other users can write to.
        let mode_mask = 0o755;
        let mut stream = BufReader::with_capacity(CHUNK, &self);
        let top = files::Entry::receive(&mut stream)?;
        // Whoever then read the copy would read a file of the host that the guest has chosen.
        if let files::Entry::Symlink(..) = top {
            let reason = format!("{} is a symbolic link in the guest; name its target", source.display());
            return Err(Error::Io(io::Error::other(reason)));
        }
        let mut receiver = files::Receiver { stream, room, mode_mask, writes_directly: false, owner: None };
        Ok(receiver.receive_below(top, destination, files::name_of(source))?)
    }

    /// The copies belong to `user`, which is root if it is empty.
    pub fn upload(self, source: &Path, destination: &Path, user: &str) -> Result<(), Error> {
        let (destination, name) = (bytes(destination), files::name_of(source).map(bytes));
        self.request(&match user {
            "" => Request::Upload(destination, name),
            user => Request::UploadAs(destination, name, user.into()),
        })?;
        let mut writer = BufWriter::with_capacity(CHUNK, &self);
        match files::send(source, &mut writer).and(writer.flush()).map_err(Error::from) {
            // When the agent hangs up early, its reply says why.
            Ok(()) | Err(Error::Lost) => self.reply(),
            Err(error) => Err(error),
        }
    }
}

/// The first bytes of a stream.
pub(super) fn encode(request: &Request) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    VERSION.send(&mut bytes)?;
    request.send(&mut bytes)?;
    Ok(bytes)
}

pub(super) fn bytes(text: &(impl AsRef<OsStr> + ?Sized)) -> Bytes {
    Bytes(text.as_ref().as_bytes().to_vec())
}

impl Classify for Error {
    fn classify(&self) -> Kind {
        match self {
            Self::Refused { status: 127, .. } => Kind::CommandNotFound,
            Self::Refused { status: 126, .. } => Kind::CommandNotExecutable,
            Self::Refused { .. } | Self::Boot(_) | Self::Lost | Self::Unresponsive | Self::Protocol(_) => Kind::Guest,
            Self::Io(error) => error.classify(),
        }
    }
}
