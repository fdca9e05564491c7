//! Bringing an image into the store.

use std::io;

use anyhow::{Context, Result};
use oci::{BlobSource, Digest, Document, Manifest};

use super::{is_bootable, role_of};
use crate::Subfloor;
use crate::source::{Origin, Resolved};

/// Which blobs to bring, beside the manifest and the config.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Want {
    /// None, for an image whose disk is read from its registry.
    Nothing,
    /// The boot blobs; the layers only if there are none, or if some are missing and must be rebuilt.
    Boot,
    /// The layers, and those boot blobs that the source has.
    Layers,
}

impl Subfloor {
    /// Brings what a boot needs into the store.
    pub(crate) fn import(&self, resolved: &Resolved) -> Result<()> {
        self.import_with(resolved, Want::Boot)
    }

    /// The manifest goes in last and then the indexes, so that no one ever sees half an image.
    pub(crate) fn import_with(&self, resolved: &Resolved, want: Want) -> Result<()> {
        let (store, manifest) = (&self.store, &resolved.image.manifest);
        let was_stored = store.has_blob(manifest.digest());
        let held = || manifest.blobs().filter(|blob| store.has_blob(blob)).count();
        let held_before = held();
        self.import_blobs(&resolved.origin, &resolved.lease, manifest, want)?;

        let documents = resolved.indexes.iter().map(|index| index.digest()).chain([manifest.digest()]);
        resolved.lease.hold(documents.clone().cloned())?;
        if let Some(reference) = &resolved.reference {
            documents.clone().try_for_each(|digest| store.add_origin(digest, reference))?;
        }
        // A warm boot should not have to read an index of a thousand images.
        if !was_stored || held() > held_before {
            store.put_manifest(&resolved.lease, manifest)?;
        }
        for index in resolved.indexes.iter().rev().filter(|index| !store.has_blob(index.digest())) {
            store.put_document(&resolved.lease, &Document::Index(index.clone()))?;
        }
        if let Some(reference) = resolved.reference.as_ref().map(ToString::to_string)
            && store.reference(&reference).ok().flatten().as_ref() != Some(resolved.digest())
        {
            store.set_reference(&reference, resolved.digest())?;
        }
        Ok(())
    }

    pub(crate) fn import_blobs(&self, from: &Origin, lease: &store::Lease, image: &Manifest, want: Want) -> Result<()> {
        let boot_blobs = || image.annotated_blobs().map(|(_, digest)| digest).filter(|_| want != Want::Nothing);
        let layers = || image.layers.iter().map(|layer| layer.digest.clone());
        let bring = |digest: &Digest| {
            let brought = self.import_blob(from, lease, image, digest);
            brought.with_context(|| format!("cannot get the {} {digest}", role_of(image, digest)))
        };
        let mut needs_layers = want == Want::Layers || want == Want::Boot && !is_bootable(image);
        from.start(boot_blobs().chain(layers().filter(|_| needs_layers)));
        bring(&image.config.digest)?;
        for digest in boot_blobs() {
            match bring(&digest) {
                Err(error) if is_missing(&error) => needs_layers = true,
                brought => brought?,
            }
        }
        if needs_layers {
            from.start(layers());
            layers().try_for_each(|digest| bring(&digest))?;
        }
        Ok(())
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
        let described = [&image.config].into_iter().chain(&image.layers).find(|it| it.digest == *blob);
        let (stated, actual) = (described.map(|described| described.size), files.size(blob));
        if let Some(staged) = stated.is_none_or(|size| Some(size) == actual).then(|| files.take_staged(blob)).flatten()
        {
            return Ok(staged.commit(lease).map(drop)?);
        }
        let bar = self.progress.bytes(&format!("{} {}", role_of(image, blob), blob.short()), actual);
        Ok(self.store.put_blob(lease, blob, stated, bar.wrap_read(files.open(blob)?))?)
    }
}

impl Origin {
    /// Has downloads of these blobs run side by side, ahead of their use.
    pub(crate) fn start(&self, blobs: impl IntoIterator<Item = Digest>) {
        if let Self::Store(downloads) = self {
            downloads.start(blobs);
        }
    }
}

/// Whether a blob could not be brought because its source does not have it.
pub(crate) fn is_missing(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::NotFound)
}
