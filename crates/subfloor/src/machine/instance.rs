//! Lasting guests, and the images that they stand on.

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use image::{BootOptions, Bootable, KernelOptions};
use vm::agent::Signals;
use vm::instance::{Contents, Instance, Metadata, Supervisor};
use vm::snapshot::Snapshot;
use vm::vmm::{Kind, Launcher};
use vm::{Init, Spec};

use super::{CommandOptions, VmOptions, with_log};
use crate::Subfloor;
use crate::lazy::{Attach, Streaming};

pub(crate) enum Source {
    /// Without a name, the config's default.
    Image(Option<String>),
    Snapshot(String),
}

pub(crate) struct NewInstance {
    pub name: String,
    pub source: Source,
    pub streaming: Streaming,
    pub vm: VmOptions,
    pub kernel: KernelOptions,
}

impl Subfloor {
    /// Creates an instance and starts it. `supervisor` is a command that calls [`Self::supervise`] for it.
    pub(crate) fn create_instance(&self, new: &NewInstance, supervisor: Command) -> Result<Instance> {
        Instance::check_free(&self.store, &new.name)?;
        new.vm.check()?;
        let (image_name, snapshot) = match &new.source {
            Source::Image(name) => {
                let name = name.as_ref().or(self.config.default_image.as_ref());
                let name = name.context("name an image with --image, or with default_image in the config")?;
                (name.clone(), None)
            }
            Source::Snapshot(name) => {
                ensure!(new.vm.upper_size.is_none(), "a clone has the size of its snapshot; leave out --upper-size");
                let snapshot = Snapshot::open(&self.store, name)?;
                (snapshot.source_image.clone(), Some(snapshot))
            }
        };
        let inherited = snapshot.as_ref().map(|snapshot| Streaming::recorded(&snapshot.inherited()));
        let streaming = new.streaming.or(inherited.unwrap_or_default());
        let options = BootOptions { kernel: new.kernel.clone(), lazy: streaming.lazy, platform: None };
        let image = match &snapshot {
            Some(snapshot) => image::bootable_pinned(self, &snapshot.lower_digest, &options)?,
            None => image::bootable(self, &image_name, &options)?,
        };
        let machine = new.vm.machine(&self.launcher(new.vm.kind(), &image)?.accel);
        let mut metadata = Metadata::new(image.manifest.digest().clone(), image_name, new.vm.kind(), machine);
        let contents = match snapshot {
            Some(snapshot) => {
                (metadata.from_snapshot, metadata.other) = (snapshot.name.clone(), snapshot.inherited());
                Contents::CopyOf(snapshot.disk()?)
            }
            None => Contents::Empty { size: self.upper_size(&new.vm) },
        };
        streaming.record(image.root.is_streamed(), &mut metadata.other);

        let (mut instance, claim) = Instance::create(&self.store, &new.name, metadata, contents)?;
        let Err(error) = instance.start(claim, supervisor) else { return Ok(instance) };
        // It never ran a command, so it holds nothing but its log.
        let log = instance.log()?.keep(&self.store, &new.name);
        if let Err(error) = instance.claim().and_then(|claim| instance.delete(claim)) {
            tracing::warn!("cannot remove the instance again: {:#}", anyhow::Error::new(error));
        }
        Err(with_log(error, log))
    }

    pub(crate) fn start_instance(&self, instance: &mut Instance, supervisor: Command) -> Result<()> {
        let claim = instance.claim()?;
        // What may take long or has something to say is done here, where the user sees it.
        let image = self.image_of(instance)?;
        self.launcher(vmm_of(instance), &image)?;
        instance.start(claim, supervisor).map_err(|error| with_log(error, Ok(instance.log_path())))
    }

    /// The whole life of an instance's own process.
    pub(crate) fn supervise(&self, name: &str) -> Result<()> {
        let mut supervisor = Supervisor::new(&self.store, name)?;
        let instance = &supervisor.instance;
        let image = self.image_of(instance)?;
        let (store, own_name) = (self.store.clone(), name.to_owned());
        let vmm_pid = Box::new(move || Instance::open(&store, &own_name).ok()?.pid());
        let root =
            self.attach_root(&image.root, Attach { vmm: vmm_of(instance), instance: Some(instance), vmm_pid })?;
        let spec = Spec {
            hostname: name.to_owned(),
            machine_id: instance.metadata.machine_id().to_owned(),
            init: Init::ImageIfAny,
            lasting: true,
            media: self.boot_media(&image, root.lower()),
            upper: instance.upper().to_owned(),
            machine: instance.metadata.machine(),
        };
        let launcher = Launcher::new(&self.store, vmm_of(instance), &spec.media.kernel)?;
        let log = supervisor.log.clone();
        let broker = self.broker(&spec.machine.forward, move |line| log.note(line));
        root.explain(supervisor.run(&self.store, &launcher, &spec, &broker).map_err(Into::into))
    }

    fn image_of(&self, instance: &Instance) -> Result<Bootable> {
        let digest = &instance.metadata.lower_digest;
        let lazy = Streaming::recorded(&instance.metadata.other).lazy;
        image::bootable_pinned(self, digest, &BootOptions { lazy, ..BootOptions::default() })
            .with_context(|| format!("cannot open its image {digest}"))
    }

    /// Returns the command's exit status.
    pub(crate) fn exec(&self, name: &str, argv: Vec<OsString>, options: &CommandOptions) -> Result<u8> {
        let instance = Instance::open(&self.store, name)?;
        let command = options.exec(&self.store.image(&instance.metadata.lower_digest)?.config.run, argv);
        Ok(instance.agent()?.exec(&command, &Signals::catch().context("cannot catch signals")?)?)
    }

    pub(crate) fn create_snapshot(&self, instance: &str, name: &str, comment: &str) -> Result<Snapshot> {
        let mut instance = Instance::open(&self.store, instance)?;
        // The instance may be deleted before the snapshot pins its image.
        let lease = self.store.lease();
        lease.hold([instance.metadata.lower_digest.clone()])?;
        Ok(Snapshot::create(&self.store, &mut instance, name, comment)?)
    }
}

/// An instance keeps its VMM. One that Shed made takes another if that one is not installed.
fn vmm_of(instance: &Instance) -> Kind {
    let recorded = instance.metadata.backend.parse::<Kind>().ok();
    recorded.filter(|kind| !instance.metadata.is_sheds() || kind.program().is_ok()).unwrap_or_else(Kind::auto)
}
