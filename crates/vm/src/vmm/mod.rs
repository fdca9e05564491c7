//! The VMMs, behind one trait. Each gives the guest the same disks, console and agent.

mod accel;
mod firecracker;
mod qemu;
mod vz;

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

use guest::boot::{Addressing, Channel};
use store::Store;

pub use self::accel::{Accel, kvm_access};
use crate::{FileError, Machine, Network, Spec, kernel, process};

/// The files in a VMM's working directory.
pub(crate) mod names {
    pub const KERNEL: &str = "kernel";
    pub const INITRAMFS: &str = "initramfs";
    pub const UPPER: &str = "upper";
    pub const LOWER: &str = "lower";
    pub const VSOCK: &str = "vsock";

    /// Where we listen for the agent. Firecracker makes this name from its socket's and the port.
    pub fn agent() -> String {
        format!("{VSOCK}_{}", guest::boot::VSOCK_PORT)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Kernel(#[from] kernel::Error),
    #[error("{} is not on PATH; {}", .0.vmm().program(), .0.vmm().how_to_install())]
    NotInstalled(Kind),
    #[error("{kind} cannot {what}")]
    Unsupported { kind: Kind, what: &'static str },
    #[error("{0}")]
    Conflict(&'static str),
    #[error("firecracker needs KVM, but {0}")]
    NoKvm(String),
    #[error("there is no tap {0}; make it with `sudo ip tuntap add {0} mode tap user $USER`")]
    NoTap(String),
    #[error("SUBFLOOR_ACCEL is {0:?}, which is neither hardware nor emulation")]
    BadAccel(String),
}

trait Vmm: Sync {
    fn program(&self) -> &'static str;
    fn how_to_install(&self) -> &'static str;
    fn channel(&self) -> Channel;
    /// How the guest gets its address on the VMM's own NAT, if it has one.
    fn user_network(&self) -> Option<Addressing>;
    /// The kernel file to give it, for the blob at `kernel`.
    fn kernel(&self, store: &Store, kernel: &Path) -> Result<PathBuf, Error> {
        Ok(kernel::unpacked(store, kernel)?)
    }
    /// Its arguments. It runs in `directory`, with the files of [`names`], and writes the console to its stdout.
    fn arguments(&self, spec: &Spec, accel: &Accel, command_line: &str, directory: &Path)
    -> Result<Vec<String>, Error>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Qemu,
    Firecracker,
    Vz,
}

impl Kind {
    /// Those that this system may have, the one that `auto` prefers first.
    pub const NATIVE: [Self; 2] =
        if cfg!(target_os = "macos") { [Self::Vz, Self::Qemu] } else { [Self::Qemu, Self::Firecracker] };

    fn vmm(self) -> &'static dyn Vmm {
        match self {
            Self::Qemu => &qemu::Qemu,
            Self::Firecracker => &firecracker::Firecracker,
            Self::Vz => &vz::Vz,
        }
    }

    pub fn auto() -> Self {
        Self::NATIVE.into_iter().find(|kind| kind.program().is_ok()).unwrap_or(Self::NATIVE[0])
    }

    pub fn program(self) -> Result<PathBuf, Error> {
        process::find(self.vmm().program()).ok_or(Error::NotInstalled(self))
    }

    pub fn default_network(self) -> Network {
        self.vmm().user_network().map_or(Network::None, |_| Network::User)
    }

    /// Refuses a machine that cannot start, before any work is done for it.
    pub fn check(self, machine: &Machine) -> Result<(), Error> {
        let unsupported = |what| Err(Error::Unsupported { kind: self, what });
        match (&machine.network, self) {
            (Network::User, Self::Firecracker) => return unsupported("do user-mode networking; use --net tap:NAME"),
            (_, Self::Firecracker) if machine.cpus > 32 => return unsupported("give a guest more than 32 CPUs"),
            (Network::Tap(_), Self::Vz) => return unsupported("use a tap; use --net user"),
            (_, Self::Firecracker | Self::Vz) if !machine.ports.is_empty() => {
                return unsupported("forward ports; connect to the guest's own address");
            }
            (Network::None | Network::Tap(_), _) if !machine.ports.is_empty() => {
                return Err(Error::Conflict("--publish needs --net user"));
            }
            (Network::None | Network::User, _) if machine.ip.is_some() => {
                return Err(Error::Conflict("--ip needs --net tap:NAME"));
            }
            // A VMM with the privilege would make a new one, which leads nowhere.
            (Network::Tap(name), _) if !has_interface(name) => return Err(Error::NoTap(name.clone())),
            _ => {}
        }
        self.program()?;
        if self == Self::Firecracker { kvm_access().map_err(Error::NoKvm) } else { Ok(()) }
    }
}

fn has_interface(name: &str) -> bool {
    let is_it = |line: &str| line.split(':').next().is_some_and(|first| first.trim() == name);
    std::fs::read_to_string("/proc/net/dev").map_or(true, |table| table.lines().any(is_it))
}

impl FromStr for Kind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = [Self::Qemu, Self::Firecracker, Self::Vz].into_iter().find(|kind| kind.to_string() == text);
        named.ok_or_else(|| format!("{text:?} is not a VMM"))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Qemu => "qemu",
            Self::Firecracker => "firecracker",
            Self::Vz => "vz",
        })
    }
}

/// A VMM that is installed, and how it will run a guest's code.
pub struct Launcher {
    kind: Kind,
    program: PathBuf,
    pub accel: Accel,
}

impl Launcher {
    /// For QEMU this finds out whether KVM runs `kernel`, unless that is known.
    pub fn new(store: &Store, kind: Kind, kernel: &Path) -> Result<Self, Error> {
        let program = kind.program()?;
        let accel = if kind == Kind::Qemu { accel::choose(store, &program, kernel)? } else { Accel::Hardware };
        Ok(Self { kind, program, accel })
    }

    /// Makes the next launcher try KVM again.
    pub fn forget_probes(store: &Store) -> Result<(), Error> {
        accel::forget(store)
    }

    pub(crate) fn kernel(&self, store: &Store, kernel: &Path) -> Result<PathBuf, Error> {
        self.kind.vmm().kernel(store, kernel)
    }

    pub(crate) fn channel(&self) -> Channel {
        self.kind.vmm().channel()
    }

    pub(crate) fn addressing(&self, machine: &Machine) -> Addressing {
        match machine.network {
            Network::None => Addressing::NoNetwork,
            Network::User => self.kind.vmm().user_network().unwrap_or(Addressing::NoNetwork),
            Network::Tap(_) => machine.ip.clone().map_or(Addressing::Dhcp, Addressing::from),
        }
    }

    pub(crate) fn command(&self, spec: &Spec, command_line: &str, directory: &Path) -> Result<Command, Error> {
        self.kind.check(&spec.machine)?;
        let mut command = Command::new(&self.program);
        command.args(self.kind.vmm().arguments(spec, &self.accel, command_line, directory)?).current_dir(directory);
        Ok(command)
    }
}

impl fmt::Display for Launcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.kind, if self.accel == Accel::Hardware { "" } else { ", emulating the CPU" })
    }
}

/// A locally administered address that stays with the machine, so that a DHCP server gives it the same lease.
fn mac_address(spec: &Spec) -> String {
    let digest = oci::Digest::of(format!("{}{}", spec.hostname, spec.machine_id).as_bytes());
    (0..5).fold("06".to_owned(), |address, index| format!("{address}:{}", &digest.hex()[2 * index..][..2]))
}

/// Arguments from a line in which none holds a space.
fn words(line: &str) -> impl Iterator<Item = String> {
    line.split_whitespace().map(str::to_owned)
}

#[cfg(test)]
mod tests;
