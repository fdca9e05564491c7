//! Runs a command in the guest as if it ran here: with our standard streams, terminal and signals.

use std::ffi::OsString;
use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use guest::protocol::{self, CHUNK, Input, Output, Request, STDIN_WINDOW};
use guest::wire::{Bytes, Wire};

use super::signals::Event;
use super::{Agent, Error, Signals, bytes, terminal};

/// A guest that does not confirm a signal in this time is given up, so that Ctrl-C always works.
const SIGNAL_PATIENCE: Duration = Duration::from_secs(10);
const SIGPIPE: u8 = 13;

#[derive(Clone, Debug, Default)]
pub struct Exec {
    pub argv: Vec<OsString>,
    /// `NAME=value`; a later one wins.
    pub env: Vec<OsString>,
    /// `user[:group]`, by name or number. Root if empty.
    pub user: String,
    pub directory: String,
    pub stdin: bool,
    pub terminal: bool,
}

impl Agent {
    /// Returns the command's status, or 128 and the signal that ended it.
    pub fn exec(self, command: &Exec, signals: &Signals) -> Result<u8, Error> {
        let request = Request::Exec(protocol::Exec {
            argv: command.argv.iter().map(bytes).collect(),
            env: command.env.iter().map(bytes).collect(),
            user: command.user.clone(),
            directory: command.directory.clone(),
            terminal: command.terminal.then(terminal::size),
            stdin: command.stdin,
        });
        // Whatever may block has a thread, so that this one is always free to act on a signal.
        let agent = Arc::new(self);
        // Bounded, since a guest could confirm input that it never reads.
        let (inputs, queued) = mpsc::sync_channel::<Input>(8 * STDIN_WINDOW);
        let takes_keys = command.terminal && command.stdin;
        let (sent, unacknowledged) = mpsc::sync_channel(STDIN_WINDOW);
        let (reader, events) = (agent.clone(), signals.sender.clone());
        thread::spawn(move || {
            let ended = reader.request(&request).and_then(|()| {
                let writer = reader.clone();
                thread::spawn(move || queued.iter().try_for_each(|input| input.send(&writer.0)));
                let _ = events.send(Event::Started(takes_keys.then(terminal::Raw::enter).flatten()));
                reader.forward_output(&events, &unacknowledged)
            });
            let _ = events.send(Event::Ended(ended));
        });

        let mut raw = None;
        let mut stdin_window = command.stdin.then_some(sent);
        let mut unconfirmed: Option<(u8, Instant)> = None;
        let ended = loop {
            let patience =
                unconfirmed.map_or(Duration::MAX, |(_, sent)| SIGNAL_PATIENCE.saturating_sub(sent.elapsed()));
            match signals.events.recv_timeout(patience) {
                Ok(Event::Started(terminal)) => {
                    raw = terminal;
                    if let Some(window) = stdin_window.take() {
                        let inputs = inputs.clone();
                        thread::spawn(move || forward_stdin(&inputs, &window));
                    }
                }
                Ok(Event::Signal(number)) => {
                    let _ = inputs.try_send(Input::Signal(number));
                    // The two for the user's own purposes are no request to end.
                    unconfirmed = unconfirmed.or(Some((number, Instant::now())).filter(|_| !matches!(number, 10 | 12)));
                }
                Ok(Event::Resized) => drop(inputs.try_send(Input::Resize(terminal::size()))),
                Ok(Event::SignalSent) => unconfirmed = None,
                Ok(Event::Ended(ended)) => break ended,
                Err(_) => break unconfirmed.map(|(number, _)| 128 + number).ok_or(Error::Lost),
            }
        };
        drop(raw);
        let _ = agent.0.shutdown(Shutdown::Both);
        ended
    }

    fn forward_output(&self, events: &Sender<Event>, unacknowledged: &Receiver<()>) -> Result<u8, Error> {
        // A command may be silent, or leave its input unread, for as long as it likes.
        self.0.set_read_timeout(None)?;
        self.0.set_write_timeout(None)?;
        let mut socket = BufReader::with_capacity(2 * CHUNK, &self.0);
        loop {
            let written = match Output::receive(&mut socket)? {
                Output::Stdout(data) => io::stdout().write_all(&data.0).and_then(|()| io::stdout().flush()),
                Output::Stderr(data) => io::stderr().write_all(&data.0),
                Output::StdinTaken => unacknowledged.try_recv().or(Ok(())),
                Output::SignalSent => events.send(Event::SignalSent).or(Ok(())),
                Output::Exit(status) => return Ok(status),
            };
            match written {
                // A reader such as `head` has seen enough.
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(128 + SIGPIPE),
                written => written.map_err(Error::Io)?,
            }
        }
    }
}

fn forward_stdin(inputs: &SyncSender<Input>, window: &SyncSender<()>) {
    let mut buffer = vec![0; CHUNK];
    while window.send(()).is_ok() {
        match io::stdin().read(&mut buffer) {
            Ok(0) | Err(_) => break,
            Ok(size) => drop(inputs.send(Input::Stdin(Bytes(buffer[..size].to_vec())))),
        }
    }
    let _ = inputs.send(Input::StdinEnd);
}
