//! What the host and the init agree on about a boot.

use std::fmt;
use std::net::Ipv4Addr;

use crate::broker::Service;
use crate::wire::{Bytes, message};

/// Where the host adds its own init to an image's initramfs, so that the agent is always of the host's version.
pub const INIT_PATH: &str = "/subfloor/init";
/// The [`Settings`], added beside it.
pub const SETTINGS_PATH: &str = "/subfloor/settings";
/// Holds `NAME.ko` files. An initramfs without it is not ours, and its own `/init` mounts the root.
pub const MODULES_DIR: &str = "/subfloor/modules";
/// In [`MODULES_DIR`]: [`MODULE_LIST_HEADER`], then a line for each driver with its modules in order, its own last.
pub const MODULE_LIST: &str = "list";
pub const MODULE_LIST_HEADER: &str = "subfloor-modules 1";

/// The virtio serial port of the agent's channel.
pub const PORT_NAME: &str = "subfloor.agent";
/// The host's vsock port of the agent's channel.
pub const VSOCK_PORT: u32 = 1027;

message! {
    pub struct Settings {
        hostname: String,
        /// 32 hex digits. When it differs from the last boot's, the guest takes a new identity. Empty to keep it.
        machine_id: String,
        init: Init,
        /// Whether the upper outlives this boot.
        lasting: bool,
        channel: Channel,
        addressing: Addressing,
        entropy: Bytes,
        forwarded: Vec<Service>,
    }
}

message! {
    /// Which program is PID 1 once the root is mounted.
    #[derive(Copy)]
    pub enum Init {
        0 => Ours,
        1 => Image,
        2 => ImageIfAny,
    }
}

message! {
    #[derive(Copy)]
    pub enum Channel {
        0 => Serial,
        1 => Vsock,
    }
}

message! {
    pub enum Addressing {
        0 => NoNetwork,
        1 => Dhcp,
        2 => Fixed(address: Address),
    }
}

message! {
    pub struct Address {
        ip: Ipv4Addr,
        prefix: u8,
        gateway: Option<Ipv4Addr>,
        dns: Vec<Ipv4Addr>,
    }
}

/// Why a boot failed, by Shed's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    NoLower = 2,
    LowerMount = 3,
    OverlayMount = 4,
    NoUpper = 5,
    UpperUnknown = 6,
    UpperFormat = 7,
    UpperMount = 8,
    SwitchRoot = 9,
}

impl Code {
    pub const ALL: [Self; 8] = [
        Self::NoLower,
        Self::LowerMount,
        Self::OverlayMount,
        Self::NoUpper,
        Self::UpperUnknown,
        Self::UpperFormat,
        Self::UpperMount,
        Self::SwitchRoot,
    ];
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SHED-INIT-{:02}", *self as u8)
    }
}

/// What an upper holds.
#[derive(Debug, PartialEq, Eq)]
pub enum UpperState {
    Ext4,
    /// Marked by Shed to be formatted.
    Fresh,
    Unknown,
}

impl UpperState {
    pub fn of(upper: &std::fs::File) -> Self {
        use std::os::unix::fs::FileExt;
        let mut superblock = [0; 64];
        match upper.read_exact_at(&mut superblock, 1024) {
            Ok(()) if superblock[56..58] == [0x53, 0xef] => Self::Ext4,
            Ok(()) if superblock.starts_with(b"SHED-FRESH-UPPER") => Self::Fresh,
            _ => Self::Unknown,
        }
    }
}
