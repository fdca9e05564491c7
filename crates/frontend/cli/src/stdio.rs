//! Our standard streams, as a guest's command needs them.

use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

/// Waits even if the stream is non-blocking, as Node.js and asyncio make a pipe for all who share it.
pub struct Blocking<S> {
    stream: S,
    /// Asked beforehand, since a terminal that has hung up no longer says so.
    is_terminal: bool,
}

impl<S: AsFd> Blocking<S> {
    pub fn new(stream: S) -> Self {
        Self { is_terminal: stream.as_fd().is_terminal(), stream }
    }

    fn when_ready<T>(&mut self, event: PollFlags, mut call: impl FnMut(&mut S) -> io::Result<T>) -> io::Result<T> {
        loop {
            match call(&mut self.stream) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&self.stream, event)], None))?;
                }
                outcome => return outcome,
            }
        }
    }
}

impl<R: AsFd + Read> Read for Blocking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.when_ready(PollFlags::IN, |stream| stream.read(buffer)) {
            // A hang-up, which loses no input.
            Err(error) if self.is_terminal && Errno::from_io_error(&error) == Some(Errno::IO) => Ok(0),
            outcome => outcome,
        }
    }
}

impl<W: AsFd + Write> Write for Blocking<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::OUT, |stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.when_ready(PollFlags::OUT, W::flush)
    }
}
