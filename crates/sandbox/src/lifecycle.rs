//! What can be done with an instance.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use image::{BootOptions, Bootable, Kind};
use vm::{Identity, Init};

use crate::command::{Command, Output};
use crate::error::Error;
use crate::failure::with_log;
use crate::host::Host;
use crate::instance::{Claim, Contents, Instance, Metadata, Streaming};
use crate::options::{CreateOptions, Source};
use crate::plan::{self, Lifetime, Plan, Role, SideJob};
use crate::snapshot::Snapshot;
use crate::supervisor::{Supervised, agent_of, request_stop};
use crate::{boot_logs, upper};

/// How long a killed VMM may take to go. It may be waiting for the host's disk.
const KILL_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// How an instance came to be running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Started {
    /// This call started it.
    Now,
    /// It was running before.
    Already,
}

/// How an instance came to be stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stopped {
    /// It shut down, or was not running.
    Cleanly,
    /// It did not shut down in time. What it had not synced is lost.
    Killed,
}

/// Creates an instance and starts it.
pub fn create(host: &Host, name: &str, source: Source, options: &CreateOptions) -> Result<Instance> {
    let store = &host.images.store;
    Instance::check_free(store, name)?;
    plan::check(&options.vm)?;
    let mut boot = plan::boot_options(&options.vm);
    let mut streaming = Streaming { lazy: boot.lazy, no_fill: options.no_fill };
    let (image, image_name, snapshot) = match source {
        Source::Snapshot(name) => {
            if options.vm.upper_bytes.is_some() {
                return Err(Kind::InvalidInput.error("a clone has the size of its snapshot; leave out --upper-size"));
            }
            let snapshot = Snapshot::open(store, name)?;
            streaming = streaming.or(Streaming::recorded(&snapshot.inherited()));
            boot.lazy = streaming.lazy;
            let image = image::bootable_pinned(&host.images, &snapshot.lower_digest, &boot)?;
            (image, snapshot.source_image.clone(), Some(snapshot))
        }
        Source::Image(name) => (image::bootable(&host.images, name, &boot)?, name.to_owned(), None),
        Source::DefaultImage => {
            let missing =
                || Kind::InvalidInput.error("name an image with --image, or with default_image in the config");
            let name = host.images.config.default_image.clone().ok_or_else(missing)?;
            (image::bootable(&host.images, &name, &boot)?, name, None)
        }
    };
    let identity = Identity { hostname: name.to_owned(), ..Identity::random() };
    let plan = plan::make(host, &image, &options.vm, role(identity, streaming))?;

    let (digest, machine_id) = (image.manifest.digest().clone(), plan.role.identity.machine_id.clone());
    let (machine, credentials) = (plan.machine.clone(), plan.credentials.clone());
    let mut metadata = Metadata::new(digest, image_name, plan.launcher.vmm, machine, machine_id, credentials);
    let contents = match snapshot {
        Some(snapshot) => {
            (metadata.from_snapshot, metadata.other) = (snapshot.name.clone(), snapshot.inherited());
            Contents::CopyOf(snapshot.disk()?)
        }
        None => Contents::Empty { size: plan.upper_bytes },
    };
    // One that is streamed stays so, even if it was the config that asked for that.
    streaming.lazy.lazy |= image.root.is_streamed();
    streaming.record(&mut metadata.other);
    let (mut instance, claim) = Instance::create(store, name, metadata, contents)?;
    let Err(error) = launch(&mut instance, claim, &plan) else { return Ok(instance) };
    // It never ran a command, so it holds nothing but its log.
    let log = boot_logs::keep(store, &instance.log_path(), name);
    if let Err(error) = instance.claim().and_then(|claim| instance.delete(claim)) {
        tracing::warn!("cannot remove the instance again: {:#}", anyhow::Error::new(error));
    }
    Err(with_log(&error, log))
}

pub fn start(host: &Host, instance: &mut Instance) -> Result<Started> {
    let claim = match instance.claim() {
        Err(Error::Running(_)) => return Ok(Started::Already),
        claim => claim?,
    };
    let streaming = Streaming::recorded(&instance.metadata.other);
    let image = image_of(host, instance, streaming)?;
    let identity = Identity { hostname: instance.name().into(), machine_id: instance.metadata.machine_id().into() };
    let plan = plan::make(host, &image, &instance.metadata.options(), role(identity, streaming))?;
    launch(instance, claim, &plan).map_err(|error| with_log(&error, Ok(instance.log_path())))?;
    Ok(Started::Now)
}

fn role(identity: Identity, streaming: Streaming) -> Role {
    let side_job = if streaming.no_fill { SideJob::None } else { SideJob::Fill };
    Role { lifetime: Lifetime::Instance(identity.hostname.clone()), identity, init: Init::ImageIfAny, side_job }
}

fn image_of(host: &Host, instance: &Instance, streaming: Streaming) -> Result<Bootable> {
    let digest = &instance.metadata.lower_digest;
    let options = BootOptions { lazy: streaming.lazy, ..BootOptions::default() };
    image::bootable_pinned(&host.images, digest, &options).with_context(|| format!("cannot open its image {digest}"))
}

fn launch(instance: &mut Instance, claim: Claim, plan: &Plan) -> Result<()> {
    upper::format_if_fresh(instance.upper())?;
    Supervised::instance(plan, instance, claim)?;
    Ok(instance.reload()?)
}

/// Asks the guest to shut down, and kills the VMM if it has not after `timeout`.
pub fn stop(instance: &mut Instance, timeout: Duration) -> Result<Stopped> {
    instance.require_ours()?;
    let start = Instant::now();
    let (mut is_asked, mut stopped) = (false, Stopped::Cleanly);
    while instance.is_running() {
        let left = timeout.saturating_sub(start.elapsed());
        if start.elapsed() > timeout.saturating_add(KILL_TIMEOUT) {
            return Err(Error::Stuck(instance.name().into()).into());
        } else if left.is_zero() {
            if let Some(pid) = instance.vmm_with_claim() {
                vm::process::kill(pid);
                stopped = Stopped::Killed;
            }
        } else if !is_asked {
            is_asked = request_stop(instance, left).is_ok();
        }
        std::thread::sleep(POLL_INTERVAL);
        instance.reload()?;
    }
    // The supervisor is gone when its claim is. If that is someone else's by now, it is no concern of ours.
    match instance.claim() {
        Ok(_) | Err(Error::Running(_) | Error::Busy(_)) => Ok(stopped),
        Err(error) => Err(error.into()),
    }
}

/// Kills it if it runs.
pub fn delete(mut instance: Instance) -> Result<()> {
    stop(&mut instance, Duration::ZERO)?;
    let claim = instance.claim()?;
    Ok(instance.delete(claim)?)
}

pub fn reset(instance: &mut Instance) -> Result<()> {
    let claim = instance.claim()?;
    Ok(instance.reset(&claim)?)
}

pub fn exec(host: &Host, instance: &Instance, command: Command) -> Result<Output> {
    if command.argv.is_empty() {
        return Err(Kind::InvalidInput.error("the command is empty"));
    }
    let image = host.images.store.image(&instance.metadata.lower_digest)?;
    let agent = agent_of(instance)?;
    let events = command.listen();
    Ok(command.execute(agent, &image.config.run, &events)?)
}

pub fn copy_in(instance: &Instance, source: &Path, destination: &Path) -> Result<()> {
    Ok(agent_of(instance)?.upload(source, destination)?)
}

pub fn copy_out(instance: &Instance, source: &Path, destination: &Path) -> Result<()> {
    Ok(agent_of(instance)?.download(source, destination)?)
}

/// A running instance is frozen for the copy.
pub fn snapshot(host: &Host, instance: &mut Instance, name: &str, comment: &str) -> Result<Snapshot> {
    let store = &host.images.store;
    // The instance may be deleted before the snapshot pins its image.
    let lease = store.lease();
    lease.hold([instance.metadata.lower_digest.clone()])?;
    let draft = Snapshot::draft(store, name)?;
    let disk = match instance.claim() {
        Ok(_claim) => draft.copy(instance.upper())?,
        Err(Error::Running(name)) => agent_of(instance)?
            .while_frozen(|| draft.copy(instance.upper()))
            .with_context(|| format!("{name} could not be frozen for the copy; stop it first"))??,
        Err(error) => return Err(error.into()),
    };
    Ok(draft.finish(&disk, instance, comment)?)
}
