//! The process that stays with a running instance: it owns the VMM, keeps the log, and shares out the agent's channel.
//!
//! It gets the claim as its standard input. On its standard output it says, once, how the boot went.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use files::{At, FileError, Lock};
use store::Store;

use super::{Claim, Error, Instance, SOCKET};
use crate::agent::{Agent, Link};
use crate::broker::Broker;
use crate::vmm::Launcher;
use crate::{Ending, Log, Spec, Vm, process, upper};

const READY: &str = "ready";

impl Instance {
    /// Runs `supervisor`, a command that makes a [`Supervisor`], and waits until the guest takes requests.
    pub fn start(&mut self, claim: Claim, mut supervisor: Command) -> Result<(), Error> {
        upper::format_if_fresh(&self.upper)?;
        process::detach(&mut supervisor);
        let inherited = claim.0.file().try_clone().at("open", claim.0.path())?;
        drop(claim);
        supervisor.current_dir("/").stdin(inherited).stdout(Stdio::piped()).stderr(self.log()?.for_process()?);
        let program = Path::new(supervisor.get_program()).to_owned();
        let mut child = supervisor.spawn().at("run", &program)?;
        // It still has the claim open.
        drop(supervisor);
        let mut report = String::new();
        child.stdout.take().map(|mut stdout| stdout.read_to_string(&mut report));
        if report == READY {
            return self.reload();
        }
        let status = child.wait().at("wait for", &program)?;
        Err(Error::Start(if report.is_empty() { format!("its supervisor has ended ({status})") } else { report }))
    }
}

pub struct Supervisor {
    pub instance: Instance,
    pub log: Log,
    claim: Lock,
    listener: UnixListener,
}

impl Supervisor {
    /// Takes the instance over from the process that called [`Instance::start`].
    pub fn new(store: &Store, name: &str) -> Result<Self, Error> {
        let mut instance = Instance::open(store, name)?;
        let path = Claim::path(&instance.upper);
        let claim = File::from(io::stdin().as_fd().try_clone_to_owned().at("open", &path)?);
        let claim = Lock::try_opened(claim, &path)?.ok_or_else(|| Error::Busy(name.into()))?;
        let socket = instance.directory.join(SOCKET);
        files::remove_all(&socket)?;
        // Whoever can connect is root in the guest. Shed's directories are open to all, so the socket must not be.
        let umask = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        let listener = crate::socket::with_short_path(&socket, |path| UnixListener::bind(path));
        rustix::process::umask(umask);
        let listener = listener.at("listen on", &socket)?;
        instance.record(Some(0))?;
        Ok(Self { log: instance.log()?, instance, claim, listener })
    }

    /// Tells the starting process, if it still waits, why the instance did not come up.
    pub fn report_failure(reason: &str) {
        report(reason);
    }

    /// Runs the guest until it powers off, and boots it again whenever it restarts.
    pub fn run(
        &mut self,
        store: &Store,
        launcher: &Launcher,
        spec: &Spec,
        broker: &Broker,
    ) -> Result<(), crate::Error> {
        let link = Arc::new(CurrentLink::default());
        self.accept_clients(link.clone())?;
        power_off_on_sigterm(link.clone());
        loop {
            let vm = Vm::start(store, launcher, spec, &self.log, Some(self.claim.file()))?;
            self.instance.record(Some(vm.pid()))?;
            link.set(Some(vm.connect(broker, || None)?));
            report(READY);
            let ending = std::iter::repeat_with(|| vm.wait(Duration::from_secs(3600))).flatten().next();
            link.set(None);
            if ending.transpose()? != Some(Ending::Restarted) {
                self.log.note("the guest has powered off");
                return Ok(());
            }
        }
    }

    /// Joins each client to the link of the current boot. Between boots, clients wait.
    fn accept_clients(&self, link: Arc<CurrentLink>) -> Result<(), FileError> {
        let listener = self.listener.try_clone().at("listen in", &self.instance.directory)?;
        thread::spawn(move || listener.incoming().flatten().for_each(|client| link.wait().relay(client)));
        Ok(())
    }
}

/// Our death would be a power cut for the guest.
fn power_off_on_sigterm(link: Arc<CurrentLink>) {
    if let Ok(mut signals) = signal_hook::iterator::Signals::new([signal_hook::consts::SIGTERM]) {
        thread::spawn(move || signals.forever().for_each(|_| drop(link.wait().agent().and_then(Agent::power_off))));
    }
}

#[derive(Default)]
struct CurrentLink(Mutex<Option<Link>>, Condvar);

impl CurrentLink {
    fn set(&self, link: Option<Link>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = link;
        self.1.notify_all();
    }

    fn wait(&self) -> Link {
        let mut current = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            match &*current {
                Some(link) => return link.clone(),
                None => current = self.1.wait(current).unwrap_or_else(PoisonError::into_inner),
            }
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let _ = files::remove_all(&self.instance.directory.join(SOCKET));
        // If this fails, the free claim still tells the truth.
        let _ = self.instance.record(None);
    }
}

fn report(text: &str) {
    let _ = io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush());
    // Closing the pipe ends the report.
    let _ = File::options().write(true).open("/dev/null").map(rustix::stdio::dup2_stdout);
}
