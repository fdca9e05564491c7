//! Saving an instance: suspending it, forking it, and snapshots.

use base::{Context, Kind, Result, ensure};
use vm::Network;

use super::create::{Origin, check_free, create_from, note_left_out};
use super::start::image_of;
use crate::error::Error;
use crate::events::Action;
use crate::host::Host;
use crate::instance::{Contents, Instance};
use crate::memory::{NetworkKind, Saved, cannot_resume};
use crate::options::{CreateOptions, ForkOptions, Startup, VmOptions};
use crate::snapshot::Snapshot;
use crate::supervisor::{Client, Destination};
use crate::{plan, upper};

/// Returns once its memory is on the host's disk, and free. One that is suspended stays so.
pub fn suspend(host: &Host, instance: &Instance) -> Result<()> {
    ensure!(!instance.own().is_attached, Error::Attached(instance.name().into()));
    check_savable(instance)?;
    if instance.is_running() || !instance.is_suspended() {
        Client::of(instance, &host.images.progress)?.suspend()?;
    }
    Ok(())
}

pub fn fork(host: &Host, source: &mut Instance, name: &str, options: &ForkOptions) -> Result<Instance> {
    let store = &host.images.store;
    check_free(host, name)?;
    let ForkOptions { network, ip, ports, cold, labels, ttl } = options.clone();
    let original = source.spec().vm.network.clone().unwrap_or_default();
    ensure!(
        !matches!(original, Network::Tap(_)) || network.as_ref().is_some_and(|network| *network != original),
        Kind::InvalidInput.error("a tap is for one guest").with_hint("give the copy its own with --net tap:NAME")
    );
    if !cold && network.as_ref().is_some_and(|network| NetworkKind::of(network) != NetworkKind::of(&original)) {
        return Err(cannot_resume(&base::format_err!("it has another kind of network")));
    }
    let startup = if cold { Startup::Cold } else { Startup::Auto };
    let vm = VmOptions { network, ip, ports, startup, ..VmOptions::default() };
    let image = image_of(host, source)?;
    let options = CreateOptions { vm, labels, ttl, ..CreateOptions::default() };
    let spec = source.spec().for_copy().overridden_by(&options, &image.config.run)?;
    plan::check_startable(&spec.vm)?;

    let directory = store.work_dir()?;
    let (upper, memory) = (directory.path().join("upper.ext4"), directory.path().join("memory"));
    let memory = copy(host, source, Destination::new(&upper, (!cold).then_some(&memory))?)?;
    note_left_out(host, source.spec());
    let origin = Origin {
        upper: Some(Contents::Spare(upper)),
        memory,
        ..Origin::new(image, source.metadata().lower_image_tag.clone())
    };
    let copy = create_from(host, name, origin, spec, &options)?;
    source.record(Action::Fork.with("copy", name));
    Ok(copy)
}

/// A running instance is frozen for the copy.
pub fn snapshot(host: &Host, instance: &mut Instance, name: &str, comment: &str) -> Result<Snapshot> {
    take_snapshot(host, instance, name, comment, false)
}

pub fn snapshot_with_memory(host: &Host, instance: &mut Instance, name: &str, comment: &str) -> Result<Snapshot> {
    take_snapshot(host, instance, name, comment, true)
}

fn take_snapshot(host: &Host, instance: &mut Instance, name: &str, comment: &str, memory: bool) -> Result<Snapshot> {
    let store = &host.images.store;
    // The instance may be deleted before the snapshot pins its image.
    let lease = store.lease();
    lease.hold([instance.metadata().lower_digest.clone()])?;
    let draft = Snapshot::draft(store, name)?;
    let destination = Destination::new(&draft.disk_path(), memory.then(|| draft.memory_path()).as_deref())?;
    if let Some(saved) = copy(host, instance, destination)? {
        saved.sync()?;
    }
    let snapshot = draft.finish(instance, comment)?;
    instance.record(Action::Snapshot.with("snapshot", name));
    for mount in &instance.spec().vm.mounts {
        let kind = if mount.volume().is_some() { "volume" } else { "share" };
        host.images.progress.note(format!("the snapshot holds nothing of the {kind} {mount}"));
    }
    Ok(snapshot)
}

/// The upper, and the memory if `destination` has a place for it, of one instant.
fn copy(host: &Host, instance: &mut Instance, destination: Destination) -> Result<Option<Saved>> {
    if destination.memory.is_some() {
        check_savable(instance)?;
        if let Some(mount) = instance.spec().writable_volumes().next() {
            let hint = "mount it read-only or not at all, or make the copy without memory";
            return Err(Kind::Unsupported.error(format!("the volume {mount} can have only one writer; {hint}")));
        }
    }
    match (instance.lock(), &destination.memory) {
        (Err(Error::Running(_)), memory) => {
            Client::of(instance, &host.images.progress)?.copy(destination.clone())?;
            memory.as_deref().map(|memory| Saved::open(memory)?.context("the guest was not saved")).transpose()
        }
        (Err(error), _) => Err(error.into()),
        (Ok(_lock), None) => Ok(upper::copy(instance.upper(), &destination.upper).map(|()| None)?),
        (Ok(_lock), Some(memory)) => {
            let saved = Saved::open(&instance.memory_path())?;
            let saved = saved.ok_or_else(|| Error::NotRunning(instance.name().into()))?;
            saved.check_upper(instance.upper())?;
            upper::copy(instance.upper(), &destination.upper)?;
            Ok(Some(saved.copy_to(memory, None)?))
        }
    }
}

fn check_savable(instance: &Instance) -> Result<()> {
    let options = &instance.spec().vm;
    vm::vmm::check_saving(plan::vmm_of(options))?;
    match options.mounts.iter().find(|mount| mount.volume().is_none()) {
        Some(share) => Err(Kind::Unsupported
            .error(format!("the share {share} cannot be saved, since the host holds its open files"))
            .with_hint("take it off with `subfloor update`")),
        None => Ok(()),
    }
}
