//! From a stored manifest to its disk.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use disk::{Blob, BootSet, Disk, Extent, Index};
use oci::{Digest, Document, Manifest, Reference};

use super::LazyOptions;
use super::form::{Form, annotated};
use crate::Images;
use crate::images::is_bootable;
use crate::pool::{is_pooled, pooled_layers};
use crate::source::Resolved;

/// Each lender costs the reading of its index, at every start.
const MAX_LENDERS: usize = 32;

/// A disk, and what is known of where it came from.
pub struct Opened {
    pub disk: Disk,
    /// Whether nothing but the digest of the whole disk vouches for it.
    pub is_unverified: bool,
}

impl Images {
    /// The root disk of any image. What is not to be streamed is first pulled, or converted. No kernel is needed.
    pub fn prepare_disk(&self, resolved: &Resolved, options: LazyOptions) -> Result<Opened> {
        let manifest = &resolved.image.manifest;
        if !is_pooled(manifest) && !self.prepare_stream(resolved, options, &[])? {
            if is_bootable(manifest) {
                self.import(resolved)?;
            }
            if self.is_streamed(manifest) {
                let erofs = self.root_disk(resolved)?;
                self.import(resolved)?;
                self.keep_root_disk(manifest.digest(), &erofs)?;
                return self.open_file_disk(&erofs);
            }
        }
        self.open_served(resolved)
    }

    /// The disk of an image that has been pulled, whole or lazily.
    pub fn open_served(&self, resolved: &Resolved) -> Result<Opened> {
        let (manifest, repositories) = (&resolved.image.manifest, resolved.repositories());
        if is_pooled(manifest) {
            return Ok(Opened { disk: self.pooled_disk(manifest)?, is_unverified: false });
        }
        let (form, name) = self.served_form(resolved)?;
        if form == Form::EROFS && self.store.has_blob(&name) {
            return self.open_file_disk(&name);
        }
        let is_unverified = annotated(manifest, form.index).is_none();
        let index = match is_unverified {
            true => self.stand_in_index(resolved, &name)?,
            false => self.read_index(manifest, form)?,
        };
        let mut blob = self.blob(&name, index, repositories);
        blob.boot_set = self.boot_set(resolved, form, &blob.index);
        let disk = self.disk_of(blob, form)?;
        Ok(Opened { disk, is_unverified })
    }

    /// The blobs whose copies an instance of the image may be filling.
    pub(super) fn streamed_blobs(&self, manifest: &Manifest) -> Vec<Digest> {
        let blobs = Form::all_of(manifest).map(|(_, blob)| blob).chain(pooled_layers(manifest));
        blobs.filter(|blob| !self.store.has_blob(blob)).collect()
    }

    /// The chunked form if it can be read. The answer must not change under a guest, whose server may restart.
    pub(super) fn served_form(&self, resolved: &Resolved) -> Result<(Form, Digest)> {
        let manifest = &resolved.image.manifest;
        let is_usable = |(form, blob): &(Form, Digest)| {
            let has_index = annotated(manifest, form.index).is_some_and(|index| self.store.has_blob(&index));
            *form == Form::EROFS || has_index && (self.store.has_blob(blob) || !resolved.repositories().is_empty())
        };
        Form::all_of(manifest).find(is_usable).context("the image has no root disk; `subfloor image build` adds one")
    }

    pub(super) fn blob(&self, name: &Digest, index: Index, repositories: &[Reference]) -> Blob {
        let (origin, local) = (self.registry_blob(repositories, name), self.store.open_blob(name).ok());
        Blob { name: name.clone(), index: Arc::new(index), origin, local, boot_set: None }
    }

    /// A disk of one blob, which takes what chunks it can from the images in the store.
    pub(super) fn disk_of(&self, blob: Blob, form: Form) -> Result<Disk> {
        let borrows = form == Form::CHUNKED && blob.local.is_none();
        let disk = self.disk_from(blob.index.size(), vec![Extent::Blob { offset: 0, blob }])?;
        for (manifest, lender) in if borrows { self.lenders()? } else { Vec::new() } {
            if let (Ok(index), Ok(file)) = (self.read_index(&manifest, form), self.store.open_blob(&lender)) {
                disk.borrow_from(&index, file);
            }
        }
        Ok(disk)
    }

    pub(crate) fn disk_from(&self, size: u64, extents: Vec<Extent>) -> Result<Disk> {
        let _runtime = self.runtime().enter();
        Ok(Disk::open(size, extents, self.disk_options()?)?)
    }

    fn open_file_disk(&self, erofs: &Digest) -> Result<Opened> {
        let file = self.store.open_blob(erofs)?;
        let disk = self.disk_from(file.metadata()?.len(), vec![Extent::File { offset: 0, file }])?;
        Ok(Opened { disk, is_unverified: false })
    }

    /// The newest chunked blobs of the store, each with a manifest that names it.
    fn lenders(&self) -> Result<Vec<(Manifest, Digest)>> {
        let lender = |digest: &Digest| {
            let Document::Manifest(manifest) = self.store.try_document(digest).ok()?? else { return None };
            let blob = annotated(&manifest, Form::CHUNKED.blob)?;
            Some((self.store.blob_path(&blob).metadata().ok()?.modified().ok()?, manifest, blob))
        };
        let mut lenders: Vec<_> = self.store.digests()?.iter().filter_map(lender).collect();
        lenders.sort_by(|(a_time, _, a), (b_time, _, b)| (b_time, b).cmp(&(a_time, a)));
        lenders.dedup_by(|(.., a), (.., b)| a == b);
        Ok(lenders.into_iter().take(MAX_LENDERS).map(|(_, manifest, blob)| (manifest, blob)).collect())
    }

    pub(super) fn read_index(&self, manifest: &Manifest, form: Form) -> Result<Index> {
        let digest = annotated(manifest, form.index).with_context(|| format!("the image lacks {}", form.index))?;
        Ok(Index::parse(&self.read_small_blob(&digest, "chunk index")?, form.chunks_end(manifest)?)?)
    }

    /// Checked at every use, since all the trust in a disk's chunks passes through its index.
    pub(crate) fn read_small_blob(&self, digest: &Digest, what: &'static str) -> Result<Vec<u8>> {
        let size = self.store.blob_size(digest).with_context(|| format!("the {what} {digest} is not in the store"))?;
        let blob = oci::Descriptor::new("", digest.clone(), size);
        oci::BlobSource::read(&self.store, &blob, what, Index::MAX_BYTES)
            .with_context(|| format!("cannot use the {what}; `subfloor image verify` checks the store"))
    }

    /// A boot set only saves time, so a disk does without one that is missing or wrong.
    fn boot_set(&self, resolved: &Resolved, form: Form, index: &Index) -> Option<(BootSet, Arc<dyn disk::Origin>)> {
        let manifest = &resolved.image.manifest;
        let (set, pack) = (annotated(manifest, form.boot_set)?, annotated(manifest, form.boot_pack)?);
        let read = || anyhow::Ok(BootSet::parse(&self.read_small_blob(&set, "boot set")?, index)?);
        let set = read().inspect_err(|error| tracing::warn!("starting without the boot set: {error:#}")).ok()?;
        Some((set, self.registry_blob(resolved.repositories(), &pack)))
    }

    /// For a disk without an index. Its size is remembered, so that it can start while its registry is down.
    pub(super) fn stand_in_index(&self, resolved: &Resolved, blob: &Digest) -> Result<Index> {
        let repository = resolved.repositories().first().context("the root disk is not in the store")?;
        let source = format!("{}/{}@{blob}", repository.registry, repository.repository);
        let key = format!("size {source}");
        let remembered = self.store.derived(&key)?.and_then(|size| self.read_small_blob(&size, "size").ok());
        let size = match remembered.and_then(|size| String::from_utf8(size).ok()?.parse().ok()) {
            Some(size) => size,
            None => {
                let size = self.runtime().block_on(self.client().repository(repository).blob_size(blob))?;
                let size =
                    size.with_context(|| format!("the registry lacks the root disk {blob}; pull without --lazy"))?;
                ensure!(size > 0, "the registry says that the root disk {blob} is empty");
                self.store.set_derived(&key, &self.store.put_bytes(&resolved.lease, size.to_string().as_bytes())?)?;
                size
            }
        };
        Ok(Index::unverified(size, &source)?)
    }
}
