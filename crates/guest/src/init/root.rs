//! The lower, the upper, and the overlay that makes them the root.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, chown, chroot};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use super::modules::Modules;
use super::sys::{self, MS_MOVE, MS_RDONLY, MS_REMOUNT};
use super::{Failure, failed, system, wait_for};
use crate::boot::{Code, UpperState};

/// Virtio disks are there when their driver has loaded, so this is only a margin.
const DEVICE_WAIT: Duration = Duration::from_secs(3);
const NEW_ROOT: &str = "/newroot";
/// Where the running guest sees its upper. At shutdown systemd makes what is under /run/initramfs read-only, which
/// leaves the filesystem clean; elsewhere it would only unmount it, and the overlay would keep it in use.
const UPPER_MOUNT: &str = "/run/initramfs/upper";

pub struct Disks {
    upper: String,
    lower: String,
    /// How many ext4 partitions the lower has, from the bottom layer up. With none it is one EROFS.
    layers: usize,
}

impl Disks {
    pub fn from_command_line() -> Self {
        let line = fs::read_to_string("/proc/cmdline").unwrap_or_default();
        let value = |key: &str| line.split_whitespace().rev().find_map(|word| word.strip_prefix(key));
        Self {
            upper: value("shed.upper=").unwrap_or("/dev/vda").to_owned(),
            lower: value("shed.lower=").unwrap_or("/dev/vdb").to_owned(),
            layers: value("subfloor.layers=").and_then(|count| count.parse().ok()).unwrap_or(0),
        }
    }

    pub fn mount(&self, modules: &mut Modules, lasting: bool) -> Result<(), Failure> {
        ["crc32c_generic", "ext4", "overlay"].into_iter().for_each(|driver| modules.load(driver));
        let lowers = self.mount_lowers(modules)?;

        wait_for_device(&self.upper, Code::NoUpper)?;
        match UpperState::of(&File::open(&self.upper).map_err(failed(Code::NoUpper, &self.upper))?) {
            UpperState::Ext4 => {}
            UpperState::Fresh => self.format_upper(&lowers[0]).map_err(failed(Code::UpperFormat, "mkfs.ext4"))?,
            UpperState::Unknown => return Err(Failure(Code::UpperUnknown, format!("{} holds no ext4", self.upper))),
        }
        // Zeroing inode tables would fill a sparse file, and discarding gives deleted files back to the host.
        let options = if lasting { "noinit_itable,discard" } else { "noinit_itable" };
        mount_at(&self.upper, "/upper", "ext4", 0, options).map_err(failed(Code::UpperMount, &self.upper))?;

        mount_overlay(&lowers).map_err(failed(Code::OverlayMount, "overlay"))
    }

    /// Returns the mount points, the top layer first. They are short, since all must fit in one page of options.
    fn mount_lowers(&self, modules: &mut Modules) -> Result<Vec<String>, Failure> {
        if self.layers == 0 {
            modules.load("erofs");
        }
        let mount = |layer| {
            let (device, kind, options) = match layer {
                0 => (self.lower.clone(), "erofs", ""),
                // Reading ahead in inode tables would fetch what a lazy disk may never need.
                _ => (format!("{}{layer}", self.lower), "ext4", "inode_readahead_blks=0"),
            };
            wait_for_device(&device, Code::NoLower)?;
            let target = format!("/l/{layer}");
            mount_at(&device, &target, kind, MS_RDONLY, options).map_err(failed(Code::LowerMount, device))?;
            Ok(target)
        };
        (self.layers.min(1)..=self.layers).rev().map(mount).collect()
    }

    /// Subfloor formats uppers on the host. Shed leaves it to the guest, where only the image has a tool for it.
    fn format_upper(&self, lower: &str) -> io::Result<()> {
        sys::mount("devtmpfs", &format!("{lower}/dev"), "devtmpfs", 0, "")?;
        chroot(lower)?;
        let status = Command::new("mkfs.ext4").env("PATH", system::PATH).args(["-qF", &self.upper]).status();
        // The working directory is still the old root.
        chroot(".")?;
        match status? {
            status if status.success() => Ok(()),
            status => Err(io::Error::other(status.to_string())),
        }
    }

    /// The root directory of the upper, from inside the new root.
    pub fn open_upper(&self) -> io::Result<File> {
        if !system::is_mount_point(UPPER_MOUNT) {
            mount_at(&self.upper, UPPER_MOUNT, "ext4", 0, "")?;
        }
        File::open(UPPER_MOUNT)
    }

    /// Writes everything out and marks the upper as clean.
    pub fn close_upper(&self) -> io::Result<()> {
        sys::sync();
        // On devtmpfs, since the root may be full.
        mount_at(&self.upper, "/dev/.upper", "ext4", 0, "")?;
        sys::mount("", "/dev/.upper", "", MS_REMOUNT | MS_RDONLY, "")
    }
}

fn wait_for_device(device: &str, code: Code) -> Result<(), Failure> {
    wait_for(DEVICE_WAIT, || Path::new(device).exists().then_some(()))
        .ok_or_else(|| Failure(code, format!("there is no {device}")))
}

pub fn mount_at(source: &str, target: &str, kind: &str, flags: u64, options: &str) -> io::Result<()> {
    fs::create_dir_all(target)?;
    sys::mount(source, target, kind, flags, options)
}

fn mount_overlay(lowers: &[String]) -> io::Result<()> {
    // The overlay's root has the owner and mode of this directory, which should start as the image's.
    if fs::create_dir("/upper/data").is_ok() {
        let image_root = fs::metadata(&lowers[0])?;
        chown("/upper/data", Some(image_root.uid()), Some(image_root.gid()))?;
        fs::set_permissions("/upper/data", image_root.permissions())?;
    }
    fs::create_dir_all("/upper/work")?;
    let options = format!("lowerdir={},upperdir=/upper/data,workdir=/upper/work", lowers.join(":"));
    mount_at("overlay", NEW_ROOT, "overlay", 0, &options)
}

pub fn switch() -> io::Result<()> {
    // The initramfs stays in memory for as long as its files do.
    let _ = fs::remove_dir_all("/subfloor");
    let _ = fs::remove_file("/init");
    std::env::set_current_dir(NEW_ROOT)?;
    sys::mount(".", "/", "", MS_MOVE, "")?;
    chroot(".")?;
    std::env::set_current_dir("/")
}
