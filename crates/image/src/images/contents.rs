//! The manifests under a name, each with the place that its blobs come from.

use anyhow::{Context, Result, bail, ensure};
use oci::{Descriptor, Digest, Document, Index, Manifest};
use store::Lease;

use crate::Images;
use crate::source::resolve::{MAX_INDEX_DEPTH, listed_as};
use crate::source::{Downloads, Origin, Resolved};

/// Far more platforms and attestations than any real index has.
const MAX_MANIFESTS: usize = 1024;

/// A manifest, or an index with all that is under it.
#[derive(Default)]
pub(super) struct Contents {
    pub manifests: Vec<(Manifest, Origin)>,
    /// Each after those that it lists.
    pub indexes: Vec<Index>,
    /// What an index lists and no source has.
    pub absent: Vec<Descriptor>,
}

/// Whether the platforms that the store lacks are sought in the registry.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    Local,
    Registry,
}

impl Resolved {
    /// What the name stood for: the outermost index, else the manifest.
    pub(super) fn document(&self) -> Document {
        self.indexes.first().cloned().map_or_else(|| Document::Manifest(self.image.manifest.clone()), Document::Index)
    }
}

impl Contents {
    pub fn has(&self, digest: &Digest) -> bool {
        self.manifests.iter().any(|(manifest, _)| manifest.digest() == digest)
            || self.indexes.iter().any(|index| index.digest() == digest)
    }
}

impl Images {
    pub(super) fn contents(&self, resolved: &Resolved, reach: Reach) -> Result<Contents> {
        let mut contents = Contents::default();
        // One that was only just found in a registry is in no store yet.
        contents.manifests.push((resolved.image.manifest.clone(), resolved.origin.clone()));
        self.gather(resolved.document(), &resolved.origin, &resolved.lease, reach, 0, &mut contents)?;
        Ok(contents)
    }

    pub(super) fn gather(
        &self,
        document: Document,
        from: &Origin,
        lease: &Lease,
        reach: Reach,
        depth: usize,
        contents: &mut Contents,
    ) -> Result<()> {
        let index = match document {
            _ if contents.has(document.digest()) => return Ok(()),
            Document::Index(index) => index,
            Document::Manifest(manifest) => {
                lease.hold_image(&manifest)?;
                let origin = match from {
                    Origin::Store(parent) => {
                        Origin::Store(Downloads::new(self, &manifest, Some(parent.origins().to_vec()), lease))
                    }
                    files => files.clone(),
                };
                contents.manifests.push((manifest, origin));
                return Ok(());
            }
        };
        ensure!(depth < MAX_INDEX_DEPTH, "its indexes nest deeper than the limit of {MAX_INDEX_DEPTH}");
        lease.hold([index.digest().clone()])?;
        for entry in &index.manifests {
            if contents.has(&entry.digest) {
                continue;
            }
            let count = contents.manifests.len() + contents.indexes.len() + contents.absent.len();
            ensure!(count < MAX_MANIFESTS, "its index lists more than the limit of {MAX_MANIFESTS} manifests");
            match self.listed(entry, from, reach).with_context(|| format!("cannot read {}", describe(entry)))? {
                Some(child) => self.gather(listed_as(entry, child)?, from, lease, reach, depth + 1, contents)?,
                None => contents.absent.push(entry.clone()),
            }
        }
        contents.indexes.push(index);
        Ok(())
    }

    fn listed(&self, entry: &Descriptor, from: &Origin, reach: Reach) -> Result<Option<Document>> {
        let origins = match from {
            _ if !entry.may_be_document() => return Ok(None),
            Origin::Files(files) => return files.size(&entry.digest).map(|_| files.document(entry)).transpose(),
            Origin::Store(_) if self.store.has_blob(&entry.digest) => {
                return Ok(Some(self.store.document(&entry.digest)?));
            }
            Origin::Store(_) if reach == Reach::Local => return Ok(None),
            Origin::Store(downloads) => downloads.origins(),
        };
        let mut failure = None;
        for origin in origins {
            match self.runtime().block_on(self.client().repository(origin).manifest(&entry.digest.to_string())) {
                Ok(document) => return Ok(Some(document)),
                Err(error) if error.is_not_found() => {}
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            Some(error) => bail!(error),
            None => Ok(None),
        }
    }
}

/// An entry of an index, by its platform if it has one.
pub(super) fn describe(entry: &Descriptor) -> String {
    match &entry.platform {
        Some(platform) => format!("{platform} ({})", entry.digest.short()),
        None => format!("manifest {}", entry.digest.short()),
    }
}

/// Says how to get a layer that a boot-only pull left out.
pub(super) fn explain_missing_layer(error: anyhow::Error, manifest: &Manifest, blob: &Digest) -> anyhow::Error {
    match super::role_of(manifest, blob) {
        "layer" if super::import::is_missing(&error) && super::is_bootable(manifest) => {
            error.context("the image is here without its layers; get them with `subfloor image pull REF --with-layers`")
        }
        _ => error,
    }
}
