//! The life of a supervisor: it sets the stage, boots the guest as often as that restarts, and cleans up.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use image::{Images, Kind, Progress, RootDisk};
use vm::{Access, Disk, Ending, Log, Spec, Transport, Vm};

use super::protocol::{Ended, Report};
use super::requests;
use super::state::{Abort, State};
use crate::child::Parent;
use crate::disk::Watched;
use crate::failure::{Failure, with_log};
use crate::instance::{Claim, Instance, SOCKET, SOCKET_OF_0_1};
use crate::plan::{Lifetime, Plan};
use crate::{boot_logs, credentials, upper};
use vm::workdir::WorkDir;

/// Runs the plan that our parent sends. Each of `stop_requests` shuts the guest down.
///
/// Fails only with what the parent may no longer be there to hear.
pub fn supervise(progress: Progress, stop_requests: impl Iterator + Send + 'static) -> Result<()> {
    let parent = Parent::of_this_process()?;
    let state = State::default();
    thread::spawn({
        let state = state.clone();
        move || stop_requests.for_each(|_| requests::stop(&state))
    });
    let mut is_lasting = true;
    let outcome = parent.job().and_then(|plan: Plan| {
        is_lasting = plan.role.lifetime != Lifetime::Throwaway;
        if !is_lasting {
            let state = state.clone();
            parent.when_gone(move || state.abort(Abort::Dismissed));
        }
        Supervisor::new(plan, progress, &parent, state)?.run()
    });
    let (report, error) = match outcome {
        Ok(ended) => (Ok(ended), None),
        Err(error) => (Err(Failure::of(&error)), Some(error)),
    };
    parent.report(&Report::Ended(report));
    error.filter(|_| is_lasting).map_or(Ok(()), Err)
}

struct Supervisor<'a> {
    plan: Plan,
    images: Images,
    parent: &'a Parent,
    state: State,
    log: Log,
    socket: PathBuf,
    upper: Disk,
    directory: WorkDir,
    /// Last, so that the instance counts as running until all else is gone.
    instance: Option<Held>,
}

/// An instance that is ours to run.
struct Held {
    instance: Instance,
    claim: Claim,
}

impl Held {
    /// Its claim is our standard output, so that it is never free between our parent's hands and ours.
    fn take_over(images: &Images, name: &str) -> Result<Self> {
        let instance = Instance::open(&images.store, name)?;
        let claim = instance.adopt_claim(File::from(io::stdout().as_fd().try_clone_to_owned()?))?;
        Ok(Self { instance, claim })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let _ = files::remove_file(&self.instance.directory().join(SOCKET));
        // If this fails, the free claim still tells the truth.
        let _ = self.instance.record_stopped();
    }
}

impl<'a> Supervisor<'a> {
    fn new(plan: Plan, progress: Progress, parent: &'a Parent, state: State) -> Result<Self> {
        let images = Images::open(&plan.settings, progress)?;
        let directory = WorkDir::new(&images.store)?;
        let mut instance = match &plan.role.lifetime {
            Lifetime::Instance(name) => Some(Held::take_over(&images, name)?),
            Lifetime::Throwaway => None,
        };
        let (home, log, upper) = match &instance {
            Some(Held { instance, .. }) => {
                (instance.directory(), instance.log()?, Disk::file(instance.upper(), Access::Durable))
            }
            None => {
                let (home, upper) = (directory.path(), directory.path().join("upper.ext4"));
                upper::create_throwaway(&upper, plan.upper_bytes)?;
                (home, Log::open(&home.join("console.log"))?, Disk::file(&upper, Access::Throwaway))
            }
        };
        let socket = home.join(SOCKET);
        for stale in [&socket, &home.join(SOCKET_OF_0_1)] {
            files::remove_file(stale)?;
        }
        requests::serve(vm::socket::listen(&socket)?, state.clone());
        instance.iter_mut().try_for_each(|held| held.instance.record_running(None))?;
        Ok(Self { plan, images, parent, state, log, socket, upper, directory, instance })
    }

    fn run(mut self) -> Result<Ended> {
        let stats_file = self.instance.as_ref().map(|held| held.instance.disk_stats_path());
        stats_file.iter().try_for_each(|stale| files::remove_file(stale).map(drop))?;
        let (lower, server) = match &self.plan.root {
            RootDisk::File(path) => (Disk::read_only(path, Transport::File), None),
            RootDisk::Chunked(_) => self.start_disk_server(stats_file).map(|server| (server.disk(), Some(server)))?,
        };
        let outcome = self.boot_until_it_ends(lower);
        let reads = server.and_then(Watched::finish);
        match (self.state.aborted(), outcome) {
            (Some(Abort::DiskLost(reason)), _) => {
                Err(Kind::Corrupt.error(format!("the guest was stopped, because its root disk is lost: {reason}")))
            }
            (_, Ok(())) => Ok(Ended { by_itself: true, reads }),
            (Some(Abort::Dismissed), Err(error)) if !matches!(error.downcast_ref(), Some(vm::Error::Panic(_))) => {
                Ok(Ended { by_itself: false, reads })
            }
            (_, Err(error)) if self.instance.is_some() => Err(error),
            (_, Err(error)) => Err(with_log(&error, boot_logs::keep(&self.images.store, self.log.path(), "run"))),
        }
    }

    fn start_disk_server(&self, stats_file: Option<PathBuf>) -> Result<Watched> {
        let (log, progress) = (self.instance.is_some().then(|| self.log.clone()), self.images.progress.clone());
        let tell = move |line: &str| match &log {
            Some(log) => log.note(format_args!("disk: {line}")),
            None => progress.note(line),
        };
        let state = self.state.clone();
        let on_loss = move |reason| state.abort(Abort::DiskLost(reason));
        Watched::start(&self.plan, self.directory.path(), stats_file, tell, on_loss)
            .context("cannot start the disk server")
    }

    fn boot_until_it_ends(&mut self, lower: Disk) -> Result<()> {
        let Plan { machine, kernel, initramfs, role, .. } = self.plan.clone();
        let spec = Spec {
            identity: role.identity,
            init: role.init,
            forwarded: credentials::services(&self.plan.credentials),
            kernel,
            initramfs,
            disks: vec![self.upper.clone(), lower],
            partitions: self.plan.root.partitions(),
            machine,
        };
        let log = self.instance.is_some().then(|| self.log.clone());
        let broker = credentials::broker(&self.images, &self.plan.credentials, move |line| match &log {
            Some(log) => log.note(line),
            None => tracing::info!("{line}"),
        });
        let directory = self.directory.path().join("vmm");
        loop {
            let ending = self.boot(&spec, &directory, &broker);
            self.state.ended();
            if ending? == Ending::PoweredOff || self.instance.is_none() || self.state.is_stopping() {
                self.log.note("the guest has powered off");
                return Ok(());
            }
        }
    }

    fn boot(&mut self, spec: &Spec, directory: &Path, broker: &vm::broker::Broker) -> Result<Ending> {
        let launcher = &self.plan.launcher;
        let locks: Vec<_> = self.instance.iter().map(|held| held.claim.file()).collect();
        let vm = Arc::new(Vm::start(&self.images.store, launcher, spec, directory, &self.log, &locks)?);
        self.state.booting(&vm);
        self.instance.iter_mut().try_for_each(|held| held.instance.record_running(Some(vm.pid())))?;
        let link = vm.connect(broker)?;
        vm.configure(&link, launcher.configuration(spec))?;
        self.state.ready(&link);
        self.parent.report(&Report::Ready(self.socket.clone()));
        Ok(vm.wait(&link)?)
    }
}
