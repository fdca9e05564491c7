use std::io;

use guest::protocol::Size;
use rustix::termios::{self, OptionalActions, Termios};

/// The size of our terminal, or the customary one if there is none.
pub fn size() -> Size {
    let size = termios::tcgetwinsize(io::stdout()).or_else(|_| termios::tcgetwinsize(io::stdin())).ok();
    let known = size.filter(|size| size.ws_row > 0).map(|size| Size { rows: size.ws_row, columns: size.ws_col });
    known.unwrap_or(Size { rows: 24, columns: 80 })
}

/// Hands every key to the guest's terminal, until it is dropped.
pub struct Raw(Termios);

impl Raw {
    /// `None` if standard input is no terminal.
    pub fn enter() -> Option<Self> {
        let before = termios::tcgetattr(io::stdin()).ok()?;
        let mut raw = before.clone();
        raw.make_raw();
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw).ok()?;
        Some(Self(before))
    }
}

impl Drop for Raw {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}
