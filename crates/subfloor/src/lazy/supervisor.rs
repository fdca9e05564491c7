//! Gives a VMM its root disk. One that is served gets a process of its own, which is restarted if it dies.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Stdio};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result, anyhow};
use rustix::process::{Pid, Signal};
use vm::instance::Instance;
use vm::vmm::Kind;
use vm::{Log, Lower, WorkDir};

use super::{Front, Job, Ready, Server, Streaming};
use crate::Subfloor;

/// A server that keeps dying is started at most this often.
const RESTART_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Attach<'a> {
    pub vmm: Kind,
    /// It gets the server's news in its log, and its disk filled. Any other guest's warnings go to standard error.
    pub instance: Option<&'a Instance>,
    /// Finds the VMM, which is killed if the disk is lost for good.
    pub vmm_pid: Box<dyn Fn() -> Option<u32> + Send>,
}

/// Lasts until it is dropped, which must be after the VMM has ended.
pub(crate) struct RootDisk {
    path: PathBuf,
    supervision: Option<(Arc<Supervisor>, JoinHandle<()>)>,
}

impl RootDisk {
    pub fn lower(&self) -> Lower {
        let front = self.supervision.as_ref().map(|(supervisor, _)| &supervisor.job.server.front);
        front.map_or_else(|| Lower::File(self.path.clone()), |front| front.lower(&self.path))
    }

    /// How a guest's run went, unless the loss of its disk is what ended it.
    pub fn explain<T>(&self, outcome: Result<T>) -> Result<T> {
        match self.supervision.as_ref().and_then(|(supervisor, _)| supervisor.loss.get()) {
            Some(reason) => Err(anyhow!("the guest was stopped, because its root disk is lost: {reason}")),
            None => outcome,
        }
    }
}

impl Drop for RootDisk {
    fn drop(&mut self) {
        if let Some((supervisor, thread)) = self.supervision.take() {
            *supervisor.lifeline.lock().unwrap() = Lifeline::Cut;
            let _ = thread.join();
            supervisor.job.server.front.remove_stale();
        }
    }
}

impl Subfloor {
    pub(crate) fn attach_root(&self, root: &image::RootDisk, attach: Attach) -> Result<RootDisk> {
        let Attach { vmm, instance, vmm_pid } = attach;
        let stats_file = instance.map(stats_file);
        stats_file.iter().for_each(|stale| drop(fs::remove_file(stale)));
        if let image::RootDisk::File(path) = root {
            return Ok(RootDisk { path: path.clone(), supervision: None });
        }
        let directory = WorkDir::new(&self.store)?;
        let root_file = directory.path().join("root.json");
        fs::write(&root_file, serde_json::to_vec(root)?)?;
        let front = Front::for_vmm(vmm, directory.path());
        let fill = instance.is_some_and(|instance| !Streaming::recorded(&instance.metadata.other).no_fill);
        let server = Server { front, fill, metrics: None, stats_file, is_supervised: true };
        let supervisor = Arc::new(Supervisor {
            subfloor: self.clone(),
            job: Job { root_file, server },
            log: instance.map(Instance::log).transpose()?,
            lifeline: Mutex::new(Lifeline::Slack),
            loss: OnceLock::new(),
            _directory: directory,
        });
        let (process, ready) = supervisor.start().context("cannot start the disk server")?;
        let watcher = supervisor.clone();
        let thread =
            thread::spawn(move || watcher.watch(process).map_or((), |reason| watcher.stop_guest(reason, &*vmm_pid)));
        Ok(RootDisk { path: ready.path, supervision: Some((supervisor, thread)) })
    }
}

fn stats_file(instance: &Instance) -> PathBuf {
    instance.directory().join("disk.json")
}

/// The counters of the instance's latest disk server, if its latest start needed one.
pub(crate) fn disk_stats(instance: &Instance) -> Result<Option<disk::Stats>> {
    match fs::read(stats_file(instance)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        json => Ok(Some(serde_json::from_slice(&json?)?)),
    }
}

/// The server ends when its standard input does.
enum Lifeline {
    Slack,
    Held { _input: ChildStdin },
    Cut,
}

struct Supervisor {
    subfloor: Subfloor,
    job: Job,
    log: Option<Log>,
    lifeline: Mutex<Lifeline>,
    loss: OnceLock<String>,
    _directory: WorkDir,
}

struct Process {
    child: Child,
    started: Instant,
    /// Passes on what the server says, and returns the last of it.
    relay: JoinHandle<String>,
}

impl Supervisor {
    fn start(self: &Arc<Self>) -> Result<(Process, Ready)> {
        let mut command = self.subfloor.own_command()?;
        command.args(["--json", "disk", "work", &serde_json::to_string(&self.job)?]);
        if self.log.is_some() && std::env::var_os("SUBFLOOR_LOG").is_none() {
            command.env("SUBFLOOR_LOG", "info");
        }
        // Ctrl-C is for the guest, which may still need its disk.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn()?;
        let (input, output, news) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (input, (output, news)) = input.zip(output.zip(news)).expect("all three are pipes");
        match &mut *self.lifeline.lock().unwrap() {
            Lifeline::Cut => drop(input),
            lifeline => *lifeline = Lifeline::Held { _input: input },
        }
        let supervisor = self.clone();
        let relay = thread::spawn(move || {
            let lines = BufReader::new(news).lines().map_while(Result::ok);
            let bare = lines.map(|line| line.strip_prefix("subfloor: ").unwrap_or(&line).to_owned());
            bare.inspect(|line| supervisor.tell(line)).last().unwrap_or_default()
        });
        let mut process = Process { child, started: Instant::now(), relay };
        match serde_json::Deserializer::from_reader(output).into_iter().next() {
            Some(Ok(ready)) => Ok((process, ready)),
            _ => {
                let status = process.child.wait()?;
                Err(anyhow!("it ended with {status}: {}", process.relay.join().unwrap_or_default()))
            }
        }
    }

    /// Returns when the disk is dropped, or with the reason why it is lost.
    fn watch(self: &Arc<Self>, mut process: Process) -> Option<String> {
        loop {
            let status = process.child.wait().ok()?;
            let last_words = process.relay.join().unwrap_or_default();
            if self.is_cut() {
                return None;
            } else if status.code() == Some(Job::REFUTED.into()) {
                return Some(last_words);
            } else if let Front::Fuse(_) = self.job.server.front {
                return Some(format!("the disk server ended with {status}, and a FUSE file cannot be taken over"));
            }
            self.tell(&format!("the disk server ended with {status}; starting another"));
            let mut last_start = process.started;
            process = loop {
                thread::sleep(RESTART_PAUSE.saturating_sub(last_start.elapsed()));
                last_start = Instant::now();
                match self.start() {
                    Ok((process, _)) => break process,
                    Err(_) if self.is_cut() => return None,
                    Err(error) => self.tell(&format!("cannot start the disk server: {error:#}")),
                }
            };
        }
    }

    fn stop_guest(&self, reason: String, vmm_pid: &dyn Fn() -> Option<u32>) {
        self.loss.get_or_init(|| reason);
        // The VMM may not have started yet.
        while !self.is_cut() {
            if let Some(pid) = vmm_pid().and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) {
                let _ = rustix::process::kill_process(pid, Signal::KILL);
                // It cannot end while one of its reads waits for a server.
                return self.job.server.front.remove_stale();
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn is_cut(&self) -> bool {
        matches!(*self.lifeline.lock().unwrap(), Lifeline::Cut)
    }

    fn tell(&self, line: &str) {
        match &self.log {
            Some(log) => log.note(format_args!("disk: {line}")),
            None => self.subfloor.progress.note(line),
        }
    }
}
