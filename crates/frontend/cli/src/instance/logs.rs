use std::io::{self, Write};
use std::time::SystemTime;

use api::errors::{Context as _, Result, ensure};
use api::text::{parse_time, printable};
use api::{ErrorKind, LogOptions, Record, Stream};
use chrono::{DateTime, SecondsFormat, Utc};
use serde_json::json;

use crate::{Context, stdio};

#[derive(clap::Args)]
pub struct Args {
    /// The instance
    name: String,
    /// Print only the last N lines
    #[arg(short = 'n', long, value_name = "N")]
    tail: Option<usize>,
    /// Go on printing until the instance stops
    #[arg(short, long)]
    follow: bool,
    /// Print the console, even if the instance has a service
    #[arg(long)]
    console: bool,
    /// Begin each line with the time when it was written
    #[arg(short, long, conflicts_with = "console")]
    timestamps: bool,
    /// Only from this time on: a date, seconds since 1970, or 10m for that long ago
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<SystemTime>,
    /// Only up to this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<SystemTime>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        ensure!(!(self.follow && context.globals.json), ErrorKind::InvalidInput.error("--follow has no JSON form"));
        let instance = context.open()?.instance(&self.name)?;
        let is_console = self.console || instance.info()?.command.is_none();
        ensure!(
            !(self.timestamps && is_console),
            ErrorKind::InvalidInput.error("a console's log has no times; only a service's has")
        );
        let mut options = LogOptions::default();
        options.console = self.console;
        options.follow = self.follow;
        options.lines = true;
        options.tail = self.tail;
        options.since = self.since;
        options.until = self.until;
        let mut lines = instance.logs(options)?;
        if context.globals.json {
            let lines: Vec<_> = lines.history().collect();
            let texts: Vec<_> = lines.iter().map(|line| self.text_of(line, is_console)).collect();
            let streams: Vec<_> =
                lines.iter().map(|it| if it.stream == Stream::Stderr { "stderr" } else { "stdout" }).collect();
            let times: Vec<_> = lines.iter().map(|line| line.time.map(DateTime::<Utc>::from)).collect();
            return context.report(
                &json!({ "name": self.name, "lines": texts, "streams": streams, "times": times }),
                String::new,
            );
        }
        for line in lines {
            let line = line?;
            let text = for_terminal(&self.text_of(&line, is_console));
            let written = match line.stream {
                Stream::Stdout => stdio::stdout().write_all(text.as_bytes()),
                Stream::Stderr => stdio::stderr().write_all(text.as_bytes()),
            };
            match written {
                // A reader such as `head` has seen enough.
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                written => written.context("cannot write the log")?,
            }
        }
        Ok(())
    }

    /// Without the line's end.
    fn text_of(&self, line: &Record, is_console: bool) -> String {
        let text = String::from_utf8_lossy(&line.bytes);
        let text = if is_console { without_styling(&text) } else { text.lines().collect() };
        match line.time.map(DateTime::<Utc>::from) {
            _ if !self.timestamps => text,
            Some(time) => format!("{} {text}", time.to_rfc3339_opts(SecondsFormat::Micros, true)),
            None => format!("- {text}"),
        }
    }
}

/// Drops the line's end, and the colours and cursor movements that an init prints, which would only be shown escaped.
fn without_styling(line: &str) -> String {
    anstream::adapter::strip_str(line).to_string().replace(['\r', '\n'], "")
}

/// Keeps tabs, drops colours, and spells out any other control character.
fn for_terminal(line: &str) -> String {
    let mut pieces = line.split("\x1b[");
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').strip_prefix('m') {
            Some(text) => plain += text,
            None => plain.extend(["\x1b[", piece]),
        }
    }
    plain.split('\t').map(printable).collect::<Vec<_>>().join("\t") + "\n"
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_console_loses_its_styling() {
        assert_eq!(super::without_styling("\r\x1b[K[\x1b[0;32m  OK  \x1b[0m] Started.\r"), "[  OK  ] Started.");
    }

    #[test]
    fn a_service_keeps_its_tabs_and_loses_only_its_colours() {
        assert_eq!(super::for_terminal("a\t\x1b[1;31mb\x1b[m 50%\r\x1b[K\0"), "a\tb 50%\\r\\u{1b}[K\\u{0}\n");
    }
}
