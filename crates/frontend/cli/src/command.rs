//! Runs a guest's command as if it ran here: with our standard streams, terminal and signals.

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::mpsc;
use std::{io, thread};

use api::errors::{Context as _, Result};
use api::text::Duration;
use api::{Command, CommandHandle, ErrorKind, ExitReason, Output};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
use signal_hook::iterator::Signals;

use super::environment::EnvironmentArgs;
use super::terminal::{self, RawMode};
use super::{Context, stdio};

/// What Docker exits with when the failure is its own, not the command's.
const OUR_FAILURE: u8 = 125;
/// As timeout(1) has it.
const TIMED_OUT: u8 = 124;
/// Each with its number on Linux, which a Mac does not share.
const FORWARDED: [(i32, u8); 6] = [(SIGHUP, 1), (SIGINT, 2), (SIGQUIT, 3), (SIGUSR1, 10), (SIGUSR2, 12), (SIGTERM, 15)];

#[derive(clap::Args)]
#[command(next_help_heading = "Command options")]
pub struct CommandArgs {
    #[command(flatten)]
    pub environment: EnvironmentArgs,
    /// Pass standard input to the command
    #[arg(short, long)]
    pub interactive: bool,
    /// Give the command a terminal
    #[arg(short, long)]
    pub tty: bool,
    /// Kill the command and all that it has started after this long; the status is then 124
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    pub timeout: Option<Duration>,
}

/// Docker takes a bare number of seconds.
pub fn duration_or_seconds(text: &str) -> Result<Duration, String> {
    text.parse().or_else(|error| format!("{text}s").parse().map_err(|_: String| error))
}

/// To some programs 0 means at once, and to others never.
fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration_or_seconds(text)?).filter(|time| !time.0.is_zero()).ok_or_else(|| "it must be longer than 0".into())
}

impl CommandArgs {
    /// With no streams.
    pub fn into_command(self, argv: Vec<OsString>) -> Result<Command> {
        let mut command = self.environment.for_command(Command::new(argv))?;
        if self.tty {
            let (rows, columns) = terminal::size();
            command = command.terminal(rows, columns);
        }
        if let Some(timeout) = self.timeout {
            command = command.timeout(timeout.0);
        }
        Ok(command)
    }

    /// Like [`Self::attached`]. Gives the status to exit with, and says why if the command was killed.
    pub fn status_of(
        self,
        context: &Context,
        argv: Vec<OsString>,
        run: impl FnOnce(Command) -> Result<Output>,
    ) -> Result<u8> {
        let (start, started) = mpsc::channel();
        match self.attached(argv, |command| run(command.on_start(move || _ = start.send(())))) {
            // Before the start, it is something else that has timed out, such as a pull.
            Err(error) if error.kind() == ErrorKind::Timeout && started.try_recv().is_ok() => {
                context.show_error(&error);
                Ok(TIMED_OUT)
            }
            Ok(output) if output.reason == ExitReason::OutOfMemory => {
                let error = ErrorKind::OutOfMemory.error("the guest ran out of memory, and killed the command");
                context.show_error(&error.with_hint("give it more with --memory"));
                Ok(output.status)
            }
            outcome => Ok(outcome?.status),
        }
    }

    /// Calls `run` with the command, and restores the terminal afterwards.
    pub fn attached<T>(self, argv: Vec<OsString>, run: impl FnOnce(Command) -> Result<T, api::Error>) -> Result<T> {
        let (raw, is_interactive) = (RawMode::new(self.tty && self.interactive), self.interactive);
        let mut command = self.into_command(argv)?.stdout(raw.before(stdio::stdout())).stderr(stdio::stderr());
        if is_interactive {
            command = command.stdin(raw.before(stdio::stdin()));
        }
        forward_signals(command.handle()).context("cannot catch signals")?;
        let outcome = run(command);
        raw.end();
        outcome
    }
}

fn forward_signals(command: CommandHandle) -> io::Result<()> {
    let mut caught = Signals::new(FORWARDED.iter().map(|(ours, _)| ours).chain(&[SIGWINCH]))?;
    thread::spawn(move || {
        for signal in &mut caught {
            match FORWARDED.iter().find(|(ours, _)| *ours == signal) {
                Some((_, number)) if command.signal(*number) => {}
                // There is no guest yet, as during a pull.
                Some(_) => drop(signal_hook::low_level::emulate_default_handler(signal)),
                None => {
                    let (rows, columns) = terminal::size();
                    command.resize(rows, columns);
                }
            }
        }
    });
    Ok(())
}

/// The status of a guest's command, or one that tells why it did not run.
pub fn exit_with(context: &Context, status: Result<u8>) -> ExitCode {
    ExitCode::from(status.unwrap_or_else(|error| {
        context.show_error(&error);
        match error.kind() {
            ErrorKind::CommandNotFound => 127,
            ErrorKind::CommandNotExecutable => 126,
            _ => OUR_FAILURE,
        }
    }))
}
