//! Progress bars and notes, on standard error.

use std::collections::HashMap;
use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use api::Progress;
use api::text::printable;
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use crate::stdio;

/// Bars show only on a terminal.
#[derive(Clone)]
pub struct Bars {
    area: MultiProgress,
    tasks: Arc<Mutex<HashMap<u64, ProgressBar>>>,
}

impl Bars {
    pub fn stderr() -> Self {
        Self { area: MultiProgress::with_draw_target(ProgressDrawTarget::stderr()), tasks: Arc::default() }
    }

    pub fn show(&self, progress: Progress) {
        let tasks = || self.tasks.lock().expect("drawing does not panic");
        match progress {
            Progress::Note(message) => self.note(message),
            Progress::Started { task, label, total, .. } => drop(tasks().insert(task, self.bytes(label, total))),
            Progress::Waiting { task, label, .. } => {
                let spinner = self.add(label, None, "{msg} {spinner} {elapsed}");
                spinner.enable_steady_tick(Duration::from_millis(200));
                tasks().insert(task, spinner);
            }
            Progress::Advanced { task, done, .. } => {
                tasks().get(&task).into_iter().for_each(|bar| bar.set_position(done))
            }
            Progress::Finished { task, .. } => drop(tasks().remove(&task)),
            _ => {}
        }
    }

    /// A bar that counts bytes, and goes when its last clone is dropped.
    pub fn bytes(&self, label: &str, total: Option<u64>) -> ProgressBar {
        let template = match total {
            Some(_) => "{msg:24} {wide_bar} {bytes:>10} / {total_bytes:<10} {bytes_per_sec:>12}",
            None => "{msg:24} {bytes:>10} {bytes_per_sec:>12}",
        };
        self.add(label, total, template)
    }

    fn add(&self, label: &str, total: Option<u64>, template: &str) -> ProgressBar {
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
            .with_style(ProgressStyle::with_template(template).expect("each template is well formed"))
            .with_message(printable(label))
            .with_finish(ProgressFinish::AndClear);
        self.area.add(bar)
    }

    /// One line for the user, terminal or not. A warning is `tracing::warn!`.
    pub fn note(&self, message: impl AsRef<str>) {
        let lines: Vec<_> = message.as_ref().trim_end().lines().map(printable).collect();
        // With standard error gone there is no one left to tell.
        let _ = self.area.suspend(|| stdio::stderr().write_all(format!("subfloor: {}\n", lines.join("\n")).as_bytes()));
    }
}
