//! A process as containerd sees it: a container's main one, that of an `exec`, or the stand-in for the sandbox's.

use std::io::Write;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, SystemTime};

use base::{Context, Result};
use protocol::mux::lock;
use sandbox::pod::Pod;
use sandbox::{Command, CommandHandle, ExitReason};

use super::events::Events;
use super::fifo::{Paths, Streams};
use super::spec;
use crate::rpc::task::{self, StateResponse, Target, TaskExit, TaskOom, WaitResponse};
use crate::rpc::{Answer, Status};

/// Exit statuses: of a process that was killed, of one that could not start, and of one whose guest is lost.
pub const KILLED: u32 = 137;
const NOT_STARTED: u32 = 128;
pub const LOST: u32 = 255;
/// containerd takes an event and an exit on separate threads. The kubelet may look as soon as it has the exit.
const HEAD_START_OF_OOM: Duration = Duration::from_millis(200);
/// How long after a process is lost its guest's supervisor may take to say why.
const REASON_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a pod's guest has ended, once it has.
#[derive(Default)]
pub struct Loss {
    reason: Mutex<Option<String>>,
    has_come: Condvar,
}

impl Loss {
    pub fn set_reason(&self, reason: String) {
        *lock(&self.reason) = Some(reason);
        self.has_come.notify_all();
    }

    fn await_reason(&self) -> Option<String> {
        let waited = self.has_come.wait_timeout_while(lock(&self.reason), REASON_TIMEOUT, |reason| reason.is_none());
        waited.ok().and_then(|(reason, _)| reason.clone())
    }
}

pub struct Process {
    pub target: Target,
    pub pid: u32,
    pub streams: Streams,
    spec: spec::Process,
    events: Events,
    state: Mutex<State>,
    has_changed: Condvar,
}

enum State {
    /// With the rows and columns of its terminal.
    Created(u16, u16),
    Starting,
    Running(CommandHandle),
    Stopped(WaitResponse),
}

/// For a process in the guest. It is above Linux's limit, so nobody can signal one of the host's by mistake.
pub fn new_pid() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1 << 23);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Process {
    pub fn new(target: Target, pid: u32, spec: spec::Process, paths: Paths, events: &Events) -> Result<Arc<Self>> {
        let (streams, state) = (Streams::open(paths, !target.exec_id.is_empty())?, Mutex::new(State::Created(0, 0)));
        Ok(Arc::new(Self { target, pid, streams, spec, events: events.clone(), state, has_changed: Condvar::new() }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Gives the size of its terminal.
    fn begin_start(&self) -> Answer<(u16, u16)> {
        let mut state = self.state();
        let State::Created(rows, columns) = *state else {
            return Err(Status::new(Status::FAILED_PRECONDITION, "the process has been started or killed already"));
        };
        *state = State::Starting;
        Ok((rows, columns))
    }

    /// Has `start` bring about what this process stands for, which ends it by [`Self::end`].
    pub fn start_by(&self, start: impl FnOnce() -> Result<CommandHandle>) -> Answer<()> {
        self.begin_start()?;
        self.finish_start(start())
    }

    fn finish_start(&self, started: Result<CommandHandle>) -> Answer<()> {
        let handle = started.inspect_err(|_| self.end(NOT_STARTED))?;
        let mut state = self.state();
        if matches!(*state, State::Starting) {
            *state = State::Running(handle);
        }
        self.has_changed.notify_all();
        Ok(())
    }

    /// Returns once its program runs.
    pub fn start(self: &Arc<Self>, guest: Pod, loss: Arc<Loss>) -> Answer<()> {
        let size = self.begin_start()?;
        let start = || {
            let (report, started) = crossbeam_channel::bounded(2);
            let (notify, process) = (report.clone(), self.clone());
            let command = self.command(size)?.on_start(move || drop(notify.send(Ok(()))));
            let handle = command.handle();
            thread::Builder::new().spawn(move || {
                match guest.run(&process.target.id, process.target.exec_id.is_empty(), command) {
                    Ok(output) => process.report(output.status.into(), output.reason),
                    // If it has not started, this is the first to arrive.
                    Err(error) => {
                        let _ = report.send(Err(error));
                        drop(process.has_changed.wait_while(process.state(), |state| matches!(state, State::Starting)));
                        if matches!(*process.state(), State::Running(_)) {
                            process.explain(&loss);
                        }
                        process.end(LOST);
                    }
                }
            })?;
            started.recv().ok().context("the process was lost")?.map(|()| handle)
        };
        self.finish_start(start())
    }

    fn command(&self, (rows, columns): (u16, u16)) -> Result<Command> {
        let spec::Process { args, env, cwd, user, .. } = &self.spec;
        let [stdout, stderr] = self.streams.outputs();
        let mut command =
            Command::new(args).workdir(cwd).user(format!("{}:{}", user.uid, user.gid)).stdout(stdout).stderr(stderr);
        for (name, value) in env.iter().filter_map(|variable| variable.split_once('=')) {
            command = command.env(name, value);
        }
        if self.spec.terminal {
            command = command.terminal(rows, columns);
        }
        Ok(self.streams.stdin()?.into_iter().fold(command, Command::stdin))
    }

    /// Only its log can tell the user, since containerd takes no reason with an exit.
    fn explain(&self, loss: &Loss) {
        if let Some(reason) = loss.await_reason() {
            let [_, mut stderr] = self.streams.outputs();
            let _ = writeln!(stderr, "subfloor: the pod's guest has ended: {reason}");
        }
    }

    fn report(&self, status: u32, reason: ExitReason) {
        if reason == ExitReason::OutOfMemory && self.target.exec_id.is_empty() {
            let _ = self.events.publish("OOM", &TaskOom { container_id: self.target.id.clone() }).recv();
            thread::sleep(HEAD_START_OF_OOM);
        }
        self.end(status);
    }

    /// Only the first call counts.
    pub fn end(&self, exit_status: u32) {
        let exited_at = Some(SystemTime::now().into());
        self.streams.close();
        let mut state = self.state();
        if !matches!(*state, State::Stopped(_)) {
            let Target { id, exec_id } = self.target.clone();
            let process = if exec_id.is_empty() { id.clone() } else { exec_id };
            let exit = TaskExit {
                container_id: id,
                id: process,
                pid: self.pid,
                exit_status,
                exited_at: Option::clone(&exited_at),
            };
            self.events.publish("Exit", &exit);
            *state = State::Stopped(WaitResponse { exit_status, exited_at });
            self.has_changed.notify_all();
        }
    }

    pub fn kill(&self, signal: u8) -> Answer<()> {
        if i32::from(signal) == libc::SIGKILL {
            self.streams.note_kill();
        }
        let state = self.has_changed.wait_while(self.state(), |state| matches!(state, State::Starting));
        let mut state = state.unwrap_or_else(PoisonError::into_inner);
        match &*state {
            State::Running(handle) => drop(handle.signal(signal)),
            State::Stopped(_) => return Err(Status::new(Status::NOT_FOUND, "the process has ended")),
            State::Created(..) | State::Starting => {
                *state = State::Starting;
                drop(state);
                self.end(128 + u32::from(signal));
            }
        }
        Ok(())
    }

    pub fn resize(&self, rows: u16, columns: u16) {
        let state = self.has_changed.wait_while(self.state(), |state| matches!(state, State::Starting));
        match &mut *state.unwrap_or_else(PoisonError::into_inner) {
            state @ State::Created(..) => *state = State::Created(rows, columns),
            State::Running(handle) => handle.resize(rows, columns),
            State::Starting | State::Stopped(_) => {}
        }
    }

    pub fn wait(&self) -> WaitResponse {
        let mut state = self.state();
        loop {
            match &*state {
                State::Stopped(exit) => return exit.clone(),
                _ => state = self.has_changed.wait(state).unwrap_or_else(PoisonError::into_inner),
            }
        }
    }

    pub fn describe(&self) -> StateResponse {
        let (status, WaitResponse { exit_status, exited_at }) = match &*self.state() {
            State::Created(..) | State::Starting => (task::CREATED, WaitResponse::default()),
            State::Running(_) => (task::RUNNING, WaitResponse::default()),
            State::Stopped(exit) => (task::STOPPED, exit.clone()),
        };
        let (Target { id, exec_id }, Paths { stdin, stdout, stderr, terminal }) =
            (self.target.clone(), self.streams.paths.clone());
        let bundle = String::new();
        StateResponse {
            id,
            exec_id,
            bundle,
            pid: self.pid,
            status,
            stdin,
            stdout,
            stderr,
            terminal,
            exit_status,
            exited_at,
        }
    }
}
