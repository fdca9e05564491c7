//! Catches the signals that belong to the guest's command, and queues them with whatever else it waits for.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};

use super::Error;
use super::terminal::Raw;

/// Each with its number on Linux, which a Mac does not share.
const FORWARDED: [(i32, u8); 6] = [(SIGHUP, 1), (SIGINT, 2), (SIGQUIT, 3), (SIGUSR1, 10), (SIGUSR2, 12), (SIGTERM, 15)];

pub(super) enum Event {
    Signal(u8),
    Resized,
    Started(Option<Raw>),
    SignalSent,
    Ended(Result<u8, Error>),
}

pub struct Signals {
    pub(super) sender: Sender<Event>,
    pub(super) events: Receiver<Event>,
}

impl Signals {
    /// From now on these signals no longer end the process.
    pub fn catch() -> io::Result<Self> {
        let mut caught =
            signal_hook::iterator::Signals::new(FORWARDED.iter().map(|(ours, _)| ours).chain(&[SIGWINCH]))?;
        let signals = Self::none();
        let sender = signals.sender.clone();
        std::thread::spawn(move || {
            for signal in &mut caught {
                let forwarded = FORWARDED.iter().find(|(ours, _)| *ours == signal);
                let _ = sender.send(forwarded.map_or(Event::Resized, |(_, number)| Event::Signal(*number)));
            }
        });
        Ok(signals)
    }

    /// Catches nothing.
    pub fn none() -> Self {
        let (sender, events) = mpsc::channel();
        Self { sender, events }
    }

    /// A signal that has come while there was no command to take it.
    pub fn pending(&self) -> Option<u8> {
        self.events.try_iter().find_map(|event| if let Event::Signal(number) = event { Some(number) } else { None })
    }
}
