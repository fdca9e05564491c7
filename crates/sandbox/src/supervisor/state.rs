//! What the threads of a supervisor share.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use vm::Vm;
use vm::agent::Link;

use super::protocol::Stop;
use crate::command::CommandHandle;

/// Why the VMM is killed.
#[derive(Clone, Debug)]
pub enum Abort {
    /// The process that a throwaway guest was for is done with it, or has died.
    Dismissed,
    /// As [`Self::Dismissed`], but the guest has failed to write out its volumes.
    Unsealed(String),
    DiskLost(String),
}

#[derive(Default)]
struct Fields {
    vm: Option<Arc<Vm>>,
    /// Only while the guest takes commands.
    link: Option<Link>,
    abort: Option<Abort>,
    stop: Option<Stop>,
    /// The service while it runs, and its StopSignal.
    main: Option<(CommandHandle, u8)>,
}

#[derive(Clone, Default)]
pub struct State(Arc<(Mutex<Fields>, Condvar)>);

impl State {
    fn lock(&self) -> MutexGuard<'_, Fields> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn booting(&self, vm: &Arc<Vm>) {
        let mut fields = self.lock();
        if fields.abort.is_some() {
            vm.kill();
        }
        fields.vm = Some(vm.clone());
    }

    pub fn ready(&self, link: &Link) {
        self.lock().link = Some(link.clone());
        self.0.1.notify_all();
    }

    pub fn ended(&self) {
        let mut fields = self.lock();
        (fields.vm, fields.link) = (None, None);
    }

    /// Waits until a guest takes commands, as between two boots.
    pub fn link(&self) -> Link {
        let fields = self.0.1.wait_while(self.lock(), |fields| fields.link.is_none());
        fields.unwrap_or_else(PoisonError::into_inner).link.clone().expect("the wait ends only with a link")
    }

    pub fn link_now(&self) -> Option<Link> {
        self.lock().link.clone()
    }

    /// Kills the VMM, and any that starts later. The first reason stands.
    pub fn abort(&self, reason: Abort) {
        let mut fields = self.lock();
        fields.abort.get_or_insert(reason);
        fields.vm.iter().for_each(|vm| vm.kill());
        self.0.1.notify_all();
    }

    pub fn aborted(&self) -> Option<Abort> {
        self.lock().abort.clone()
    }

    pub fn begin_stopping(&self, stop: Stop) {
        self.lock().stop = Some(stop);
        self.0.1.notify_all();
    }

    pub fn stopping(&self) -> Option<Stop> {
        self.lock().stop
    }

    /// Waits before something is started again. False as soon as it should not be.
    pub fn rest(&self, delay: Duration) -> bool {
        self.holds_for(delay, |it| it.stop.is_none() && it.abort.is_none())
    }

    /// False if the guest is stopping, and the service must not start.
    pub fn main_starts(&self, handle: CommandHandle, stop_signal: u8) -> bool {
        let mut fields = self.lock();
        fields.main = fields.stop.is_none().then_some((handle, stop_signal));
        fields.main.is_some()
    }

    pub fn main_has_ended(&self) {
        self.lock().main = None;
        self.0.1.notify_all();
    }

    pub fn main(&self) -> Option<(CommandHandle, u8)> {
        self.lock().main.clone()
    }

    pub fn main_outlasts(&self, timeout: Duration) -> bool {
        self.holds_for(timeout, |fields| fields.main.is_some())
    }

    fn holds_for(&self, timeout: Duration, condition: impl Fn(&Fields) -> bool) -> bool {
        let waited = self.0.1.wait_timeout_while(self.lock(), timeout, |fields| condition(fields));
        condition(&waited.unwrap_or_else(PoisonError::into_inner).0)
    }
}
