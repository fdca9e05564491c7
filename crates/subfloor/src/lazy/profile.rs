//! Recording a boot set.

use std::io::{BufWriter, Write};

use anyhow::{Context, Result, ensure};
use disk::Disk;
use oci::Manifest;
use vm::WorkDir;

use super::Front;
use super::boot::with_blobs;
use super::form::annotated;
use crate::Subfloor;
use crate::convert::Bootable;
use crate::machine::RunOptions;

/// Returns once a boot has finished, even with failed units. Other inits cannot be asked.
const AWAIT_BOOT: &str =
    "if [ -d /run/systemd/system ]; then systemctl is-system-running --wait >/dev/null || true; else sleep 10; fi";

pub(crate) struct Profiled {
    pub manifest: Manifest,
    pub chunks: usize,
    pub pack_size: u64,
}

impl Subfloor {
    /// Runs the guest on the form of its disk that would be streamed. Stores the image with what was read as its
    /// boot set, in place of any that it had.
    pub(crate) fn profile(&self, image: &Bootable, options: RunOptions) -> Result<Profiled> {
        if crate::pool::is_pooled(&image.manifest) {
            return self.profile_pooled(image, options);
        }
        let (manifest, resolved) = (&image.manifest, self.open_stored(image.manifest.digest(), None)?);
        let (form, name) = self.served_form(&resolved)?;
        ensure!(
            annotated(manifest, form.index).is_some(),
            "the image's root disk has no chunk index; `subfloor image build --from IMAGE` adds one"
        );
        let disk = self.disk_of(self.blob(&name, self.read_index(manifest, form)?, resolved.repositories()), form)?;
        self.run_to_record(image, &disk, options)?;

        let set = disk.boot_sets().pop().context("the disk has no chunks")?;
        let mut pack = self.store.new_blob()?;
        let mut out = BufWriter::with_capacity(1 << 20, &mut pack);
        self.runtime().block_on(disk.write_pack(0, &set, &mut out))?;
        out.flush()?;
        drop(out);
        let (pack, list) = (pack.commit(&image.lease)?, self.store.put_bytes(&image.lease, &set.to_bytes())?);
        let manifest = with_blobs(manifest, [(form.boot_set, &list), (form.boot_pack, &pack.digest)]);
        image.lease.hold_image(&manifest)?;
        self.put_derived(&resolved, &manifest)?;
        Ok(Profiled { manifest, chunks: set.len(), pack_size: pack.size })
    }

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
