//! The disk of a pooled image, and its boot sets.

use anyhow::{Context, Result};
use disk::{Disk, Extent};
use oci::Manifest;
use pool::{Pool, Stack};

use super::manifest::STACK_ANNOTATION;
use crate::Images;
use crate::convert::{Bootable, KernelOptions};
use crate::lazy::Profiled;
use crate::source::Resolved;

struct Pooled {
    pool: Pool,
    stack: Stack,
    indexes: Vec<Vec<u8>>,
}

impl Images {
    pub(crate) fn bootable_from_pool(&self, resolved: &Resolved, kernel: &KernelOptions) -> Result<Bootable> {
        resolved.require_host_platform()?;
        self.require_vouched(&resolved.image.manifest)?;
        let image = self.with_kernel(resolved, kernel.named_kernel()?, kernel.named_initramfs()?)?;
        self.vouch_for(&image.manifest)?;
        Ok(image)
    }

    /// Makes no request.
    pub(crate) fn pooled_disk(&self, manifest: &Manifest) -> Result<Disk> {
        self.disk_of_pooled(&self.pooled(manifest)?)
    }

    /// Runs a guest, and adds what it read to the boot sets in the pool. The image itself does not change.
    pub(crate) fn profile_pooled(&self, image: &Bootable, run: impl FnOnce(&Disk) -> Result<()>) -> Result<Profiled> {
        let pooled = self.pooled(&image.manifest)?;
        let disk = self.disk_of_pooled(&pooled)?;
        disk.prefetch();
        run(&disk)?;
        let scratch = self.store.scratch_dir();
        let stored = pooled.pool.extend_boot_sets(&pooled.stack, &pooled.indexes, &disk, scratch);
        let (chunks, pack_size) = self.runtime().block_on(stored).context("cannot store the boot sets")?;
        Ok(Profiled { manifest: image.manifest.clone(), chunks, pack_size })
    }

    fn pooled(&self, manifest: &Manifest) -> Result<Pooled> {
        let digest = manifest.annotated_blob(STACK_ANNOTATION)?.context("the image is not from a pool")?;
        self.require_vouched(manifest)?;
        let stack = Stack::parse(&self.read_small_blob(&digest, "list of layers")?)?;
        let index = |layer: &pool::StoredLayer| self.read_small_blob(&layer.index_digest, "chunk index");
        let indexes = stack.layers().map(index).collect::<Result<_>>()?;
        let location = stack.location()?;
        let pool = match Pool::open(&location) {
            Err(_) if stack.layers().all(|layer| self.store.has_blob(layer.data_digest())) => Pool::absent(location),
            opened => opened.with_context(|| format!("cannot open the pool {location}"))?,
        };
        Ok(Pooled { pool, stack, indexes })
    }

    fn disk_of_pooled(&self, pooled: &Pooled) -> Result<Disk> {
        let (size, mut extents) = pooled.pool.extents(&pooled.stack, &pooled.indexes)?;
        for extent in &mut extents {
            if let Extent::Blob { blob, .. } = extent {
                blob.local = self.store.open_blob(&blob.name).ok();
            }
        }
        self.disk_from(size, extents)
    }
}
