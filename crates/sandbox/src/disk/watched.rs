//! A supervisor's disk server, which is started again if it dies.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::Result;
use image::Reads;

use super::front::Front;
use super::worker::{Job, Report};
use crate::child::{Child, Lifeline, Notes};
use crate::plan::{Lifetime, Plan};

/// A server that keeps dying is started at most this often.
const RESTART_INTERVAL: Duration = Duration::from_secs(1);

pub struct Watched {
    shared: Arc<Shared>,
    path: PathBuf,
    watcher: JoinHandle<Option<Reads>>,
}

struct Shared {
    job: Job,
    tell: Box<dyn Fn(&str) + Send + Sync>,
    current: Mutex<Current>,
}

enum Current {
    Starting,
    Running(Lifeline),
    Finished,
}

impl Watched {
    /// `directory` is private to the guest. `tell` gets the server's news. `on_loss` must kill the VMM.
    pub fn start(
        plan: &Plan,
        directory: &Path,
        stats_file: Option<PathBuf>,
        tell: impl Fn(&str) + Send + Sync + 'static,
        on_loss: impl FnOnce(String) + Send + 'static,
    ) -> Result<Self> {
        let job = Job { plan: plan.clone(), front: Front::for_vmm(plan.launcher.vmm, directory), stats_file };
        let shared = Arc::new(Shared { job, tell: Box::new(tell), current: Mutex::new(Current::Starting) });
        let (server, path) = shared.start_server()?;
        let watcher = thread::spawn({
            let shared = shared.clone();
            move || {
                shared.watch(server).unwrap_or_else(|reason| {
                    on_loss(reason);
                    // The VMM cannot end while one of its reads waits for a server.
                    shared.job.front.remove_stale();
                    None
                })
            }
        });
        Ok(Self { shared, path, watcher })
    }

    pub fn disk(&self) -> vm::Disk {
        vm::Disk::read_only(&self.path, self.shared.job.front.transport())
    }

    /// Ends the server, which must be after the VMM has ended. Gives what it has recorded.
    pub fn finish(self) -> Option<Reads> {
        if let Current::Running(lifeline) = std::mem::replace(&mut *self.shared.current(), Current::Finished) {
            lifeline.cut();
        }
        let reads = self.watcher.join().ok().flatten();
        self.shared.job.front.remove_stale();
        reads
    }
}

impl Shared {
    fn current(&self) -> MutexGuard<'_, Current> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_finished(&self) -> bool {
        matches!(*self.current(), Current::Finished)
    }

    fn start_server(self: &Arc<Self>) -> Result<(Child<Report>, PathBuf)> {
        let mut command = Command::new(own_program(&self.job.plan.program));
        command.args(["disk", "work"]).stdout(Stdio::null());
        // An instance's log has room for the server's news.
        if self.job.plan.role.lifetime != Lifetime::Throwaway && env::var_os("SUBFLOOR_LOG").is_none() {
            command.env("SUBFLOOR_LOG", "info");
        }
        let shared = self.clone();
        let mut server = Child::start(command, &self.job, Notes::Relayed(Box::new(move |line| (shared.tell)(line))))?;
        match &mut *self.current() {
            Current::Finished => server.lifeline.cut(),
            current => *current = Current::Running(server.lifeline.clone()),
        }
        match server.reports.recv() {
            Ok(Report::Ready(path)) => Ok((server, path)),
            _ => Err(server.unexpected_end("disk server")),
        }
    }

    /// Returns when the disk is no longer wanted. Fails with the reason why it is lost.
    fn watch(self: &Arc<Self>, mut server: Child<Report>) -> Result<Option<Reads>, String> {
        let mut last_start = Instant::now();
        loop {
            let report = server.reports.recv().ok();
            let (status, _) = server.wait().map_err(|error| format!("{error:#}"))?;
            match report {
                Some(Report::Refuted(reason)) => return Err(reason),
                Some(Report::Recorded(reads)) => return Ok(Some(reads)),
                _ if self.is_finished() => return Ok(None),
                _ if matches!(self.job.front, Front::Fuse(_)) => {
                    return Err(format!("the disk server ended with {status}, and a FUSE file cannot be taken over"));
                }
                _ => (self.tell)(&format!("the disk server ended with {status}; starting another")),
            }
            server = loop {
                thread::sleep(RESTART_INTERVAL.saturating_sub(last_start.elapsed()));
                last_start = Instant::now();
                match self.start_server() {
                    Ok((server, _)) => break server,
                    Err(_) if self.is_finished() => return Ok(None),
                    Err(error) => (self.tell)(&format!("cannot start the disk server: {error:#}")),
                }
            };
        }
    }
}

/// The binary that this supervisor runs, even if an upgrade has put another at `path` since.
fn own_program(path: &Path) -> &Path {
    let running = Path::new("/proc/self/exe");
    if running.exists() && !files::is_same(fs::metadata(path), fs::metadata(running)) { running } else { path }
}
