//! Opening an image in the store, a registry, a layout or an archive. Only a config is copied.

use std::sync::Arc;

use anyhow::Result;
use oci::{BlobSource, Descriptor, Digest, Document, Image, Index, Manifest, Platform, Reference};
use remote::Repository;
use store::Lease;

use super::descend::descend;
use super::downloads::Downloads;
use super::files::Files;
use super::resolved::{Resolved, Supplier};
use crate::Images;

/// An image of the store, by the digest of its manifest or of an index.
pub(crate) fn open_stored(images: &Images, digest: &Digest, platform: Option<&Platform>) -> Result<Resolved> {
    let (store, lease) = (&images.store, images.store.lease());
    lease.hold([digest.clone()])?;
    let is_held = |entry: &Descriptor| store.has_blob(&entry.digest);
    let (manifest, indexes) =
        descend(store.document(digest)?, platform, is_held, |entry| Ok(store.document(&entry.digest)?))?;
    open_with_origins(images, manifest, indexes, None, lease)
}

/// Asks the registry, whatever the store holds and `pull_policy` says.
pub(crate) fn open_remote(images: &Images, reference: &Reference, platform: Option<&Platform>) -> Result<Resolved> {
    let (repository, lease) = (images.client().repository(reference), images.store.lease());
    let fetch = |target: String| Ok(images.runtime().block_on(repository.manifest(&target))?);
    let held_or_fetched = |digest: &Digest| match images.store.try_document(digest)? {
        Some(document) => Ok(document),
        None => fetch(digest.to_string()),
    };
    let top = match held_if_current(images, &repository, reference, &lease)? {
        Some(held) => held,
        None => fetch(reference.target())?,
    };
    let platform = platform.cloned().unwrap_or_else(Platform::host);
    let (manifest, indexes) = descend(top, Some(&platform), |_| true, |entry| held_or_fetched(&entry.digest))?;
    let resolved = open_with_origins(images, manifest, indexes, Some(vec![reference.clone()]), lease)?;
    Ok(Resolved { reference: Some(reference.clone()), ..resolved })
}

/// The store's copy of what `reference` names at its registry now. This spares a GET, which may cost quota.
fn held_if_current(
    images: &Images,
    repository: &Repository,
    reference: &Reference,
    lease: &Lease,
) -> Result<Option<Document>> {
    // A HEAD proves nothing, so a registry may pick only among images that came from this very repository.
    let is_same_repository =
        |text: &str| text.parse().is_ok_and(|known: Reference| known.with_tag("") == reference.with_tag(""));
    let mut candidates = match &reference.digest {
        Some(pinned) => vec![pinned.clone()],
        None => {
            let known = images.store.references()?.into_iter();
            known.filter_map(|(text, digest)| is_same_repository(&text).then_some(digest)).collect()
        }
    };
    candidates.retain(|digest| images.store.has_blob(digest));
    if candidates.is_empty() {
        return Ok(None);
    }
    let current = images.runtime().block_on(repository.manifest_digest(&reference.target()))?;
    let Some(digest) = current.filter(|digest| candidates.contains(digest)) else { return Ok(None) };
    lease.hold([digest.clone()])?;
    Ok(images.store.try_document(&digest)?)
}

fn open_with_origins(
    images: &Images,
    manifest: Manifest,
    indexes: Vec<Index>,
    origins: Option<Vec<Reference>>,
    lease: Lease,
) -> Result<Resolved> {
    lease.hold_image(&manifest)?;
    let downloads = Downloads::new(images, &manifest, origins, &lease);
    let image = Image::open(manifest, Arc::new(downloads.clone()))?;
    Ok(Resolved { image, indexes, supplier: Supplier::Store(downloads), reference: None, lease })
}

pub(super) fn open_files(
    images: &Images,
    files: &Arc<Files>,
    top: Document,
    platform: Option<&Platform>,
) -> Result<Resolved> {
    let is_held = |entry: &Descriptor| files.size(&entry.digest).is_some();
    let (manifest, indexes) = descend(top, platform, is_held, |entry| files.document(entry))?;
    let image = Image::open(manifest, files.clone() as Arc<dyn BlobSource>)?;
    let lease = images.store.lease();
    lease.hold_image(&image.manifest)?;
    Ok(Resolved { image, indexes, supplier: Supplier::Files(files.clone()), reference: None, lease })
}
