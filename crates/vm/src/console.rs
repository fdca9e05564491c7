//! The guest's console and the VMM's own messages: logged within a bound, and watched for how a boot ends.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use files::{At, FileError};
use guest::boot::Code;
use store::Store;

use crate::area::Area;
use crate::running::Ending;

/// A log starts over at this size, and one older part is kept.
const MAX_LOG_SIZE: u64 = 2 << 20;
const MAX_LINE: usize = 400;
const REMEMBERED_LINES: usize = 4;

/// A file that any thread or process may append to. Clones share it.
#[derive(Clone)]
pub struct Log(Arc<(File, PathBuf)>);

impl Log {
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let file = File::options().read(true).append(true).create(true).open(path).at("open", path)?;
        Ok(Self(Arc::new((file, path.to_owned()))))
    }

    /// The older part of the log at `path`.
    pub fn older_part(path: &Path) -> PathBuf {
        path.with_added_extension("1")
    }

    /// For the standard error of a process whose messages belong here.
    pub fn for_process(&self) -> Result<File, FileError> {
        self.0.0.try_clone().at("open", &self.0.1)
    }

    pub fn note(&self, text: impl std::fmt::Display) {
        let now = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
        let line_break = if self.ends_in_mid_line() { "\n" } else { "" };
        self.append(format!("{line_break}subfloor: {now}: {text}\n").as_bytes());
    }

    fn ends_in_mid_line(&self) -> bool {
        let (file, mut last) = (&self.0.0, [b'\n']);
        _ = file.metadata().and_then(|metadata| file.read_at(&mut last, metadata.len().saturating_sub(1)));
        last != [b'\n']
    }

    /// Copies the log to where it outlives its guest, and returns that path.
    pub fn keep(&self, store: &Store, name: &str) -> Result<PathBuf, FileError> {
        let time = chrono::Utc::now().format("%Y%m%d-%H%M%S%.3f");
        let path = Area::Logs.create(store)?.join(format!("{name}-{time}.log"));
        files::replace(&path, |mut kept| std::io::copy(&mut File::open(&self.0.1)?, &mut kept).map(drop))?;
        Ok(path)
    }

    /// A full disk costs log lines, not the guest.
    fn append(&self, bytes: &[u8]) {
        let (file, path) = &*self.0;
        if file.metadata().is_ok_and(|metadata| metadata.len() >= MAX_LOG_SIZE) {
            // Copied, not renamed, since other processes have it open.
            let _ = fs::copy(path, Self::older_part(path));
            let _ = file.set_len(0);
        }
        let _ = (&*file).write_all(bytes);
    }
}

#[derive(Clone, Default)]
pub(crate) struct Seen {
    pub anything: bool,
    /// With the rest of its line.
    pub code: Option<(Code, String)>,
    /// The kernel's last words.
    pub panic: Option<String>,
    pub ending: Option<Ending>,
    /// The VMM has closed its output, and so has ended.
    pub closed: bool,
    pub last_lines: VecDeque<String>,
}

impl Seen {
    fn take_in(&mut self, line: &str) {
        for code in Code::ALL {
            if let Some((_, rest)) = line.split_once(&code.to_string()) {
                self.code.get_or_insert((code, rest.trim_start_matches([':', ']', ' ']).to_owned()));
            }
        }
        // The bracket ends the kernel's timestamp.
        match line.rsplit_once("] ").map(|(_, message)| message) {
            Some("reboot: Restarting system") => self.ending = Some(Ending::Restarted),
            Some(
                "reboot: Power down"
                | "reboot: System halted"
                | "reboot: Power off not available: System halted instead",
            ) => self.ending = Some(Ending::PoweredOff),
            Some(message) if message.starts_with("Kernel panic - ") => self.panic = Some(message.to_owned()),
            _ => {}
        }
        if self.last_lines.len() == REMEMBERED_LINES {
            self.last_lines.pop_front();
        }
        self.last_lines.push_back(line.to_owned());
    }
}

#[derive(Clone, Default)]
pub(crate) struct Console(Arc<(Mutex<Seen>, Condvar)>);

impl Console {
    pub fn watch(output: impl Read + Send + 'static, log: Option<Log>) -> Self {
        let console = Self::default();
        let watched = console.clone();
        std::thread::spawn(move || watched.read(output, log.as_ref()));
        console
    }

    fn read(&self, output: impl Read, log: Option<&Log>) {
        let mut output = BufReader::new(output);
        let mut line = Vec::new();
        while let Ok(bytes @ [_, ..]) = output.fill_buf() {
            log.inspect(|log| log.append(bytes));
            let mut seen = self.lock();
            seen.anything = true;
            for byte in bytes {
                // An init's progress display ends its lines with a carriage return alone.
                if matches!(byte, b'\n' | b'\r') {
                    let text = String::from_utf8_lossy(&line);
                    Some(text.trim()).filter(|text| !text.is_empty()).inspect(|text| seen.take_in(text));
                    line.clear();
                    self.0.1.notify_all();
                } else if line.len() < MAX_LINE {
                    line.push(*byte);
                }
            }
            let size = bytes.len();
            output.consume(size);
        }
        self.lock().closed = true;
        self.0.1.notify_all();
    }

    fn lock(&self) -> MutexGuard<'_, Seen> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What has been seen once `enough` holds, the VMM has ended, or the time is up.
    pub fn wait(&self, limit: Duration, enough: impl Fn(&Seen) -> bool) -> Seen {
        let waited = self.0.1.wait_timeout_while(self.lock(), limit, |seen| !seen.closed && !enough(seen));
        waited.unwrap_or_else(PoisonError::into_inner).0.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_has_a_line_of_its_own() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let log = Log::open(file.path()).unwrap();
        log.note("first");
        log.append(b"login");
        log.note("second");
        log.note("third");
        let text = fs::read_to_string(file.path()).unwrap();
        let ends: Vec<_> = text.lines().filter_map(|line| line.rsplit(' ').next()).collect();
        assert_eq!(ends, ["first", "login", "second", "third"]);
    }

    #[test]
    fn a_flood_takes_bounded_space_and_hides_nothing() {
        let directory = tempfile::tempdir().unwrap();
        let log = Log::open(&directory.path().join("console.log")).unwrap();
        let end =
            &b"\r\n[SHED-INIT-06] no ext4\r\nsaid reboot: Restarting system\r\n[ ** ] Stopping[  1.5] reboot: Power down\r\n"[..];
        let console = Console::watch(std::io::repeat(b'x').take(4 * MAX_LOG_SIZE).chain(end), Some(log));
        let seen = console.wait(Duration::from_secs(600), |_| false);
        assert_eq!(seen.code, Some((Code::UpperUnknown, "no ext4".into())));
        assert_eq!((seen.ending, seen.last_lines[0].len()), (Some(Ending::PoweredOff), MAX_LINE));
        assert!(crate::Usage::of(directory.path()).logical_bytes < 3 * MAX_LOG_SIZE);
    }
}
