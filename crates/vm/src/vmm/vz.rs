//! Apple's Virtualization framework, through vfkit. Written to vfkit's documentation and source; never run on a Mac.

use std::path::Path;

use guest::boot::{Addressing, Channel, VSOCK_PORT};

use super::names::{self, INITRAMFS, KERNEL, LOWER, UPPER};
use super::{Accel, Error, Vmm, mac_address, words};
use crate::{Lower, Network, Spec};

/// How many milliseconds a read waits for the NBD server.
const NBD_TIMEOUT: u32 = 3_600_000;

pub struct Vz;

impl Vmm for Vz {
    fn program(&self) -> &'static str {
        "vfkit"
    }

    fn how_to_install(&self) -> &'static str {
        "on a Mac, install it with `brew install vfkit`"
    }

    fn channel(&self) -> Channel {
        Channel::Vsock
    }

    fn user_network(&self) -> Option<Addressing> {
        Some(Addressing::Dhcp)
    }

    fn arguments(&self, spec: &Spec, _: &Accel, command_line: &str, _: &Path) -> Result<Vec<String>, Error> {
        let lower = match &spec.media.lower {
            Lower::File(_) => format!("virtio-blk,path={LOWER},readonly"),
            // The framework connects from a process of its own, which has another working directory.
            Lower::Nbd(socket) => {
                format!("nbd,uri=nbd+unix:///?socket={},deviceId=lower,timeout={NBD_TIMEOUT},readonly", escape(socket))
            }
        };
        let mut line = format!(
            "--cpus {cpus} --memory {memory} --log-level error --device virtio-blk,path={UPPER} --device {lower} \
             --device virtio-serial,logFilePath=/dev/stdout \
             --device virtio-vsock,port={VSOCK_PORT},socketURL={agent},listen",
            cpus = spec.machine.cpus,
            memory = spec.machine.memory_mb,
            agent = names::agent(),
        );
        if spec.machine.network == Network::User {
            line += &format!(" --device virtio-net,nat,mac={}", mac_address(spec));
        }
        let bootloader = format!("linux,kernel={KERNEL},initrd={INITRAMFS},cmdline=\"console=hvc0 {command_line}\"");
        Ok(words(&line).chain(["--bootloader".into(), bootloader]).collect())
    }
}

/// A path as part of a URI.
fn escape(path: &Path) -> String {
    let escape = |byte: &u8| match byte {
        b'/' | b'.' | b'-' | b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(*byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    path.as_os_str().as_encoded_bytes().iter().map(escape).collect()
}
