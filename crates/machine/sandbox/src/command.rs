//! A command for a guest, and where its streams go.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{self, Read, Write};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use oci::RunConfig;
use protocol::agent::{Exec, Role, Size};
use protocol::wire::Bytes;

use crate::exit::{Exit, ExitReason};
use crate::signals::{CommandHandle, Signals};

/// A guest is not trusted to stop writing.
const MAX_CAPTURED: usize = 64 << 20;

/// A command for a guest. The image's Env, User and WorkingDir apply to it. The default is the image's own command.
///
/// Its output is captured, up to 64 MiB of each stream, unless that stream is given a writer.
#[derive(Default)]
#[must_use]
pub struct Command {
    pub(crate) argv: Vec<OsString>,
    /// Whether it is the guest's main process.
    pub(crate) role: Role,
    pub(crate) env: Vec<OsString>,
    pub(crate) user: Option<String>,
    pub(crate) workdir: Option<String>,
    pub(crate) terminal: Option<Size>,
    pub(crate) stdin: Option<Box<dyn Read + Send>>,
    stdout: Option<Box<dyn Write + Send>>,
    stderr: Option<Box<dyn Write + Send>>,
    pub(crate) timeout: Option<Duration>,
    on_start: Option<Box<dyn FnOnce() + Send>>,
    handle: CommandHandle,
}

impl Command {
    /// The program and its arguments.
    pub fn new(argv: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self { argv: argv.into_iter().map(Into::into).collect(), ..Self::default() }
    }

    /// Sets a variable.
    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.env.push([name.as_ref(), value.as_ref()].join("=".as_ref()));
        self
    }

    /// Runs it as `USER[:GROUP]`, by name or number.
    pub fn user(self, user: impl Into<String>) -> Self {
        Self { user: Some(user.into()), ..self }
    }

    /// Runs it in this directory, which is made if need be.
    pub fn workdir(self, directory: impl Into<String>) -> Self {
        Self { workdir: Some(directory.into()), ..self }
    }

    /// Gives it a terminal, all of whose output counts as standard output.
    pub fn terminal(self, rows: u16, columns: u16) -> Self {
        Self { terminal: Some(Size { rows, columns }), ..self }
    }

    /// Its input. A thread reads it, and may stay in one last read after the command has ended. If a read fails, the
    /// input ends there, and the call that runs the command fails when that has ended.
    pub fn stdin(self, reader: impl Read + Send + 'static) -> Self {
        Self { stdin: Some(Box::new(reader)), ..self }
    }

    /// Takes its standard output as it comes.
    pub fn stdout(self, writer: impl Write + Send + 'static) -> Self {
        Self { stdout: Some(Box::new(writer)), ..self }
    }

    /// Takes its standard error as it comes.
    pub fn stderr(self, writer: impl Write + Send + 'static) -> Self {
        Self { stderr: Some(Box::new(writer)), ..self }
    }

    /// Kills it and all that it has started after this long, which is an error of the kind `Timeout`. The guest's boot
    /// does not count. If this process dies first, they are killed at once.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Calls `notify` once it runs, before any of its output is passed on. If it cannot start, the call that runs it fails,
    /// and `notify` is dropped.
    pub fn on_start(self, notify: impl FnOnce() + Send + 'static) -> Self {
        Self { on_start: Some(Box::new(notify)), ..self }
    }

    pub(crate) fn has_streams(&self) -> bool {
        self.stdin.is_some() || self.stdout.is_some() || self.stderr.is_some()
    }

    /// Lets another thread reach it while it runs.
    pub fn handle(&self) -> CommandHandle {
        self.handle.clone()
    }

    /// The same command once more, with no input, and with its output dropped.
    pub(crate) fn again(&self) -> Self {
        let (env, user, workdir) = (self.env.clone(), self.user.clone(), self.workdir.clone());
        Self { env, user, workdir, handle: self.handle(), ..Self::new(&self.argv) }
            .stdout(io::sink())
            .stderr(io::sink())
    }

    /// From now on, signals from its handles are queued.
    pub(crate) fn listen(&self) -> Signals {
        self.handle.listen()
    }

    /// As the agent takes it. `image` has what it leaves open.
    pub(crate) fn to_exec(&self, image: &RunConfig) -> Exec {
        let bytes = |text: &OsStr| Bytes(text.as_encoded_bytes().to_vec());
        let env = image.env.iter().map(OsStr::new).chain(self.env.iter().map(OsString::as_os_str));
        Exec {
            argv: self.argv.iter().map(|word| bytes(word)).collect(),
            env: env.map(bytes).collect(),
            user: self.user.clone().unwrap_or_else(|| image.user.clone()),
            directory: self.workdir.clone().unwrap_or_else(|| image.working_dir.clone()),
            terminal: self.terminal,
            stdin: self.stdin.is_some(),
            role: self.role,
            owner: None,
        }
    }

    /// With what makes its [`Output`] of its exit.
    pub(crate) fn into_streams(self) -> (Streams, impl FnOnce(Exit) -> Output) {
        let (stdout, stderr) = (Captured::default(), Captured::default());
        let streams = Streams {
            on_start: self.on_start.unwrap_or_else(|| Box::new(|| ())),
            stdin: self.stdin,
            stdout: self.stdout.unwrap_or_else(|| Box::new(stdout.clone())),
            stderr: self.stderr.unwrap_or_else(|| Box::new(stderr.clone())),
        };
        (streams, move |Exit { status, reason }| Output {
            status,
            reason,
            stdout: stdout.take(),
            stderr: stderr.take(),
        })
    }
}

pub(crate) struct Streams {
    pub on_start: Box<dyn FnOnce() + Send>,
    /// Read once the command has started.
    pub stdin: Option<Box<dyn Read + Send>>,
    pub stdout: Box<dyn Write + Send>,
    pub stderr: Box<dyn Write + Send>,
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Command").field("argv", &self.argv).finish_non_exhaustive()
    }
}

/// How a [`Command`] has ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Output {
    /// Its exit status, or 128 and the number of the signal that ended it.
    pub status: u8,
    /// [`ExitReason::OutOfMemory`] if the guest's kernel has killed it, and else [`ExitReason::Exited`].
    pub reason: ExitReason,
    /// Empty if it went to a writer.
    pub stdout: Vec<u8>,
    /// Empty if it went to a writer.
    pub stderr: Vec<u8>,
}

#[derive(Clone, Default)]
struct Captured(Arc<Mutex<Vec<u8>>>);

impl Captured {
    fn take(&self) -> Vec<u8> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Write for Captured {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut captured = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if captured.len() + bytes.len() > MAX_CAPTURED {
            return Err(io::Error::other("the command wrote more than 64 MiB; give its stream a writer"));
        }
        captured.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
