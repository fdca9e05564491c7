//! What a user may choose about a guest. The library offers these types as they are.

use std::ffi::OsString;

use image::KernelOptions;
use serde::{Deserialize, Serialize};
use vm::vmm::Vmm;
use vm::{Network, PortForward, StaticIp};

/// The machine of a guest, and how its image gets to it. Start from `default()`, and set what should differ.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct VmOptions {
    /// By default the first that is installed: QEMU and then Firecracker, or on a Mac VZ and then QEMU.
    pub vmm: Option<Vmm>,
    /// By default 2, or 1 where CPUs are emulated.
    pub cpus: Option<u32>,
    /// By default 1 GiB.
    pub memory_bytes: Option<u64>,
    /// How much the guest can write. By default `upper_size_default` of the config, else 5 GiB.
    pub upper_bytes: Option<u64>,
    /// By default [`Network::User`], or none with Firecracker.
    pub network: Option<Network>,
    /// The guest's address on a tap. Without it the guest asks by DHCP.
    pub ip: Option<StaticIp>,
    /// Ports of the host that lead to the guest.
    pub ports: Vec<PortForward>,
    /// Which of the host's credentials the guest may use.
    pub credentials: Credentials,
    /// Which kernel boots it.
    pub kernel: KernelOptions,
    /// Leaves the root disk in its registry, and fetches only what is read.
    pub lazy: bool,
    /// Streams even a disk that has no chunk index, whose digest can be checked only once all of it has come.
    pub allow_unverified: bool,
}

/// Credentials that stay on the host, and that a guest may ask for. This names them, and holds none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Credentials {
    /// The SSH agent at `SSH_AUTH_SOCK`.
    pub ssh: bool,
    /// The logins for these registries, each `HOST[:PORT]`.
    pub registries: Vec<String>,
    /// A shell command that prints AWS credentials as a `credential_process` does.
    pub aws_command: Option<String>,
}

/// For a guest that lasts for one command.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RunOptions {
    /// Its machine.
    pub vm: VmOptions,
    /// Starts the image's init as PID 1, and the command beside it.
    pub boot: bool,
    /// Replaces the image's Entrypoint, and drops its Cmd. An empty one only drops them.
    pub entrypoint: Option<OsString>,
}

/// For a guest that lasts.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CreateOptions {
    /// Its machine.
    pub vm: VmOptions,
    /// Does not fetch the rest of a lazy disk in the background.
    pub no_fill: bool,
}

/// What a new instance starts from.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Source<'a> {
    /// `default_image` of the config.
    DefaultImage,
    /// An image, named as the command line takes it.
    Image(&'a str),
    /// A copy of this snapshot, on its image.
    Snapshot(&'a str),
}
