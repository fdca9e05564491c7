//! Results on standard output, and questions on the terminal.

use std::collections::HashSet;
use std::fmt::{self, Display};
use std::io::{self, IsTerminal, Write};
use std::panic::resume_unwind;
use std::path::Path;
use std::thread;

use api::errors::{Context as _, Error, Result, bail, ensure};
pub use api::text::short_digest as short;
use api::text::{count, printable};
use chrono::{DateTime, Utc};
use serde::Serialize;
use serde_json::json;

use super::{Context, stdio};

/// How many instances one command works on at a time.
const AT_ONCE: usize = 32;

impl Context {
    /// Prints `value` with `--json`, and else what `text` gives.
    pub fn report<T: Display>(&self, value: &impl Serialize, text: impl FnOnce() -> T) -> Result<()> {
        let text = if self.globals.json { json(value)? } else { plain(&text().to_string()) };
        print(&text).map(drop)
    }

    pub fn show_error(&self, error: &Error) {
        if self.globals.json { show_json_error(error) } else { self.progress.note(error.explained()) }
    }

    /// Does `work` for each name side by side, and goes on past failures. The JSON is a list if there are several.
    pub fn for_each_name<R: Serialize + Send>(
        &self,
        names: &[String],
        work: impl Fn(&str) -> Result<R> + Sync,
    ) -> Result<()> {
        let mut distinct = HashSet::new();
        let distinct: Vec<_> = names.iter().filter(|name| distinct.insert(*name)).collect();
        let attempts = distinct.chunks(AT_ONCE).flat_map(|names| {
            thread::scope(|scope| {
                let threads: Vec<_> = names.iter().map(|name| scope.spawn(|| work(name))).collect();
                threads.into_iter().map(|it| it.join().unwrap_or_else(|it| resume_unwind(it))).collect::<Vec<_>>()
            })
        });
        let (results, outcome) = self.collect(attempts);
        match names {
            [_] => results.iter().try_for_each(|result| self.report(result, String::new))?,
            _ => self.report(&results, String::new)?,
        }
        outcome
    }

    /// Gives the successes and the last failure, and shows the other failures.
    pub fn collect<R>(&self, attempts: impl Iterator<Item = Result<R>>) -> (Vec<R>, Result<()>) {
        let (mut results, mut outcome) = (Vec::new(), Ok(()));
        for attempt in attempts {
            match attempt {
                Ok(result) => results.push(result),
                Err(error) => {
                    if let Err(earlier) = std::mem::replace(&mut outcome, Err(error)) {
                        self.show_error(&earlier);
                    }
                }
            }
        }
        (results, outcome)
    }
}

/// On one line of standard error.
pub fn show_json_error(error: &Error) {
    let object = json!({ "kind": error.kind(), "message": format!("{error:#}"), "hint": error.hint() });
    // With standard error gone there is no one left to tell.
    let _ = stdio::stderr().write_all(for_terminal(&object.to_string()).as_bytes());
}

/// Says whether there is still a reader. One such as `head` may have seen enough.
fn print(text: &str) -> Result<bool> {
    match stdio::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write to standard output"),
    }
}

/// For a stream of results. Says whether there is still a reader.
pub fn print_json_line(value: &impl Serialize) -> Result<bool> {
    print(&for_terminal(&serde_json::to_string(value)?))
}

/// One line an item.
pub fn lines<T>(items: &[T], line: impl Fn(&T) -> String) -> String {
    items.iter().map(|item| printable(&line(item)) + "\n").collect()
}

/// The cell for a time that may be unknown.
pub fn age(time: Option<impl Into<DateTime<Utc>>>) -> String {
    time.map_or_else(|| "-".to_owned(), |time| ago(time.into()))
}

/// `3 days ago`, for tables.
pub fn ago(time: DateTime<Utc>) -> String {
    const DAY: i64 = 86_400;
    let units = [("year", 365 * DAY), ("month", 30 * DAY), ("day", DAY), ("hour", 3600), ("minute", 60)];
    let seconds = (Utc::now() - time).num_seconds();
    match units.into_iter().find(|(_, length)| seconds >= *length) {
        Some((unit, length)) => format!("{} ago", count((seconds / length).unsigned_abs(), unit)),
        None => "just now".to_owned(),
    }
}

/// Whether writing to `path` takes standard output, so that no report may go there.
pub fn is_stdout(path: &Path) -> bool {
    let stdout = || rustix::fs::fstat(io::stdout()).ok().map(|file| (file.st_dev, file.st_ino));
    path == "-" || rustix::fs::stat(path).is_ok_and(|file| Some((file.st_dev, file.st_ino)) == stdout())
}

fn plain(text: &str) -> String {
    text.lines().map(|line| printable(line) + "\n").collect()
}

fn json(value: &impl Serialize) -> Result<String> {
    Ok(for_terminal(&serde_json::to_string_pretty(value)?))
}

fn for_terminal(json: &str) -> String {
    let mut text = String::new();
    for c in json.chars().chain(['\n']) {
        match c {
            // JSON lets these control characters stand, and terminals obey them.
            '\u{7f}'..='\u{9f}' => text += &format!("\\u{:04x}", u32::from(c)),
            _ => text.push(c),
        }
    }
    text
}

/// Asks before data is destroyed. `action` is such as `delete web and its disk`.
pub fn confirm(action: &str, force: bool) -> Result<()> {
    if force {
        return Ok(());
    }
    if !(io::stdin().is_terminal() && io::stderr().is_terminal()) {
        bail!(api::ErrorKind::InvalidInput.error(format!("this would {action}")).with_hint("pass --force to go ahead"));
    }
    eprint!("Really {}? [y/N] ", printable(action));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "nothing was changed");
    Ok(())
}

/// Aligned columns. Cells may hold untrusted text.
pub struct Table<const COLUMNS: usize>(Vec<[String; COLUMNS]>);

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(headings: [&str; COLUMNS], rows: impl IntoIterator<Item = [String; COLUMNS]>) -> Self {
        Self::bare([headings.map(str::to_owned)].into_iter().chain(rows))
    }

    /// Without headings, as for names and their values.
    pub fn bare(rows: impl IntoIterator<Item = [String; COLUMNS]>) -> Self {
        Self(rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect())
    }
}

impl<const COLUMNS: usize> Display for Table<COLUMNS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // One huge cell must not pad every other row.
        const MAX_WIDTH: usize = 100;
        let width = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: [usize; COLUMNS] = std::array::from_fn(|column| width(column).min(MAX_WIDTH));
        for row in &self.0 {
            let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_cells_hold() {
        let table = Table::new(["NAME", "SIZE"], [["é\x1b\nb".into(), "1".into()], ["c".into(), String::new()]]);
        assert_eq!(table.to_string(), "NAME       SIZE\né\\u{1b} b  1\nc\n");
    }

    #[test]
    fn json_holds_no_control_characters() {
        assert_eq!(json(&"\x1b\u{9b}").unwrap(), "\"\\u001b\\u009b\"\n");
    }

    #[test]
    fn ages_use_the_largest_unit() {
        let before = |seconds| ago(Utc::now() - chrono::Duration::seconds(seconds));
        assert_eq!([-500, 3700, 200_000].map(before), ["just now", "1 hour ago", "2 days ago"]);
    }
}
