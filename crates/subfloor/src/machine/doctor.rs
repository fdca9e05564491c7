//! What this host can run, and how to mend the rest.

use std::fs::File;

use anyhow::{Result, bail, ensure};
use image::units::Size;
use serde::Serialize;
use vm::instance::Instance;
use vm::vmm::{Accel, Kind, Launcher};

use crate::Subfloor;

/// Enough to convert a small image and boot it.
const LOW_SPACE: Size = Size(1 << 30);

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Ok,
    /// Something is slow or out of reach, but guests run.
    Warning,
    Problem,
}

#[derive(Serialize)]
pub(crate) struct Check {
    pub name: String,
    pub status: Health,
    /// What was found, and for a fault its cure.
    pub detail: String,
}

fn check(name: impl ToString, if_failed: Health, finding: Result<String>) -> Check {
    let (status, detail) =
        finding.map_or_else(|error| (if_failed, format!("{error:#}")), |detail| (Health::Ok, detail));
    Check { name: name.to_string(), status, detail }
}

impl Subfloor {
    pub(crate) fn doctor(&self) -> Result<Vec<Check>> {
        let mut checks = vec![check("store", Health::Problem, self.check_store())];
        let vmms = Kind::NATIVE.map(|kind| (kind, check_vmm(kind)));
        let without_it = if vmms.iter().any(|(_, found)| found.is_ok()) { Health::Warning } else { Health::Problem };
        checks.extend(vmms.map(|(kind, found)| check(kind, without_it, found)));

        let (kernel, acceleration) = match self.fallback_kernel() {
            Ok(kernel) => {
                (Ok("there is one for images that have none".to_owned()), self.check_acceleration(kernel.bytes()))
            }
            Err(error) => (Err(error), Err(anyhow::anyhow!("not tried, since that takes a kernel"))),
        };
        checks.push(check("kernel", Health::Warning, kernel));
        checks.push(check("acceleration", Health::Warning, acceleration));
        if cfg!(target_os = "linux") {
            let devices = [
                ("tap", "/dev/net/tun", "--net tap:NAME", "load the tun module"),
                ("fuse", "/dev/fuse", "lazy disks as files", "install fuse3"),
                ("ublk", "/dev/ublk-control", "lazy disks as block devices", "as root, load the ublk_drv module"),
            ];
            let each = devices
                .map(|(name, path, purpose, cure)| check(name, Health::Warning, check_device(path, purpose, cure)));
            checks.extend(each);
        }
        for name in Instance::names(&self.store)? {
            checks.push(check(format!("instance {name}"), Health::Problem, self.check_instance(&name)));
        }
        Ok(checks)
    }

    fn check_store(&self) -> Result<String> {
        let root = self.store.root().display();
        if let Err(error) = tempfile::tempfile_in(self.store.scratch_dir()) {
            bail!("cannot write to {root} ({error}); mend its permissions, or pass --store");
        }
        let space = rustix::fs::statvfs(self.store.root())?;
        let free = Size(space.f_bavail.saturating_mul(space.f_frsize));
        ensure!(
            free.0 >= LOW_SPACE.0,
            "{root} has only {free} free; try `subfloor image prune` and `subfloor system prune`"
        );
        Ok(format!("{root} has {free} free"))
    }

    /// Boots the kernel anew, whatever an earlier try found.
    fn check_acceleration(&self, kernel: &[u8]) -> Result<String> {
        ensure!(Kind::Qemu.program().is_ok(), "not tried, since that takes QEMU");
        let lease = self.store.lease();
        let kernel = self.store.blob_path(&self.store.put_bytes(&lease, kernel)?);
        Launcher::forget_probes(&self.store)?;
        match Launcher::new(&self.store, Kind::Qemu, &kernel)?.accel {
            Accel::Hardware => Ok("guests run on the host's CPU".to_owned()),
            Accel::Emulation(Some(reason)) => bail!(
                "{reason}; QEMU will emulate, which is slow, and Firecracker will not work; \
                 for speed use bare metal, or a VM with full nested virtualization"
            ),
            Accel::Emulation(None) => bail!("SUBFLOOR_ACCEL asks for emulation, which is slow; unset it"),
        }
    }

    fn check_instance(&self, name: &str) -> Result<String> {
        let instance = Instance::open(&self.store, name)?;
        let (image, upper) = (&instance.metadata.lower_digest, instance.upper());
        ensure!(self.store.has_blob(image), "its image {image} is not in the store; pull or load it again");
        ensure!(upper.exists(), "its upper {} is gone; `subfloor reset {name}` makes an empty one", upper.display());
        Ok("has its image and its upper".to_owned())
    }
}

fn check_vmm(kind: Kind) -> Result<String> {
    super::VmOptions { vmm: Some(kind.to_string()), ..Default::default() }.check()?;
    Ok(kind.program()?.display().to_string())
}

fn check_device(path: &str, purpose: &str, cure: &str) -> Result<String> {
    match File::options().read(true).write(true).open(path) {
        Ok(_) => Ok(format!("{path} is there for {purpose}")),
        Err(error) => bail!("{path} does not open ({error}); for {purpose}, {cure}"),
    }
}
