//! Firecracker, started from a config file. Its devices are on MMIO, which every release of it has.

use std::fs;
use std::path::Path;

use files::At;
use guest::boot::{Addressing, Channel};
use serde_json::json;

use super::names::{INITRAMFS, KERNEL, LOWER, UPPER, VSOCK};
use super::{Accel, Error, Kind, Vmm, mac_address, words};
use crate::{Lower, Network, Spec};

const CONFIG: &str = "firecracker.json";

pub struct Firecracker;

impl Vmm for Firecracker {
    fn program(&self) -> &'static str {
        "firecracker"
    }

    fn how_to_install(&self) -> &'static str {
        "get it from https://github.com/firecracker-microvm/firecracker/releases"
    }

    fn channel(&self) -> Channel {
        Channel::Vsock
    }

    fn user_network(&self) -> Option<Addressing> {
        None
    }

    fn arguments(&self, spec: &Spec, _: &Accel, command_line: &str, directory: &Path) -> Result<Vec<String>, Error> {
        if let Lower::Nbd(_) = spec.media.lower {
            return Err(Error::Unsupported { kind: Kind::Firecracker, what: "read a disk over NBD" });
        }
        let interfaces = match &spec.machine.network {
            Network::Tap(name) => {
                json!([{ "iface_id": "eth0", "host_dev_name": name, "guest_mac": mac_address(spec) }])
            }
            Network::None | Network::User => json!([]),
        };
        // With its default cache type, Firecracker ignores the guest's syncs.
        let drive = |name, is_read_only: bool| {
            let cache = if spec.lasting && !is_read_only { "Writeback" } else { "Unsafe" };
            json!({
                "drive_id": name,
                "path_on_host": name,
                "is_root_device": false,
                "is_read_only": is_read_only,
                "cache_type": cache,
            })
        };
        // Its keyboard controller is there only to reset the machine, and probing it takes half a second.
        let boot_args = format!("console=ttyS0 reboot=k i8042.noaux i8042.nomux i8042.dumbkbd {command_line}");
        let config = json!({
            "boot-source": { "kernel_image_path": KERNEL, "initrd_path": INITRAMFS, "boot_args": boot_args },
            "drives": [drive(UPPER, false), drive(LOWER, true)],
            "machine-config": { "vcpu_count": spec.machine.cpus, "mem_size_mib": spec.machine.memory_mb },
            "network-interfaces": interfaces,
            "vsock": { "guest_cid": 3, "uds_path": VSOCK },
        });
        let path = directory.join(CONFIG);
        fs::write(&path, config.to_string()).at("write", &path)?;
        Ok(words(&format!("--no-api --config-file {CONFIG} --level Warning")).collect())
    }
}
