//! What every Linux system has: the kernel's filesystems, and an init.

use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use super::root::{Disks, mount_at};
use super::sys::{self, MS_NODEV, MS_NOEXEC, MS_NOSUID};
use super::{Failure, failed, wait_for, warn};
use crate::boot::Code;

pub const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

const INERT: u64 = MS_NOSUID | MS_NODEV | MS_NOEXEC;
const FILESYSTEMS: [(&str, &str, u64, &str); 5] = [
    ("/proc", "proc", INERT, ""),
    ("/sys", "sysfs", INERT, ""),
    ("/dev", "devtmpfs", MS_NOSUID, "mode=755"),
    ("/dev/pts", "devpts", MS_NOSUID | MS_NOEXEC, "gid=5,mode=620,ptmxmode=666"),
    ("/dev/shm", "tmpfs", MS_NOSUID | MS_NODEV, "mode=1777"),
];

pub fn is_mount_point(path: &str) -> bool {
    let device = |path: &str| fs::metadata(path).map(|metadata| metadata.dev()).ok();
    device(path) != device(&format!("{path}/.."))
}

fn mount_missing(filesystems: &[(&str, &str, u64, &str)]) {
    for (target, kind, flags, options) in filesystems {
        if !is_mount_point(target) {
            warn(&format!("mount {target}"), mount_at(kind, target, kind, *flags, options));
        }
    }
}

/// What is needed to find the disks.
pub fn mount_early() {
    mount_missing(&FILESYSTEMS[..3]);
}

pub fn mount_api() {
    mount_missing(&FILESYSTEMS);
    for (link, target) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
        let _ = symlink(format!("/proc/self/fd{target}"), format!("/dev/{link}"));
    }
}

/// An init expects an empty /run, where a container expects the image's.
pub fn mount_run(disks: &Disks) {
    mount_missing(&[("/run", "tmpfs", MS_NOSUID | MS_NODEV, "mode=755")]);
    warn("mount the upper under /run", disks.open_upper());
}

#[derive(PartialEq)]
pub enum Pid1 {
    Ours,
    Systemd(&'static str),
    Other(&'static str),
}

impl Pid1 {
    pub fn of_image() -> Option<Self> {
        ["/sbin/init", "/usr/sbin/init", "/lib/systemd/systemd"].into_iter().find_map(|path| {
            Some(if fs::canonicalize(path).ok()?.ends_with("systemd") {
                Self::Systemd(path)
            } else {
                Self::Other(path)
            })
        })
    }

    /// Becomes the image's init, and returns only if that fails.
    pub fn exec(&self) -> Failure {
        let (Self::Systemd(path) | Self::Other(path)) = self else { unreachable!("our init is already running") };
        failed(Code::SwitchRoot, path)(Command::new(path).exec())
    }

    /// Waits until the init takes requests, so that `systemctl` works as a first command.
    pub fn wait_until_listening(&self) {
        if let Self::Systemd(_) = self {
            wait_for(Duration::from_secs(120), || Path::new("/run/systemd/private").exists().then_some(()));
        }
    }

    pub fn request_power_off(&self) -> io::Result<()> {
        const SYSTEMD_POWER_OFF: i32 = 34 + 4;
        let run_poweroff = || Command::new("poweroff").env("PATH", PATH).status().is_ok_and(|status| status.success());
        match self {
            Self::Systemd(_) => sys::kill(1, SYSTEMD_POWER_OFF),
            Self::Other(_) if run_poweroff() => Ok(()),
            // BusyBox's signal, which our own init takes too.
            Self::Ours | Self::Other(_) => sys::kill(1, sys::SIGUSR2),
        }
    }
}
