//! Bringing an image into the store.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use oci::{BlobSource, Digest, Document, Index, Manifest, Reference};

use super::parallel::in_parallel;
use super::{is_bootable, role_of, stated_size};
use crate::Images;
use crate::lazy::{Form, blobs_to_boot};
use crate::source::{Origin, Resolved};

/// Which blobs to bring, beside the manifest and the config.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// None, for an image whose disk is read from its registry.
    Nothing,
    /// The boot blobs; the layers only if there are none, or if some are missing and must be rebuilt.
    Boot,
    /// The layers, and those boot blobs that the source has.
    Layers,
}

impl Images {
    /// Brings what a boot needs into the store. A warm boot pays only for a look at each file.
    pub(crate) fn import(&self, resolved: &Resolved) -> Result<()> {
        let (store, manifest) = (&self.store, &resolved.image.manifest);
        let is_remembered = |reference: &Reference| {
            store.reference(&reference.to_string()).is_ok_and(|digest| digest.as_ref() == Some(resolved.digest()))
        };
        let is_warm = is_bootable(manifest)
            && store.has_blob(manifest.digest())
            && store.has_blob(resolved.digest())
            && blobs_to_boot(manifest).all(|blob| store.has_blob(&blob))
            && resolved.reference.as_ref().is_none_or(is_remembered);
        if is_warm { Ok(()) } else { self.import_with(resolved, Want::Boot) }
    }

    /// The manifest goes in last and then the indexes, so that no one ever sees half an image.
    pub fn import_with(&self, resolved: &Resolved, want: Want) -> Result<()> {
        let (store, lease, manifest) = (&self.store, &resolved.lease, &resolved.image.manifest);
        self.import_blobs(&resolved.origin, lease, manifest, want)?;
        let documents = resolved.indexes.iter().map(Index::digest).chain([manifest.digest()]);
        lease.hold(documents.clone().cloned())?;
        if let Some(reference) = &resolved.reference {
            documents.clone().try_for_each(|digest| store.add_origin(digest, reference))?;
        }
        let indexes = resolved.indexes.iter().rev().cloned().map(Document::Index);
        store
            .put_documents(lease, &Vec::from_iter([Document::Manifest(manifest.clone())].into_iter().chain(indexes)))?;
        if let Some(reference) = &resolved.reference {
            store.set_reference(&reference.to_string(), resolved.digest())?;
        }
        Ok(())
    }

    pub(crate) fn import_blobs(&self, from: &Origin, lease: &store::Lease, image: &Manifest, want: Want) -> Result<()> {
        let mut boot_blobs: Vec<_> = match want {
            Want::Nothing => Vec::new(),
            Want::Boot => blobs_to_boot(image).collect(),
            Want::Layers => image.annotated_blobs().map(|(_, digest)| digest).collect(),
        };
        // The chunked form comes last, since its index tells which chunks are here already.
        let chunked = image.annotated_blob(Form::CHUNKED.blob).ok().flatten().filter(|blob| boot_blobs.contains(blob));
        boot_blobs.retain(|blob| Some(blob) != chunked.as_ref());
        let layers = || image.layers.iter().map(|layer| layer.digest.clone());
        let bring = |digest: &Digest| {
            let brought = self.import_blob(from, lease, image, digest);
            brought.with_context(|| format!("cannot get the {} {digest}", role_of(image, digest)))
        };
        let bring_absent = |blobs: Vec<Digest>, bring: &(dyn Fn(&Digest) -> Result<()> + Sync)| {
            let absent: Vec<_> = blobs.into_iter().filter(|blob| !self.store.has_blob(blob)).collect();
            in_parallel(&absent, self.config.transfers_at_once(), bring)
        };
        let needs_layers = AtomicBool::new(want == Want::Layers || want == Want::Boot && !is_bootable(image));
        bring(&image.config.digest)?;
        from.start(boot_blobs.iter().cloned().chain(layers().filter(|_| needs_layers.load(Ordering::Relaxed))));
        let bring_or_rebuild = |blob: &Digest| match bring(blob) {
            Err(error) if is_missing(&error) => {
                needs_layers.store(true, Ordering::Relaxed);
                Ok(())
            }
            brought => brought,
        };
        bring_absent(boot_blobs, &bring_or_rebuild)?;
        if let Some(chunked) = chunked
            && !self.pull_chunked(image, from.repositories(), lease)?
        {
            bring_or_rebuild(&chunked)?;
        }
        if needs_layers.into_inner() { bring_absent(layers().collect(), &bring) } else { Ok(()) }
    }

    /// Brings one blob of `image` into the store, unless it is there.
    pub(crate) fn import_blob(
        &self,
        from: &Origin,
        lease: &store::Lease,
        image: &Manifest,
        blob: &Digest,
    ) -> Result<()> {
        let files = match from {
            Origin::Store(downloads) => return Ok(downloads.fetch(blob)?),
            Origin::Files(_) if self.store.has_blob(blob) => return Ok(()),
            Origin::Files(files) => files,
        };
        let (stated, actual) = (stated_size(image, blob), files.size(blob));
        if let Some(staged) = stated.is_none_or(|size| Some(size) == actual).then(|| files.take_staged(blob)).flatten()
        {
            return Ok(staged.commit(lease).map(drop)?);
        }
        let bar = self.progress.bytes(&format!("{} {}", role_of(image, blob), blob.short()), actual);
        Ok(self.store.put_blob(lease, blob, stated, bar.wrap_read(files.open(blob)?))?)
    }
}

/// Whether a blob could not be brought because its source does not have it.
pub fn is_missing(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::NotFound)
}
