//! Brings up the guests of one plan: the first from saved memory if it can, and any other by a boot.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, ensure};
use files::At;
use image::warm::WarmFiles;
use image::{Images, Reads, RootDisk};
use oci::Digest;
use vm::agent::Link;
use vm::broker::Broker;
use vm::{Backing, Log, Memory, SavedFiles, Spec, Vm};

use super::protocol::Report;
use super::state::{Guest, State};
use crate::child::Parent;
use crate::disk::{Attached, Watchers, Which};
use crate::instance::Instance;
use crate::memory::templates::{Draft, Slot};
use crate::memory::{Description, Needs, Saved};
use crate::plan::{Plan, SideJob, Start};
use crate::upper;

pub struct Starter {
    pub images: Images,
    pub plan: Arc<Plan>,
    /// That of a guest that boots.
    pub spec: Spec,
    pub state: State,
    pub parent: Parent,
    pub log: Log,
    pub broker: Broker,
    pub watchers: Watchers,
    /// For the VMM to hold.
    pub locks: Vec<File>,
    pub helpers: Helpers,
}

/// What works for a guest beside its VMM.
#[derive(Default)]
pub struct Helpers {
    memory_server: Option<Attached>,
    finishing_template: Option<JoinHandle<()>>,
}

impl Helpers {
    /// After the VMM has ended. Gives what the guest has read of a warm image's memory.
    pub fn finish(self) -> Option<Reads> {
        self.finishing_template.map(JoinHandle::join);
        self.memory_server?.finish()
    }
}

impl Starter {
    pub fn first(&mut self, mut instance: Option<&mut Instance>) -> Result<Guest> {
        let plan = self.plan.clone();
        let (saved, files) = match &plan.role.start {
            Start::Boot => return self.boot(instance),
            Start::BootToWarm => return self.boot_with(Memory::ToShare { wipes_free_pages: true }, None, None),
            Start::Template => return self.start_from_template(),
            Start::Resume(saved) => (saved, self.check(saved).and_then(|()| own_files(instance.as_deref()))),
            Start::Warm(saved, files) => (saved, self.check(saved).and_then(|()| self.warm_files(saved, files))),
        };
        match files.and_then(|files| self.restore(saved, files, instance.as_deref_mut())) {
            Err(error) if self.state.aborted().is_none() => {
                let note = Saved::why_not(&error);
                self.log.note(&note);
                self.parent.report(&Report::Note(note));
                self.boot(instance)
            }
            outcome => outcome,
        }
    }

    pub fn boot(&mut self, instance: Option<&mut Instance>) -> Result<Guest> {
        self.boot_with(Memory::Empty, None, instance)
    }

    fn boot_with(
        &mut self,
        memory: Memory,
        template: Option<Draft>,
        mut instance: Option<&mut Instance>,
    ) -> Result<Guest> {
        if !self.plan.kernel.exists() || !self.plan.initramfs.exists() {
            image::fetch_kernel(&self.images, &self.plan.image)?;
        }
        let spec = Spec { memory, ..self.spec.clone() };
        let vm = self.start(&spec, instance.as_deref_mut())?;
        let link = vm.connect(&self.broker)?;
        // Not sooner: a VMM that cannot start, as when its tap is busy, should not cost the memory.
        instance.iter().try_for_each(|instance| instance.forget_memory())?;
        if let Some(draft) = template {
            let saved = vm.save(&link, draft.path());
            vm.carry_on(&link)?;
            let description = Description::new(&self.plan.launcher, &spec, Needs::default());
            let finish = move || saved.map_err(anyhow::Error::new).and_then(|()| Ok(draft.finish(description)?));
            let tell = |error| tracing::info!("no template is kept: {error:#}");
            self.helpers.finishing_template = Some(thread::spawn(move || finish().unwrap_or_else(tell)));
        }
        self.configure(vm, link, spec, instance.as_deref())
    }

    fn restore(&self, saved: &Description, files: SavedFiles, mut instance: Option<&mut Instance>) -> Result<Guest> {
        let spec = Spec { memory: Memory::Saved(files), devices: saved.shape.devices, ..self.spec.clone() };
        let vm = self.start(&spec, instance.as_deref_mut())?;
        let go_on = || {
            vm.load()?;
            // From here on its disks change.
            instance.iter().try_for_each(|instance| instance.forget_memory())?;
            self.configure(vm.clone(), vm.connect(&self.broker)?, spec, instance.as_deref())
        };
        // The next VMM must not find this one still on its disks.
        go_on().inspect_err(|_| self.state.ended())
    }

    fn start(&self, spec: &Spec, instance: Option<&mut Instance>) -> Result<Arc<Vm>> {
        let (locks, directory) = (Vec::from_iter(&self.locks), self.watchers.directory.join("vmm"));
        let vm = Arc::new(Vm::start(&self.images.store, &self.plan.launcher, spec, &directory, &self.log, &locks)?);
        self.state.booting(&vm);
        instance.into_iter().try_for_each(|instance| instance.record_running(Some(vm.pid())))?;
        Ok(vm)
    }

    fn configure(&self, vm: Arc<Vm>, link: Link, spec: Spec, instance: Option<&Instance>) -> Result<Guest> {
        vm.configure(&link, self.plan.launcher.configuration(&spec))?;
        tracing::debug!("the guest is configured");
        let instance = instance.map(|it| (it.directory().to_owned(), it.metadata.choices()));
        Ok(Guest { vm, link, plan: self.plan.clone(), spec: Arc::new(spec), instance })
    }

    fn start_from_template(&mut self) -> Result<Guest> {
        let Plan { launcher, root, modules, .. } = &*self.plan;
        let has_shares = self.spec.mounts.iter().any(|mount| matches!(mount.source, Backing::Share { .. }));
        if vm::vmm::check_saving(launcher.vmm).is_err() || has_shares && launcher.has_share_devices() {
            return self.boot(None);
        }
        let key = Needs::of_template(launcher, &self.spec, root, modules.as_ref())?.key();
        let slot = Slot::new(&self.images.store, &key);
        if let Some(template) = slot.find() {
            match self.restore(&template.description, template.files(), None) {
                // With a code, the guest has got as far as its disks, and a boot would fare no better.
                Err(error)
                    if self.state.aborted().is_none()
                        && !matches!(error.downcast_ref(), Some(vm::Error::Init { .. })) =>
                {
                    tracing::info!("booting, since the template is of no use: {error:#}");
                    slot.clear();
                    let upper = &self.spec.disks[0].path;
                    files::remove_file(upper)?;
                    upper::create_throwaway(upper, self.plan.upper_bytes)?;
                }
                outcome => return outcome,
            }
        }
        let waits_for_us =
            vm::kernel::read_bounded(&self.spec.initramfs).is_ok_and(|it| vm::kernel::is_our_initramfs(&it));
        match waits_for_us.then(|| slot.try_draft().ok()?).flatten() {
            Some(draft) => self.boot_with(Memory::ToShare { wipes_free_pages: false }, Some(draft), None),
            None => self.boot(None),
        }
    }

    fn check(&self, saved: &Description) -> Result<()> {
        let Plan { launcher, root, modules, .. } = &*self.plan;
        saved.needs.check(&Needs::of_guest(launcher, &self.spec, root, modules.as_ref())?)
    }

    /// Memory that is in its registry is fetched as the guest touches it, if FUSE allows. Any other is unpacked once.
    fn warm_files(&mut self, saved: &Description, files: &WarmFiles) -> Result<SavedFiles> {
        let size = saved.shape.memory_mb.checked_mul(1 << 20);
        ensure!(files.memory.size() == size, "its memory has another size than its machine");
        if files.memory.is_streamed() || self.plan.role.side_job == SideJob::Record {
            match Attached::start(&self.plan, Which::Memory, &self.watchers) {
                Ok(server) => {
                    let memory = Some(self.helpers.memory_server.insert(server).disk().path);
                    return Ok(SavedFiles {
                        memory,
                        state: self.unpack(&files.state, &self.watchers.directory, SavedFiles::STATE)?,
                    });
                }
                Err(error) => tracing::info!("the memory is read whole: {error:#}"),
            }
        }
        let key =
            Digest::of(format!("{} {}", files.memory.verified_identity(), files.state.verified_identity()).as_bytes());
        let slot = Slot::new(&self.images.store, &key);
        if let Some(unpacked) = slot.find() {
            return Ok(unpacked.files());
        }
        if let Some(draft) = slot.draft()? {
            self.unpack(&files.memory, draft.path(), SavedFiles::MEMORY)?;
            self.unpack(&files.state, draft.path(), SavedFiles::STATE)?;
            draft.finish(saved.clone())?;
        }
        Ok(slot.find().context("it was pruned as it was unpacked")?.files())
    }

    fn unpack(&self, disk: &RootDisk, directory: &Path, name: &str) -> Result<PathBuf> {
        let path = directory.join(name);
        image::unpack(&self.images, disk, &File::create_new(&path).at("create", &path)?)?;
        Ok(path)
    }
}

fn own_files(instance: Option<&Instance>) -> Result<SavedFiles> {
    let instance = instance.context("only an instance has its own")?;
    let saved = Saved::open(&instance.memory_path())?.context("it has gone")?;
    saved.check_upper(instance.upper())?;
    saved.check_files()?;
    Ok(saved.files())
}
