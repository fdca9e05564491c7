//! The EROFS of an image in the store, written once for its layers.

use std::thread;

use anyhow::{Context, Result};
use oci::Digest;
use store::Lease;

use super::flush::while_flushing;
use super::kernel::TreeFiles;
use super::{record_key, recorded, threads};
use crate::Images;
use crate::source::Resolved;

impl Images {
    /// The digest of the EROFS that the image's layers give. Layers in a registry are converted as they arrive.
    pub(crate) fn root_disk(&self, resolved: &Resolved) -> Result<Digest> {
        let key = record_key(&format!("erofs {}", erofs::WRITER_VERSION), &resolved.image);
        if let Some(disk) = recorded(&self.store, &resolved.lease, &key)? {
            return Ok(disk);
        }
        let _turn = self.store.derive_turn(&key)?;
        if let Some(disk) = recorded(&self.store, &resolved.lease, &key)? {
            return Ok(disk);
        }
        let disk = self.write_root_disk(resolved).context("cannot convert the image")?;
        self.store.set_derived(&key, &disk)?;
        Ok(disk)
    }

    /// Has prune keep the bare `disk` for as long as a name keeps `image`, unless it keeps a bootable image for it.
    pub(crate) fn keep_root_disk(&self, image: &Digest, disk: &Digest) -> Result<()> {
        let kept = self.store.converted(image)?.map(|kept| self.store.try_document(&kept)).transpose()?;
        if kept.flatten().is_none() {
            self.store.set_converted(image, disk)?;
        }
        Ok(())
    }

    fn write_root_disk(&self, resolved: &Resolved) -> Result<Digest> {
        let Resolved { image, lease, .. } = resolved;
        let mut blob = self.store.new_blob()?;
        let file = blob.file().try_clone()?;
        let watched = self.with_progress(image, "converting");
        let scratch = self.store.scratch_dir();
        let written = while_flushing(&file, || Ok(erofs::write_compressed(&watched, &file, scratch, threads())?))?;
        drop(watched);

        let (disk, index) = thread::scope(|scope| {
            let indexing = scope.spawn(|| disk::Index::of_file(&file));
            (blob.commit(lease), indexing.join().expect("indexing does not panic"))
        });
        let disk = disk?.digest;
        self.put_index(lease, &disk, &index?)?;

        // The files are at hand only now. A fault in them matters only to whoever wants this kernel, and meets it then.
        let files = TreeFiles { tree: &written.tree, read: &|content, size| written.read(content, size) };
        if let Err(error) = self.record_own_kernel(resolved, &files, &disk) {
            tracing::debug!("the image's kernel is of no use: {error:#}");
        }
        Ok(disk)
    }

    /// The digest of the chunk index of a disk in the store.
    pub(super) fn index_of(&self, lease: &Lease, disk: &Digest) -> Result<Digest> {
        match recorded(&self.store, lease, &index_key(disk))? {
            Some(index) => Ok(index),
            None => {
                // An index vouches for its chunks, so it must not be made from a damaged disk.
                self.store.verify_blob(disk, &|_| ())?;
                self.put_index(lease, disk, &disk::Index::of_file(&self.store.open_blob(disk)?)?)
            }
        }
    }

    fn put_index(&self, lease: &Lease, disk: &Digest, index: &disk::Index) -> Result<Digest> {
        let index = self.store.put_bytes(lease, &index.to_bytes())?;
        self.store.set_derived(&index_key(disk), &index)?;
        Ok(index)
    }
}

fn index_key(disk: &Digest) -> String {
    format!("index {disk}")
}
