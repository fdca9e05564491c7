//! The guest whose reads become a boot set.

use anyhow::{Result, ensure};
use disk::Disk;
use image::Bootable;
use vm::WorkDir;

use super::RunOptions;
use crate::Subfloor;
use crate::lazy::Front;

/// Returns once a boot has finished, even with failed units. Other inits cannot be asked.
const AWAIT_BOOT: &str =
    "if [ -d /run/systemd/system ]; then systemctl is-system-running --wait >/dev/null || true; else sleep 10; fi";

impl Subfloor {
    /// Runs a throwaway guest on `disk`, whose [`Disk::boot_sets`] then say what it read.
    pub(crate) fn run_to_record(&self, image: &Bootable, disk: &Disk, mut options: RunOptions) -> Result<()> {
        if options.command.is_empty() && options.boots(&image.config.run)? {
            options.boot = true;
            options.entrypoint = Some("/bin/sh".into());
            options.command = vec!["-c".into(), AWAIT_BOOT.into()];
        }
        let directory = WorkDir::new(&self.store)?;
        let front = Front::for_vmm(options.vm.kind(), directory.path());
        let listening = front.listen(disk)?;
        let status = self.run_on(image, self.boot_media(image, front.lower(&listening.path)), &options, |_| ())?;
        ensure!(status == 0, "the command exited with status {status}, so nothing was recorded");
        Ok(())
    }
}
