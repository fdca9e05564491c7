//! What clients ask. Some requests are answered at once, and the others wait until the guest takes commands.

use std::thread;

use base::{Kind, Result};
use protocol::agent::{Input, Request as AgentRequest};
use vm::Log;

use super::full_disk::paused_because;
use super::state::{Phase, Supervisor};
use crate::events::Action;
use crate::supervisor::callers::Caller;
use crate::supervisor::command::Attendance;
use crate::supervisor::event::GuestEvent;
use crate::supervisor::protocol::{Destination, Holdup, LogName, Request, Status, Stop, cannot_stop};
use crate::supervisor::save::{Purpose, Save};
use crate::workload::SIGKILL;

/// Of commands and copies together.
const MAX_CLIENTS: usize = 128;

impl Supervisor<'_> {
    pub fn on_request(&mut self, request: Request, caller: Caller) {
        let takes_input = !matches!(self.phase, Phase::Starting | Phase::Detaching | Phase::Saving);
        // Its user may have made room a moment ago.
        if matches!(request, Request::Stop(stop) if self.waits_for_room(stop)) {
            self.retry_write();
        }
        match request {
            Request::Rename(name) => caller.answer(self.rename(&name)),
            Request::SetRestart(policy) => caller.answer(self.set_restart(policy)),
            Request::Traffic => caller.answer(Ok(self.resources.starter.helpers.traffic())),
            Request::Status => {
                let health = self.resources.plan.health.as_ref().map(|_| self.health.clone());
                caller.answer(Ok(Status { health, ..self.status() }));
            }
            Request::Wait => self.resources.audience.add_waiter(caller),
            Request::Watch(watch) => self.resources.watchers.add(caller, watch),
            Request::Subscribe => self.resources.audience.add(caller),
            Request::Stop(stop) => match &self.current.pause {
                Some(failure) if self.waits_for_room(stop) => caller.refuse(cannot_stop(&paused_because(failure))),
                _ => {
                    self.resources.audience.add(caller);
                    if stop.is_kill {
                        self.announce(Action::Kill.with("signal", SIGKILL));
                    }
                    self.begin_stop(stop);
                }
            },
            Request::Follow(name) => match self.log(name).and_then(|log| Ok(log.follow()?)) {
                Ok(follower) => caller.feed(follower),
                Err(error) => caller.refuse(error),
            },
            // Otherwise they wait, since the service is not attached or not there yet.
            Request::Signal(signal) if takes_input => self.on_signal(signal, caller),
            Request::Resize(size) if takes_input => {
                self.send_to_main(Input::Resize(size));
                caller.answer(Ok(()));
            }
            _ if self.stop.is_some() => caller.refuse(Kind::NotRunning.error("it is stopping")),
            Request::Suspend | Request::Copy(_) | Request::Pause | Request::Unpause
                if let Some(failure) = &self.current.pause =>
            {
                caller.refuse(Kind::Io.error(paused_because(failure)));
            }
            request => self.queue.push_back((request, caller)),
        }
    }

    fn on_signal(&mut self, signal: u8, caller: Caller) {
        let Some(main) = &self.resources.plan.main else {
            let error = Kind::InvalidInput.error("it has no service to take a signal");
            return caller.refuse(error.with_hint("end it with `subfloor stop`, or with the signal KILL"));
        };
        let is_stop_signal = main.service.is_some_and(|service| service.stop_signal == signal);
        if self.signal_service(signal) {
            if is_stop_signal && self.phase == Phase::Paused {
                self.set_paused(false, None);
            }
        } else if !is_stop_signal {
            return caller.refuse(Kind::NotRunning.error("its service has ended"));
        } else if self.stop.is_none() {
            self.begin_stop(Stop::KILL);
        }
        caller.answer(Ok(()));
    }

    pub fn status(&self) -> Status {
        let paused = self.current.pause.as_ref().map(|failure| Holdup::Paused(paused_because(failure)));
        let holdup = paused.or_else(|| self.stalls.values().next().cloned().map(Holdup::Stalled));
        let connection = self.resources.starter.helpers.connection();
        Status {
            has_started: self.has_started,
            pid: self.current.vm.upgrade().map(|vm| vm.pid()),
            holdup,
            is_paused: self.phase == Phase::Paused,
            health: None,
            ports: connection.as_ref().map(|connection| connection.ports.clone()),
            addresses: connection.iter().flat_map(|connection| connection.addresses()).collect(),
            start: self.outcome.start,
        }
    }

    /// It is done here, so that a client that is killed cannot leave the networks with another name than the store.
    fn rename(&mut self, name: &str) -> Result<()> {
        let instance = self.resources.instance.as_mut().ok_or_else(|| Kind::InvalidInput.error("it has no name"))?;
        instance.rename(name)?;
        self.resources.starter.helpers.connection().as_ref().map_or(Ok(()), |connection| connection.rename(name))
    }

    fn log(&self, name: LogName) -> Result<&Log> {
        match name {
            LogName::Console => Ok(self.resources.console),
            LogName::Service => Ok(self.resources.output),
            LogName::Command(id) => {
                let command = self.current.commands.get(&id);
                command.map(|command| &command.log).ok_or_else(|| Kind::NotFound.error("that command is not running"))
            }
        }
    }

    /// A VMM that is paused with a read pending would hang until that read ends, so a pause or a save of memory waits for it here.
    pub fn next_request(&mut self) -> Option<(Request, Caller)> {
        let pauses = |request: &Request| {
            matches!(request, Request::Pause | Request::Suspend | Request::Copy(Destination { memory: Some(_), .. }))
        };
        let index = self.queue.iter().position(|(request, _)| self.stalls.is_empty() || !pauses(request))?;
        self.queue.remove(index)
    }

    pub fn serve(&mut self, request: Request, caller: Caller) {
        let Some(guest) = &self.current.guest else { return };
        let ours = usize::from(self.current.main.is_some()) + usize::from(self.current.probe.is_some());
        let clients = self.current.commands.len() - ours + self.current.copies;
        let is_paused = self.phase == Phase::Paused;
        let attended = self.resources.plan.main.as_ref().filter(|main| main.service.is_none());
        match (request, &self.resources.instance) {
            // It was interrupted or has timed out while it waited, and its user has been told so.
            _ if caller.has_gone() => {}
            (request @ (Request::Signal(_) | Request::Resize(_)), _) => self.on_request(request, caller),
            (Request::Unpause, _) if is_paused => self.set_paused(false, Some(caller)),
            (Request::Unpause, _) => caller.refuse(Kind::InvalidInput.error("it is not paused")),
            _ if is_paused => {
                caller.refuse(Kind::Busy.error("it is paused").with_hint("`subfloor unpause` lets it go on"))
            }
            (Request::ChangeNetworks(change), _) => self.change_networks(&change, caller),
            (Request::Pause, _) => self.set_paused(true, Some(caller)),
            (Request::Exec { .. } | Request::Agent, _) if clients >= MAX_CLIENTS => {
                caller.refuse(Kind::Busy.error(format!("the guest has {MAX_CLIENTS} commands and copies running")));
            }
            (Request::Exec { command, timeout, is_detached, container }, _) => {
                let attendance = if is_detached { Attendance::Starter(caller) } else { Attendance::Owner(caller) };
                let request = match container {
                    Some(container) => AgentRequest::ExecIn(container, command),
                    None => AgentRequest::Exec(command),
                };
                let id = self.start_command(request, attendance, Log::in_memory(), timeout);
                self.current.execs.extend(id.map(|id| (id, false)));
            }
            (Request::Attach, _) if let Some(main) = attended.filter(|_| self.current.main.is_none()) => {
                let (request, log) = (AgentRequest::Exec(main.command.clone()), self.resources.output.clone());
                self.current.main = self.start_command(request, Attendance::Owner(caller), log, main.timeout);
            }
            (Request::Agent, _) => {
                caller.answer(Ok(guest.link.capabilities().0));
                self.current.copies += 1;
                let reporter = self.reporter.clone();
                guest.link.relay(caller.socket, move || reporter.send(GuestEvent::CopyEnded));
            }
            (Request::AddDisk(disk), _) if self.resources.plan.pod.is_some() => {
                let (starter, guest) = (self.resources.starter.clone(), guest.clone());
                thread::spawn(move || caller.answer(starter.add_disk(&guest, *disk)));
            }
            (Request::Suspend, Some(it)) => self.begin_save(Save::new(Purpose::Suspend(it.memory_path()), caller)),
            (Request::Copy(destination), _) => self.begin_save(Save::new(Purpose::Copy(destination), caller)),
            _ => caller.refuse(Kind::InvalidInput.error("this guest cannot do that")),
        }
    }
}
