use std::fs::File;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

const PAUSE: Duration = Duration::from_millis(100);

/// Runs `write` while the disk takes what it has written so far, so that the last sync has little to wait for.
pub(super) fn while_flushing<T>(file: &File, write: impl FnOnce() -> Result<T>) -> Result<T> {
    thread::scope(|scope| {
        let (writing, ended) = mpsc::channel::<()>();
        let flusher = scope.spawn(move || {
            while ended.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
                file.sync_data()?;
            }
            std::io::Result::Ok(())
        });
        let written = write();
        drop(writing);
        // The kernel reports a failed write once, so a later sync would not tell.
        let flushed = flusher.join().expect("syncing does not panic");
        written.and_then(|written| flushed.map(|()| written).context("cannot write to the disk"))
    })
}
