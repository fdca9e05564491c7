//! Messages on the guest's console, which the host logs.

use std::fmt::Display;
use std::io::{self, Write};

pub fn say(text: impl Display) {
    let _ = io::stderr().write_all(format!("subfloor-init: {text}\n").as_bytes());
}

/// For last words: returns when they have left the guest.
pub fn say_and_drain(text: impl Display) {
    say(text);
    let _ = rustix::termios::tcdrain(io::stderr());
}

/// Reports a failure that the guest can live with.
pub fn warn<T>(what: &str, result: Result<T, impl Display>) -> Option<T> {
    result.map_err(|error| say(format_args!("cannot {what}: {error}"))).ok()
}
