//! What runs in a guest, by Docker's rules, and where its streams go.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{self, Read, Write};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use guest::protocol::{self, Size};
use guest::wire::Bytes;
use image::Kind;
use oci::RunConfig;
use vm::agent::{self, Agent, Events, Remote, Streams};

const INIT: &str = "/sbin/init";
/// A guest is not trusted to stop writing.
const MAX_CAPTURED: usize = 64 << 20;

/// A command for a guest. The image's Env, User and WorkingDir apply to it. The default is the image's own command.
///
/// Its output is captured, up to 64 MiB of each stream, unless that stream is given a writer.
#[derive(Default)]
#[must_use]
pub struct Command {
    pub(crate) argv: Vec<OsString>,
    env: Vec<OsString>,
    user: Option<String>,
    workdir: Option<String>,
    terminal: Option<Size>,
    stdin: Option<Box<dyn Read + Send>>,
    stdout: Option<Box<dyn Write + Send>>,
    stderr: Option<Box<dyn Write + Send>>,
    timeout: Option<Duration>,
    remote: Remote,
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

    /// Its input. A thread reads it, and may stay in one last read after the command has ended.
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

    /// Kills it after this long, which is an error of the kind `Timeout`. The guest's boot does not count.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Lets another thread reach it while it runs.
    pub fn handle(&self) -> CommandHandle {
        CommandHandle(self.remote.clone())
    }

    /// From now on, signals from its handles are queued.
    pub(crate) fn listen(&self) -> Events {
        self.remote.listen()
    }

    pub(crate) fn execute(self, agent: Agent, image: &RunConfig, events: &Events) -> Result<Output, agent::Error> {
        let bytes = |text: &OsStr| Bytes(text.as_encoded_bytes().to_vec());
        let env = image.env.iter().map(OsStr::new).chain(self.env.iter().map(OsString::as_os_str));
        let exec = protocol::Exec {
            argv: self.argv.iter().map(|word| bytes(word)).collect(),
            env: env.map(bytes).collect(),
            user: self.user.unwrap_or_else(|| image.user.clone()),
            directory: self.workdir.unwrap_or_else(|| image.working_dir.clone()),
            terminal: self.terminal,
            stdin: self.stdin.is_some(),
        };
        let (stdout, stderr) = (Captured::default(), Captured::default());
        let streams = Streams {
            stdin: self.stdin.unwrap_or_else(|| Box::new(io::empty())),
            stdout: self.stdout.unwrap_or_else(|| Box::new(stdout.clone())),
            stderr: self.stderr.unwrap_or_else(|| Box::new(stderr.clone())),
        };
        let status = agent.exec(exec, streams, self.timeout, events)?;
        Ok(Output { status, stdout: stdout.take(), stderr: stderr.take() })
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Command").field("argv", &self.argv).finish_non_exhaustive()
    }
}

/// Reaches a running [`Command`] from any thread.
#[derive(Clone, Debug)]
pub struct CommandHandle(Remote);

impl CommandHandle {
    /// Sends a signal, by its number on Linux. One that comes while the guest of a `run` boots ends that guest.
    ///
    /// Returns false if there is neither a command nor a booting guest to take it.
    pub fn signal(&self, number: u8) -> bool {
        self.0.signal(number)
    }

    /// Changes the size of its terminal.
    pub fn resize(&self, rows: u16, columns: u16) {
        self.0.resize(Size { rows, columns });
    }
}

/// How a [`Command`] has ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Output {
    /// Its exit status, or 128 and the number of the signal that ended it.
    pub status: u8,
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

/// What a `run` starts.
#[derive(Debug, PartialEq)]
pub(crate) struct Workload {
    /// Whether the image's init is PID 1.
    pub boots: bool,
    /// With an init there need be no command.
    pub argv: Vec<OsString>,
}

impl Workload {
    pub fn of(image: &RunConfig, entrypoint: Option<&OsString>, command: &[OsString], boot: bool) -> Result<Self> {
        let words = |words: &[String]| words.iter().map(OsString::from).collect::<Vec<_>>();
        // An entrypoint of one's own also drops the image's Cmd, which was written for another.
        let (mut entrypoint, default) = match entrypoint {
            Some(program) if program.is_empty() => (Vec::new(), Vec::new()),
            Some(program) => (vec![program.clone()], Vec::new()),
            None => (words(&image.entrypoint), words(&image.cmd)),
        };
        let mut command = if command.is_empty() { default } else { command.to_vec() };
        let mut boots = boot;
        for part in [&mut entrypoint, &mut command] {
            match part.first() {
                Some(program) if program == INIT => (boots, *part) = (true, Vec::new()),
                Some(_) => break,
                None => {}
            }
        }
        let argv = [entrypoint, command].concat();
        if !boots && argv.is_empty() {
            return Err(Kind::InvalidInput.error("the image names no command; give one after --"));
        }
        Ok(Self { boots, argv })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entrypoint_and_cmd_combine_as_in_docker() {
        let plan = |image: [&str; 2], entrypoint: Option<&str>, command: &str| {
            let [own_entrypoint, cmd] = image.map(|words| words.split_whitespace().map(String::from).collect());
            let image = RunConfig { entrypoint: own_entrypoint, cmd, ..RunConfig::default() };
            let command: Vec<_> = command.split_whitespace().map(OsString::from).collect();
            let workload = Workload::of(&image, entrypoint.map(OsString::from).as_ref(), &command, false).ok()?;
            Some(format!(
                "{}{}",
                if workload.boots { "boot: " } else { "" },
                workload.argv.join(" ".as_ref()).display()
            ))
        };
        assert_eq!(plan(["app -v", "serve"], None, "").unwrap(), "app -v serve");
        assert_eq!(plan(["app -v", "serve"], None, "check").unwrap(), "app -v check");
        assert_eq!(plan(["app -v", "serve"], Some("sh"), "").unwrap(), "sh");
        assert_eq!(plan(["app -v", "serve"], Some(""), "ls /").unwrap(), "ls /");
        assert_eq!(plan(["/sbin/init", "bash"], None, "uptime").unwrap(), "boot: uptime");
        assert_eq!(plan(["", "/sbin/init"], None, "").unwrap(), "boot: ");
        assert_eq!(plan(["ls", ""], None, "/sbin/init").unwrap(), "ls /sbin/init");
        assert_eq!(plan(["", ""], None, ""), None);
    }
}
