//! What is said on each stream between the host and the agent.
//!
//! A stream starts with [`VERSION`] and a [`Request`], which gets a [`Reply`]. What follows depends on the request.

use crate::wire::{Bytes, message};

/// A guest runs the agent of the Subfloor that started it, so versions differ only when that was replaced meanwhile.
pub const VERSION: u32 = 1;
/// The agent's first bytes on the channel, sent once the guest is ready for requests.
pub const GREETING: &[u8; 16] = b"subfloor agent\r\n";
/// The most data that one message should carry.
pub const CHUNK: usize = 60 << 10;
/// How many [`Input::Stdin`] messages may wait for their [`Output::StdinTaken`].
///
/// With this bound the agent can always read on, so a signal never waits behind input that nobody reads.
pub const STDIN_WINDOW: usize = 4;

message! {
    pub enum Request {
        /// Followed by [`Input`] and [`Output`].
        1 => Exec(command: Exec),
        /// The agent sends the tree at this path, as [`crate::files`] describes.
        2 => Download(path: Bytes),
        /// The host sends a tree for this path, with the name that it takes in a directory, and gets a second reply.
        3 => Upload(path: Bytes, name: Option<Bytes>),
        /// Freezes the upper until the host sends any byte, which gets a second reply, or hangs up.
        4 => Freeze,
        5 => PowerOff,
    }
}

message! {
    pub enum Reply {
        0 => Done,
        /// With the status that a shell would give: 127 for a missing command, 126 for one that cannot run, else 125.
        1 => Failed(status: u8, reason: String),
    }
}

message! {
    #[derive(Default)]
    pub struct Exec {
        argv: Vec<Bytes>,
        /// `NAME=value`; a later one wins.
        env: Vec<Bytes>,
        /// `user[:group]`, by name or number. Root if empty.
        user: String,
        /// Made if it is missing. The root if empty.
        directory: String,
        terminal: Option<Size>,
        stdin: bool,
    }
}

message! {
    pub struct Size {
        rows: u16,
        columns: u16,
    }
}

message! {
    pub enum Input {
        1 => Stdin(data: Bytes),
        2 => StdinEnd,
        /// By its number on Linux.
        3 => Signal(number: u8),
        4 => Resize(size: Size),
    }
}

message! {
    pub enum Output {
        1 => Stdout(data: Bytes),
        2 => Stderr(data: Bytes),
        3 => StdinTaken,
        4 => SignalSent,
        /// The command's status, or 128 and the signal that ended it.
        5 => Exit(status: u8),
    }
}
