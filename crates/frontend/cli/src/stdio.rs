//! Our standard streams, which wait even if they are non-blocking. Node.js and asyncio make a pipe so for all who share it.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

pub fn stdin() -> impl Read + Send {
    Blocking(io::stdin())
}

pub fn stdout() -> impl Write + Send {
    Blocking(io::stdout())
}

pub fn stderr() -> impl Write + Send {
    Blocking(io::stderr())
}

struct Blocking<S>(S);

impl<S: AsFd> Blocking<S> {
    fn has_hung_up(&self) -> bool {
        let mut polled = [PollFd::new(&self.0, PollFlags::IN)];
        poll(&mut polled, Some(&Timespec::default())).is_ok() && polled[0].revents().contains(PollFlags::HUP)
    }

    fn when_ready<T>(&mut self, event: PollFlags, mut call: impl FnMut(&mut S) -> io::Result<T>) -> io::Result<T> {
        loop {
            match call(&mut self.0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&self.0, event)], None))?;
                }
                outcome => return outcome,
            }
        }
    }
}

impl<R: AsFd + Read> Read for Blocking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.when_ready(PollFlags::IN, |stream| stream.read(buffer)) {
            // That is how a terminal's input ends.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) && self.has_hung_up() => Ok(0),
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

#[cfg(target_os = "linux")]
#[cfg(test)]
mod tests {
    use std::fs::File;

    use rustix::pty::{self, OpenptFlags};

    use super::*;

    #[test]
    fn only_a_hang_up_makes_an_io_error_the_end_of_the_input() {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let terminal = File::from(pty::openpt(flags).unwrap());
        pty::unlockpt(&terminal).unwrap();
        drop(pty::ioctl_tiocgptpeer(&terminal, flags).unwrap());
        let memory = File::open("/proc/self/mem").unwrap();
        for mut file in [&terminal, &memory] {
            assert_eq!(Errno::from_io_error(&file.read(&mut [0]).unwrap_err()), Some(Errno::IO));
        }
        assert_eq!(Blocking(terminal).read(&mut [0]).unwrap(), 0);
        assert!(Blocking(memory).read(&mut [0]).is_err());
    }
}
