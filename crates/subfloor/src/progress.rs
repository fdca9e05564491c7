//! Progress bars and notes, on standard error.

use std::io::{self, Write};

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Bars show only on a terminal. The library shows nothing at all.
#[derive(Clone)]
pub(crate) struct Progress(Option<MultiProgress>);

impl Progress {
    pub fn hidden() -> Self {
        Self(None)
    }

    pub fn stderr() -> Self {
        Self(Some(MultiProgress::with_draw_target(ProgressDrawTarget::stderr())))
    }

    /// A bar that counts bytes, and goes when its last clone is dropped.
    pub fn bytes(&self, label: &str, total: Option<u64>) -> ProgressBar {
        let Some(bars) = &self.0 else { return ProgressBar::hidden() };
        let template = match total {
            Some(_) => "{msg:24} {wide_bar} {bytes:>10} / {total_bytes:<10} {bytes_per_sec:>12}",
            None => "{msg:24} {bytes:>10} {bytes_per_sec:>12}",
        };
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
            .with_style(ProgressStyle::with_template(template).expect("both templates are well formed"))
            .with_message(printable(label))
            .with_finish(ProgressFinish::AndClear);
        bars.add(bar)
    }

    /// One line for the user, terminal or not. A warning is `tracing::warn!`.
    pub fn note(&self, message: impl AsRef<str>) {
        if let Some(bars) = &self.0 {
            let lines: Vec<_> = message.as_ref().trim_end().lines().map(printable).collect();
            // With standard error gone there is no one left to tell.
            let _ = bars.suspend(|| io::stderr().write_all(format!("subfloor: {}\n", lines.join("\n")).as_bytes()));
        }
    }
}

/// `text` on one line, with whatever could drive a terminal or reorder the line spelled out.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\t' | '\n' => shown.push(' '),
            '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => shown.extend(c.escape_unicode()),
            _ if c.is_control() => shown.extend(c.escape_default()),
            _ => shown.push(c),
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn untrusted_text_cannot_drive_the_terminal() {
        assert_eq!(printable("é\x1b[2J\r\n\u{9b}\u{202e}x"), r"é\u{1b}[2J\r \u{9b}\u{202e}x");
    }
}
