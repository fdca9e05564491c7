//! What the threads of a supervisor share.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use vm::Vm;
use vm::agent::Link;

/// Why the VMM is killed.
#[derive(Clone, Debug)]
pub enum Abort {
    /// The process that a throwaway guest was for is done with it, or has died.
    Dismissed,
    DiskLost(String),
}

#[derive(Default)]
struct Fields {
    vm: Option<Arc<Vm>>,
    /// Only while the guest takes commands.
    link: Option<Link>,
    abort: Option<Abort>,
    is_stopping: bool,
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

    /// Kills the VMM, and any that starts later. The first reason stands.
    pub fn abort(&self, reason: Abort) {
        let mut fields = self.lock();
        fields.abort.get_or_insert(reason);
        fields.vm.iter().for_each(|vm| vm.kill());
    }

    pub fn aborted(&self) -> Option<Abort> {
        self.lock().abort.clone()
    }

    pub fn begin_stopping(&self) {
        self.lock().is_stopping = true;
    }

    pub fn is_stopping(&self) -> bool {
        self.lock().is_stopping
    }
}
