//! Recording a boot set.

use std::io::{BufWriter, Write};

use anyhow::{Context, Result, ensure};
use disk::Disk;
use oci::Manifest;

use super::boot::with_blobs;
use super::form::annotated;
use crate::Images;
use crate::convert::Bootable;

pub struct Profiled {
    pub manifest: Manifest,
    pub chunks: usize,
    pub pack_size: u64,
}

impl Images {
    /// Runs the guest on the form of its disk that would be streamed. Stores the image with what was read as its
    /// boot set, in place of any that it had.
    pub fn profile(&self, image: &Bootable, run: impl FnOnce(&Disk) -> Result<()>) -> Result<Profiled> {
        if crate::pool::is_pooled(&image.manifest) {
            return self.profile_pooled(image, run);
        }
        let (manifest, resolved) = (&image.manifest, self.open_stored(image.manifest.digest(), None)?);
        let (form, name) = self.served_form(&resolved)?;
        ensure!(
            annotated(manifest, form.index).is_some(),
            "the image's root disk has no chunk index; `subfloor image build --from IMAGE` adds one"
        );
        let disk = self.disk_of(self.blob(&name, self.read_index(manifest, form)?, resolved.repositories()), form)?;
        run(&disk)?;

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
}
