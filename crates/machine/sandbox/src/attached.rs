//! The client's end of a running command: its streams, its signals and its exit.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{iter, thread};

use base::{Context, Kind, Result};
use crossbeam_channel::{Receiver, Sender, after, bounded, never, select, unbounded};
use protocol::agent::{CHUNK, Input, Output, STDIN_BATCH, STDIN_WINDOW};
use protocol::wire::{Bytes, Wire};

use crate::command::{self, Command, Streams};
use crate::exit::{Exit, ExitReason};
use crate::message;
use crate::signals::Signals;
use crate::supervisor::{Request, send_request};
use crate::workload::SIGKILL;

/// A guest that does not confirm a signal in this time is given up, so that Ctrl-C always works.
const SIGNAL_TIMEOUT: Duration = Duration::from_secs(10);
/// The supervisor enforces a timeout. This long after that we give up too, as when our own writer is stuck.
const AFTER_TIMEOUT: Duration = Duration::from_secs(15);
const SIGPIPE: u8 = 13;
/// SIGHUP, SIGINT, SIGQUIT, SIGKILL and SIGTERM.
const REQUESTS_TO_END: [u8; 5] = [1, 2, 3, SIGKILL, 15];

enum Event {
    Started,
    SignalSent,
    Ended(Result<Option<Exit>>),
}

/// Has the supervisor at `socket` start `command` by `request`. Nothing if the connection to it was lost.
pub fn attend(command: Command, socket: &Path, request: Request, signals: &Signals) -> Result<Option<command::Output>> {
    let timeout = command.timeout;
    let (streams, output) = command.into_streams();
    let Ok(socket) = vm::socket::connect(socket).map(Arc::new) else { return Ok(None) };
    // Bounded, since a guest could confirm input that it never reads.
    let (inputs, queued) = bounded(4 * STDIN_WINDOW);
    let (sender, events) = unbounded();
    // Whatever may block has a thread, so that this one is always free to act on a signal.
    thread::spawn({
        let (socket, inputs) = (socket.clone(), inputs.clone());
        move || sender.send(Event::Ended(converse(&socket, &request, streams, (inputs, queued), &sender)))
    });
    let ended = pass_on_signals(signals, &events, &inputs, timeout);
    let _ = socket.shutdown(Shutdown::Both);
    match ended? {
        Some(Exit { reason: ExitReason::Timeout, .. }) => Err(Kind::Timeout
            .error(format!("the command did not end within {:?}, and was killed", timeout.unwrap_or_default()))),
        exit => Ok(exit.map(output)),
    }
}

/// A command that runs in the background. Dropping this does not affect it.
#[derive(Debug)]
pub struct Spawned(UnixStream);

impl Spawned {
    /// Like [`attend`].
    pub(crate) fn start(command: Command, socket: &Path, request: &Request) -> Result<Option<Self>> {
        let Ok(socket) = vm::socket::connect(socket) else { return Ok(None) };
        let Some(_id) = send_request::<u64>(&socket, request)? else { return Ok(None) };
        (command.into_streams().0.on_start)();
        Ok(Some(Self(socket)))
    }

    /// Waits for its end. Fails if its guest ends first.
    pub fn wait(self) -> Result<Exit> {
        let mut reader = BufReader::new(&self.0);
        match Output::receive(&mut reader) {
            Ok(Output::Exit(status)) => Ok(with_reason(status, reader)),
            _ => Err(vm::agent::Error::Lost.into()),
        }
    }
}

/// The reason follows the status.
fn with_reason(status: u8, reader: impl BufRead) -> Exit {
    Exit { status, reason: message::receive(reader).unwrap_or_default() }
}

fn by_signal(number: u8) -> Exit {
    Exit { status: 128 + number, reason: ExitReason::Exited }
}

/// Returns when the command has ended, or is given up.
fn pass_on_signals(
    signals: &Signals,
    events: &Receiver<Event>,
    inputs: &Sender<Input>,
    timeout: Option<Duration>,
) -> Result<Option<Exit>> {
    let mut time_is_up = never();
    let mut unconfirmed = None;
    loop {
        let (number, given_up) = unconfirmed.clone().unwrap_or((0, never()));
        select! {
            recv(signals.inputs) -> input => {
                let input = input.map_err(base::Error::other)?;
                if let Input::Signal(number) = input && REQUESTS_TO_END.contains(&number) {
                    unconfirmed.get_or_insert((number, after(SIGNAL_TIMEOUT)));
                }
                let _ = inputs.try_send(input);
            }
            recv(events) -> event => match event.map_err(base::Error::other)? {
                Event::Started => time_is_up = timeout.map_or(never(), |it| after(it.saturating_add(AFTER_TIMEOUT))),
                Event::SignalSent => unconfirmed = None,
                Event::Ended(ended) => return ended,
            },
            recv(given_up) -> _ => return Ok(Some(by_signal(number))),
            recv(time_is_up) -> _ => return Ok(Some(Exit::TIMED_OUT)),
        }
    }
}

/// Starts the command, and copies its output until it ends.
fn converse(
    socket: &Arc<UnixStream>,
    request: &Request,
    Streams { on_start, stdin, mut stdout, mut stderr }: Streams,
    (inputs, queued): (Sender<Input>, Receiver<Input>),
    events: &Sender<Event>,
) -> Result<Option<Exit>> {
    let Some(_id) = send_request::<u64>(socket, request)? else { return Ok(None) };
    let _ = events.send(Event::Started);
    on_start();
    let writer = socket.clone();
    thread::spawn(move || queued.iter().try_for_each(|input| input.send(&*writer)));
    let (window, unacknowledged) = bounded(STDIN_WINDOW);
    let input_failure = InputFailure::default();
    if let Some(stdin) = stdin {
        let messages = read_input(stdin, input_failure.clone());
        thread::spawn(move || forward_stdin(messages, &inputs, &window));
    }

    let mut reader = BufReader::with_capacity(2 * CHUNK, &**socket);
    while let Ok(output) = Output::receive(&mut reader) {
        let written = match output {
            Output::Stdout(data) => stdout.write_all(&data.0).and_then(|()| stdout.flush()),
            Output::Stderr(data) => stderr.write_all(&data.0).and_then(|()| stderr.flush()),
            Output::StdinTaken => {
                unacknowledged.try_iter().take(STDIN_BATCH).for_each(drop);
                Ok(())
            }
            Output::SignalSent => events.send(Event::SignalSent).or(Ok(())),
            Output::Exit(status) => return input_failure.check().map(|()| Some(with_reason(status, reader))),
            Output::Detached | Output::OutOfMemory => break,
        };
        match written {
            // A reader such as `head` has seen enough.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(Some(by_signal(SIGPIPE))),
            written => written.context("cannot write the command's output")?,
        }
    }
    Ok(None)
}

fn forward_stdin(mut messages: impl Iterator<Item = Input>, inputs: &Sender<Input>, window: &Sender<()>) {
    while window.send(()).is_ok() && messages.next().is_some_and(|input| inputs.send(input).is_ok()) {}
}

/// Why a command's input has ended early, if it has. The command cannot tell, so its status would hide the loss.
#[derive(Clone, Default)]
pub struct InputFailure(Arc<OnceLock<base::Error>>);

impl InputFailure {
    pub fn check(&self) -> Result<()> {
        self.0.get().cloned().map_or(Ok(()), Err)
    }
}

/// The messages that carry all of `stdin`, and its end.
pub fn read_input(mut stdin: impl Read, failure: InputFailure) -> impl Iterator<Item = Input> {
    let mut buffer = vec![0; CHUNK];
    let read = move || loop {
        match stdin.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => {
                _ = failure.0.set(base::Error::other(error).context("cannot read the command's input"));
                return None;
            }
            Ok(0) => return None,
            Ok(size) => return Some(Input::Stdin(Bytes(buffer[..size].to_vec()))),
        }
    };
    iter::from_fn(read).chain([Input::StdinEnd])
}
