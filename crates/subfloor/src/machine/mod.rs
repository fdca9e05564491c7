//! Guests: throwaway ones, lasting ones, and what they need from this host.

mod command;
mod doctor;
mod instance;
mod profile;
mod run;
mod usage;

use anyhow::{Result, ensure};
use image::Bootable;
use image::units::Size;
use vm::vmm::{Accel, Kind, Launcher};
use vm::{Machine, Network, PortForward, StaticIp};

pub(crate) use self::command::CommandOptions;
pub(crate) use self::doctor::Health;
pub(crate) use self::instance::{NewInstance, Source};
pub(crate) use self::run::RunOptions;
use crate::Subfloor;
use crate::broker::ForwardOptions;

/// A distribution's kernel does not fit in less.
const MIN_MEMORY: Size = Size(128 << 20);

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "VM options")]
pub(crate) struct VmOptions {
    /// The VMM [default: auto, which is QEMU, or on a Mac vz, if that is installed]
    #[arg(long, value_parser = ["auto", "qemu", "firecracker", "vz"])]
    vmm: Option<String>,
    /// How many CPUs [default: 2, or 1 where they are emulated]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..256))]
    cpus: Option<u32>,
    /// How much memory [default: 1G]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// How much the guest can write [default: upper_size_default of the config, else 5G]
    #[arg(long, value_name = "SIZE")]
    upper_size: Option<Size>,
    /// none, user or tap:NAME [default: user, or none with Firecracker]
    #[arg(long)]
    net: Option<Network>,
    /// The guest's address on a tap [default: by DHCP]
    #[arg(long, value_name = "ADDRESS/PREFIX[,GATEWAY[,DNS]]")]
    ip: Option<StaticIp>,
    /// Forward a port of the host, on loopback unless ADDRESS is given
    #[arg(short, long, value_name = "[ADDRESS:]HOST_PORT:GUEST_PORT[/udp]")]
    publish: Vec<PortForward>,
    #[command(flatten)]
    credentials: ForwardOptions,
}

impl VmOptions {
    pub fn kind(&self) -> Kind {
        self.vmm.as_deref().and_then(|name| name.parse().ok()).unwrap_or_else(Kind::auto)
    }

    fn machine(&self, accel: &Accel) -> Machine {
        let has_several = std::thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
        Machine {
            cpus: self.cpus.unwrap_or(if has_several && *accel == Accel::Hardware { 2 } else { 1 }),
            memory_mb: self.memory.map_or(Machine::DEFAULT_MEMORY_MB, |size| size.0 >> 20),
            network: self.net.clone().unwrap_or_else(|| self.kind().default_network()),
            ip: self.ip.clone(),
            ports: self.publish.clone(),
            forward: self.credentials.forward(),
        }
    }

    /// Refuses what cannot start, before an image is pulled or converted for it.
    pub fn check(&self) -> Result<()> {
        let memory = self.memory.unwrap_or(MIN_MEMORY);
        ensure!(
            memory.0 >= MIN_MEMORY.0,
            "a guest needs at least {MIN_MEMORY} of memory, not {memory}; write it as 512M"
        );
        self.credentials.check()?;
        Ok(self.kind().check(&self.machine(&Accel::Hardware))?)
    }
}

impl Subfloor {
    /// Says so if the guest is going to be emulated.
    fn launcher(&self, kind: Kind, image: &Bootable) -> Result<Launcher> {
        let launcher = Launcher::new(&self.store, kind, &image.kernel)?;
        if let Accel::Emulation(Some(reason)) = &launcher.accel {
            self.progress.note(format!("using emulation, which is slow: {reason}"));
        }
        Ok(launcher)
    }

    fn upper_size(&self, options: &VmOptions) -> u64 {
        options.upper_size.or(self.config.upper_size_default).map_or(vm::upper::DEFAULT_SIZE, |size| size.0)
    }

    /// The blobs of `image`, as a VMM takes them.
    pub(crate) fn boot_media(&self, image: &Bootable, lower: vm::Lower) -> vm::Media {
        vm::Media {
            kernel: image.kernel.clone(),
            initramfs: image.initramfs.clone(),
            lower,
            layers: image.root.partitions(),
        }
    }
}

/// Adds to `error` where the console's output can be read, or why it cannot.
fn with_log(error: impl Into<anyhow::Error>, log: Result<std::path::PathBuf, vm::FileError>) -> anyhow::Error {
    let whereabouts = match log {
        Ok(path) => format!("the console log is {}", path.display()),
        Err(error) => format!("the console log is lost: {:#}", anyhow::Error::new(error)),
    };
    anyhow::anyhow!("{:#}; {whereabouts}", error.into())
}
