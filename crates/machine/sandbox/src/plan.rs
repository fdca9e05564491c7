//! The one place where an image and a spec become a guest's plan.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use base::{Kind, Result};
use disk::FailedRead;
use image::units::Size;
use image::warm::WarmFiles;
use image::{BootOptions, Bootable, Environment, Images, KernelOptions, LazyOptions, RootDisk};
use oci::Digest;
use protocol::agent::Exec;
use serde::{Deserialize, Serialize};
use vm::vmm::{self, Accel, Launcher, Vmm};
use vm::{Access, Devices, Identity, Init, Machine, Network};

use crate::command::Command;
use crate::disk::{DiskJob, Fill};
use crate::gateway::{self, GatewayPlan};
use crate::health::{HealthCheck, HealthOptions};
use crate::host::Host;
use crate::memory::{Description, HostRequirements, Requirements, cannot_resume};
use crate::mount::{self, Mount};
use crate::options::{Credentials, Restart, Startup, VmOptions};
use crate::spec::Spec;
use crate::tuning::Tuning;
use crate::upper;
use crate::workload::{parse_signal, role_for, stop_signal};

/// A distribution's kernel does not fit in less.
const MIN_MEMORY: Size = Size(128 << 20);
const MAX_HOSTNAME: usize = 64;

/// The IDs of disks.
pub const ROOT_DISK: &str = "lower";
pub const MODULES_DISK: &str = "modules";
pub const MEMORY_DISK: &str = "memory";

/// All that is needed to run a guest, as plain data. The supervisor gets it, and gives each helper its part.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub environment: Environment,
    /// The `subfloor` binary.
    #[serde(with = "base::any_path")]
    pub program: PathBuf,
    pub launcher: Launcher,
    pub machine: Machine,
    pub gateway: Option<GatewayPlan>,
    pub devices: Devices,
    pub identity: Identity,
    pub init: Init,
    pub kernel: Kernel,
    /// The read-only disks, by ID. One that is not a file gets a disk server.
    pub disks: BTreeMap<String, DiskJob>,
    /// For a warm image's memory, if that is to be fetched as the guest touches it.
    pub memory_server: Option<DiskJob>,
    /// The size of the upper, if it is still to be made.
    pub upper_bytes: u64,
    /// The image's VOLUMEs.
    pub volumes: Vec<String>,
    pub mounts: Vec<Mount>,
    pub tuning: Tuning,
    /// Who owns the files of shares, as `user[:group]`. Root if empty.
    pub main_user: String,
    /// That of its commands, or empty.
    pub workdir: String,
    /// The paths that no share shows.
    pub private_paths: Vec<OsString>,
    pub main: Option<MainCommand>,
    pub image_stop_signal: u8,
    pub health: Option<HealthCheck>,
    pub credentials: Credentials,
    pub lifetime: Lifetime,
    pub start: Start,
    pub pod: Option<PodPlan>,
}

/// The guest of a pod has the pod's network in place of a gateway, and the real owners in its share. It gets further
/// disks as it runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PodPlan {
    /// Without one, it only leaves a template.
    #[serde(with = "base::any_path::optional")]
    pub network_namespace: Option<PathBuf>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kernel {
    #[serde(with = "base::any_path")]
    pub kernel: PathBuf,
    #[serde(with = "base::any_path")]
    pub initramfs: PathBuf,
    /// The manifest that has both. A warm start leaves them in its registry until a boot needs them.
    pub image: Digest,
}

impl Kernel {
    pub fn is_missing(&self) -> bool {
        !self.kernel.exists() || !self.initramfs.exists()
    }
}

/// How the first guest of a plan starts. Any later one boots.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Start {
    Boot,
    /// From a template. If there is none, it boots and leaves one.
    Template,
    /// From the instance's own saved memory, or not at all.
    Resume(Box<Description>),
    /// It boots if that memory cannot be used.
    Warm(Box<Description>, Box<WarmFiles>),
    /// It boots, to be saved as a warm image.
    BootToWarm,
}

impl Start {
    /// For a guest that has no memory of its own to go on from.
    pub fn afresh(startup: Startup) -> Self {
        if startup == Startup::Cold { Self::Boot } else { Self::Template }
    }

    pub fn saved(&self) -> Option<&Description> {
        if let Self::Resume(saved) | Self::Warm(saved, _) = self { Some(saved) } else { None }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Lifetime {
    /// It ends with the process that started it, and its upper goes too.
    Throwaway {
        /// Whether the disk servers report what it has read, for boot sets.
        records_reads: bool,
    },
    Instance {
        name: String,
        /// Whether it is deleted again if its creator gives up before it has started.
        is_new: bool,
        delete_when_stopped: bool,
        /// Whether it is for a `run` in the foreground, and ends with the process that started it.
        is_attached: bool,
    },
    /// A throwaway guest on the upper of a stopped instance. The parent passes that instance's lock as fd 1.
    Visit {
        #[serde(with = "base::any_path")]
        upper: PathBuf,
    },
}

/// The command that a guest is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MainCommand {
    pub command: Exec,
    /// For each run.
    pub timeout: Option<Duration>,
    /// Without this, the command starts when a client attaches to it, and runs once.
    pub service: Option<ServicePolicy>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ServicePolicy {
    pub restart: Restart,
    pub stop_signal: u8,
    pub stop_timeout: Option<Duration>,
    pub stdin_once: bool,
}

impl MainCommand {
    pub fn of_service(spec: &Spec, image: &Bootable) -> Option<Self> {
        let (service, image) = (spec.service.as_ref()?, &image.config.run);
        let mut command = Command::new(&service.argv);
        if service.terminal {
            let (rows, columns) = service.terminal_size.unwrap_or((24, 80));
            command = command.terminal(rows, columns);
        }
        let command = command.to_exec(&spec.applied_to(image));
        Some(Self {
            command: Exec { stdin: service.open_stdin, role: role_for(service.is_pid_1), ..command },
            timeout: service.timeout,
            service: Some(ServicePolicy {
                restart: service.restart,
                stop_signal: service
                    .stop_signal
                    .as_ref()
                    .and_then(|it| parse_signal(it).ok())
                    .unwrap_or(stop_signal(image)),
                stop_timeout: service.stop_timeout,
                stdin_once: service.stdin_once,
            }),
        })
    }
}

/// What a spec does not say of a guest.
pub struct Occasion {
    /// Unless the spec names a hostname.
    pub identity: Identity,
    pub lifetime: Lifetime,
    pub start: Start,
    pub main: Option<MainCommand>,
}

impl Plan {
    pub fn new(host: &Host, image: &Bootable, spec: &Spec, occasion: Occasion) -> Result<Self> {
        let (images, options) = (&host.images, &spec.vm);
        let Occasion { identity, lifetime, start, main } = occasion;
        let launcher = launcher(images, image, vmm_of(options), &start)?;
        if let Accel::Emulation(Some(reason)) = &launcher.accel
            && !matches!(start, Start::Resume(_))
            && vmm::is_first_mention(&images.store, reason)
        {
            images.progress.note(format!("using emulation, which is slow: {reason}"));
        }
        let has_templates = vmm::check_saving(launcher.vmm).is_ok();
        let is_instance = matches!(lifetime, Lifetime::Instance { .. });
        let configured_size = images.config.upper_size_default.map(|size| size.0);
        // The image's check is written for its service.
        let checks_health = spec.service.is_some() || spec.health != HealthOptions::default();
        let run_config = &image.config.run;
        let mut plan = Self {
            environment: images.environment(),
            program: host.program()?,
            machine: machine(options, &launcher.accel),
            gateway: GatewayPlan::new(images, options, &image.config.run)?,
            launcher,
            // Only instances need a balloon. Only guests that are saved after running code need VMGenID.
            devices: Devices {
                balloon: is_instance,
                generation_id: is_instance || matches!(start, Start::BootToWarm),
                ..Devices::default()
            },
            identity: Identity {
                hostname: options.hostname.clone().unwrap_or(identity.hostname),
                hosts: options.hosts.clone(),
                ..identity
            },
            init: spec.init,
            kernel: Kernel {
                kernel: image.kernel.clone(),
                initramfs: image.initramfs.clone(),
                image: image.manifest.digest().clone(),
            },
            disks: BTreeMap::new(),
            memory_server: None,
            upper_bytes: options.upper_bytes.or(configured_size).unwrap_or(upper::DEFAULT_SIZE),
            volumes: image.config.run.volumes.keys().cloned().collect(),
            mounts: options.mounts.clone(),
            tuning: options.tuning.clone(),
            main_user: match &main {
                Some(main) => main.command.user.clone(),
                None => spec.user.clone().unwrap_or_else(|| image.config.run.user.clone()),
            },
            workdir: spec.applied_to(run_config).working_dir,
            private_paths: mount::private_paths(images)?,
            main,
            image_stop_signal: stop_signal(run_config),
            health: HealthCheck::new(&spec.health, run_config, &spec.applied_to(run_config)).filter(|_| checks_health),
            credentials: options.credentials.clone(),
            lifetime,
            start: if matches!(start, Start::Template) && !has_templates { Start::Boot } else { start },
            pod: None,
        };
        plan.add_disks(image, is_instance && !spec.no_fill);
        plan.devices.served_disks = plan.disks.values().any(|job| !matches!(job.disk, RootDisk::File(_)));
        Ok(plan)
    }

    fn add_disks(&mut self, image: &Bootable, fills: bool) {
        let records_reads = matches!(self.lifetime, Lifetime::Throwaway { records_reads: true });
        // After any failed read, a command's status would pass our failure off as its own result.
        let fatal = if self.main.is_some() { FailedRead::Any } else { FailedRead::Gone };
        // An instance may hold work that a stop would lose, and its image may be pushed again.
        let lost_by = self.is_attached().then_some(fatal);
        let job = |disk: &RootDisk, fill: Option<Fill>| DiskJob {
            disk: disk.clone(),
            fill: fill.filter(|_| fills),
            lost_by,
            records_reads,
        };
        let memory = if let Start::Warm(_, files) = &self.start { Some(&files.memory) } else { None };
        // The root disk's server says when the instance needs no network any more, so it sees to all that the guest
        // reads now and that a later boot needs. The memory's own server fetches that, and this one only waits for it.
        let fill = Fill {
            other_disks: image.modules.iter().chain(memory).filter(|disk| disk.is_streamed()).cloned().collect(),
            kernel_of: self.kernel.is_missing().then(|| self.kernel.image.clone()),
        };
        self.disks.insert(ROOT_DISK.into(), job(&image.root, Some(fill)));
        if let Some(modules) = &image.modules {
            let fill = matches!(image.root, RootDisk::File(_)).then(Fill::default);
            self.disks.insert(MODULES_DISK.into(), job(modules, fill));
        }
        // A VMM has no way to pass on an error of memory. Under KVM it would hang.
        self.memory_server = memory
            .filter(|memory| memory.is_streamed() || records_reads)
            .map(|memory| DiskJob { lost_by: Some(FailedRead::Any), ..job(memory, Some(Fill::default())) });
    }

    pub fn root(&self) -> &RootDisk {
        &self.disks[ROOT_DISK].disk
    }

    /// Those of the kernel, unless they are among the image's files.
    pub fn modules(&self) -> Option<&RootDisk> {
        self.disks.get(MODULES_DISK).map(|job| &job.disk)
    }

    /// Of the guest that runs on `spec`, if it is saved now.
    pub fn requirements(&self, spec: &vm::Spec) -> Result<Requirements> {
        Requirements::of_guest(&self.launcher, spec, self.root(), self.modules())
    }

    pub fn instance_name(&self) -> Option<&str> {
        if let Lifetime::Instance { name, .. } = &self.lifetime { Some(name) } else { None }
    }

    pub fn is_new(&self) -> bool {
        !matches!(self.lifetime, Lifetime::Instance { is_new: false, .. })
    }

    /// Whether the guest is thrown away when the process that started it goes.
    pub fn ends_with_parent(&self, has_started: bool) -> bool {
        self.is_attached() || self.is_new() && !has_started
    }

    /// Whether the process that started the guest stays with it, and shows the user its notes.
    pub fn is_attached(&self) -> bool {
        !matches!(self.lifetime, Lifetime::Instance { is_attached: false, .. })
    }

    pub fn service(&self) -> Option<ServicePolicy> {
        self.main.as_ref()?.service
    }

    /// What a stop sends to an instance's main command: its service, or that of a `run` with a name.
    pub fn stop_signal(&self) -> Option<u8> {
        let of_image = self.instance_name().map(|_| self.image_stop_signal);
        self.service().map(|service| service.stop_signal).or(of_image)
    }

    pub fn writes_volumes(&self) -> bool {
        self.pod.is_some() || self.mounts.iter().any(Mount::writes_volume)
    }

    /// Firecracker keeps a disk's cache mode in its saved state, and an instance may be made from a warm image.
    pub fn upper_access(&self) -> Access {
        let is_to_last =
            !matches!(self.lifetime, Lifetime::Throwaway { .. }) || matches!(self.start, Start::BootToWarm);
        if is_to_last { Access::Durable } else { Access::Throwaway }
    }
}

/// The options as a plan takes them, if a guest can start with them now.
pub fn accept(options: &VmOptions) -> Result<VmOptions> {
    let options = VmOptions { mounts: mount::resolved(&options.mounts)?, ..options.clone() };
    check_startable(&options)?;
    Ok(options)
}

/// Like [`check`], for a guest that is to start now.
pub fn check_startable(options: &VmOptions) -> Result<()> {
    check(options)?;
    gateway::bind(&options.ports).map(drop)
}

/// Refuses what cannot start, before an image is pulled or converted for it.
pub fn check(options: &VmOptions) -> Result<()> {
    let invalid = |reason: String| Err(Kind::InvalidInput.error(reason));
    if let Some(memory) = options.memory_bytes.filter(|bytes| *bytes < MIN_MEMORY.0).map(Size) {
        return invalid(format!("a guest needs at least {MIN_MEMORY} of memory, not {memory}; write it as 512M"));
    }
    if let Some(cpus) = options.cpus.filter(|cpus| !(1..256).contains(cpus)) {
        return invalid(format!("a guest can have 1 to 255 CPUs, not {cpus}"));
    }
    if let Some(name) = options.hostname.as_ref().filter(|name| !vm::is_hostname(name) || name.len() > MAX_HOSTNAME) {
        return invalid(format!("{name:?} is not a hostname: use up to {MAX_HOSTNAME} of A-Z a-z 0-9 . _ -"));
    }
    if options.startup == Startup::Warm && options.kernel != KernelOptions::default() {
        base::bail!(
            Kind::InvalidInput
                .error("a warm guest is running its kernel already")
                .with_hint("leave out --warm, or the kernel options")
        );
    }
    gateway::check(options)?;
    options.tuning.check(&options.mounts)?;
    mount::check(&options.mounts, vmm_of(options))?;
    Ok(vmm::check(vmm_of(options), &machine(options, &Accel::Hardware))?)
}

/// The part of `options` that decides what the image boots from.
pub fn boot_options(options: &VmOptions) -> Result<BootOptions> {
    let VmOptions { kernel, lazy, allow_unverified, platform, .. } = options.clone();
    let platform = platform.map(|platform| platform.parse()).transpose()?;
    Ok(BootOptions { kernel, lazy: LazyOptions { lazy, allow_unverified }, platform })
}

/// Opens the image `name`. A warm one also gives the options what they leave open, and says how to start.
pub fn open_image(images: &Images, name: &str, options: &mut VmOptions) -> Result<(Bootable, Option<Start>)> {
    gateway::check_in_store(images, options)?;
    let boot = boot_options(options)?;
    if options.startup != Startup::Warm {
        return Ok((image::bootable(images, name, &boot)?, None));
    }
    vmm::check_saving(vmm_of(options))?;
    let warm = image::warm::open(images, name, &boot)?;
    let saved = Description::parse(&warm.description)?;
    if options.upper_bytes.is_some() && options.upper_bytes != warm.files.upper.size() {
        return Err(Kind::InvalidInput
            .error("a warm guest has the upper that it was saved with")
            .with_hint("leave out --upper-size"));
    }
    *options = saved.complete(options);
    check(options)?;
    Ok((warm.image, Some(Start::Warm(Box::new(saved), Box::new(warm.files)))))
}

/// A guest that this host can restore needs no kernel, not even to try KVM with.
fn launcher(images: &Images, image: &Bootable, vmm: Vmm, start: &Start) -> Result<Launcher> {
    if let Some(saved) = start.saved().map(|saved| &saved.requirements.host) {
        let launcher = Launcher::for_saved(vmm, saved.is_emulated)?;
        match saved.check(&HostRequirements::of(&launcher)) {
            Ok(()) => return Ok(launcher),
            Err(mismatch) if matches!(start, Start::Resume(_)) => return Err(cannot_resume(&mismatch.into())),
            Err(_) => {}
        }
    }
    if !image.kernel.exists() {
        image::fetch_kernel(images, image.manifest.digest())?;
    }
    Ok(Launcher::new(&images.store, vmm, &image.kernel)?)
}

pub fn vmm_of(options: &VmOptions) -> Vmm {
    options.vmm.unwrap_or_else(vmm::preferred)
}

fn machine(options: &VmOptions, accel: &Accel) -> Machine {
    let has_several = std::thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
    Machine {
        cpus: options.cpus.unwrap_or(if has_several && *accel == Accel::Hardware { 2 } else { 1 }),
        memory_mb: options.memory_bytes.map_or(Machine::DEFAULT_MEMORY_MB, |bytes| bytes >> 20),
        network: options.network.clone().unwrap_or(Network::User),
        ip: options.ip.clone(),
        ports: options.ports.clone(),
    }
}
