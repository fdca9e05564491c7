//! Firecracker, started from a config file. Its devices are on MMIO, which every release of it has.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use files::At;
use guest::boot::{Addressing, Channel, ShareFront};
use serde_json::json;

use super::driver::names::{self, CONTROL, INITRAMFS, KERNEL, VSOCK};
use super::driver::{Accel, Driver, Error, words};
use super::kind::Vmm;
use crate::control::{Control, Rest};
use crate::network::Network;
use crate::spec::{Access, Disk, Spec, Transport};

const CONFIG: &str = "firecracker.json";
/// The first version that takes back the memory that a guest frees. Older ones refuse the setting.
const REPORTS_FREE_PAGES: (u32, u32) = (1, 14);

pub struct Firecracker;

/// It prints `Firecracker v1.14.0`.
fn version() -> Option<(u32, u32)> {
    let printed = Command::new(Vmm::Firecracker.program()).arg("--version").output().ok()?.stdout;
    let mut numbers = str::from_utf8(&printed).ok()?.split_once(" v")?.1.split('.').map(|number| number.parse().ok());
    numbers.next()?.zip(numbers.next()?)
}

impl Driver for Firecracker {
    fn channel(&self) -> Channel {
        Channel::Vsock
    }

    fn share_front(&self) -> ShareFront {
        ShareFront::Stream
    }

    fn user_network(&self) -> Option<Addressing> {
        None
    }

    fn arguments(&self, spec: &Spec, _: &Accel, command_line: &str, directory: &Path) -> Result<Vec<String>, Error> {
        if spec.disks.iter().any(|disk| disk.transport == Transport::Nbd) {
            return Err(Error::Unsupported { vmm: Vmm::Firecracker, what: "read a disk over NBD" });
        }
        let interfaces = match &spec.machine.network {
            Network::Tap(name) => {
                json!([{ "iface_id": "eth0", "host_dev_name": name, "guest_mac": spec.identity.mac_address() }])
            }
            Network::None | Network::User => json!([]),
        };
        // With its default cache type, Firecracker ignores the guest's syncs.
        let drive = |(index, disk): (usize, &Disk)| {
            json!({
                "drive_id": names::disk(index),
                "path_on_host": names::disk(index),
                "is_root_device": false,
                "is_read_only": disk.access == Access::ReadOnly,
                "cache_type": if disk.access == Access::Durable { "Writeback" } else { "Unsafe" },
            })
        };
        // Its keyboard controller is there only to reset the machine, and probing it takes half a second.
        let boot_args = format!("console=ttyS0 reboot=k i8042.noaux i8042.nomux i8042.dumbkbd {command_line}");
        let mut config = json!({
            "boot-source": { "kernel_image_path": KERNEL, "initrd_path": INITRAMFS, "boot_args": boot_args },
            "drives": spec.disks.iter().enumerate().map(drive).collect::<Vec<_>>(),
            "machine-config": { "vcpu_count": spec.machine.cpus, "mem_size_mib": spec.machine.memory_mb },
            "network-interfaces": interfaces,
            "vsock": { "guest_cid": 3, "uds_path": VSOCK },
        });
        if spec.is_lasting() && version().is_some_and(|version| version >= REPORTS_FREE_PAGES) {
            config["balloon"] = json!({ "amount_mib": 0, "deflate_on_oom": true, "free_page_reporting": true });
        }
        let path = directory.join(CONFIG);
        fs::write(&path, config.to_string()).at("write", &path)?;
        Ok(words(&format!("--api-sock {CONTROL} --config-file {CONFIG} --level Warning")).collect())
    }

    fn control(&self, socket: PathBuf) -> Result<Box<dyn Control>, Error> {
        Ok(Box::new(Rest { socket, set_state: "PATCH /vm", paused: "Paused", resumed: "Resumed" }))
    }
}
