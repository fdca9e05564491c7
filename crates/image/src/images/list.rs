//! `image ls`.

use std::collections::{BTreeMap, HashSet};
use std::fmt;

use anyhow::Result;
use chrono::{DateTime, Utc};
use oci::{Digest, Image, Manifest, annotation};
use serde::Serialize;
use store::{Pin, PinKind, Walk};

use super::{is_bootable, parse_time};
use crate::Images;
use crate::pool::is_pooled;
use crate::source::resolve::descend;

/// One manifest or index, under all its names.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub digest: Digest,
    pub tags: Vec<String>,
    pub references: Vec<String>,
    pub platform: Option<String>,
    pub created_at: Option<DateTime<Utc>>,
    /// Of its blobs that are in the store, with what it was converted to. Images may share some.
    pub size_bytes: u64,
    pub bootable: bool,
    pub content: Content,
    pub instances: Vec<String>,
    pub snapshots: Vec<String>,
    /// Whether `image prune` would remove it.
    pub dangling: bool,
}

/// How much of an image the store holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    /// Its layers, from which any boot blob can be rebuilt.
    Full,
    /// Its root disk, and not its layers.
    BootOnly,
    /// Neither: its disk is read from its registry or its pool.
    Lazy,
    /// Too little to boot.
    Damaged,
    /// It was named by its layout, archive or registry, and is not in the store.
    Elsewhere,
}

impl Content {
    pub fn is_local(self) -> bool {
        matches!(self, Self::Full | Self::BootOnly)
    }
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full => "full",
            Self::BootOnly => "boot-only",
            Self::Lazy => "lazy",
            Self::Damaged => "damaged",
            Self::Elsewhere => "elsewhere",
        })
    }
}

/// Everything that names or pins an image.
pub(super) struct Names {
    /// The tags and the references of each digest.
    pub named: BTreeMap<Digest, (Vec<String>, Vec<String>)>,
    pub pins: Vec<Pin>,
    configured: HashSet<Digest>,
}

impl Images {
    /// Named images by name, then the rest. A platform of an index, a conversion or a companion is part of its image.
    pub fn list_images(&self) -> Result<Vec<Summary>> {
        let (names, mut walk) = (self.names()?, self.store.walk());
        let (mut summaries, mut parts) = (Vec::new(), HashSet::new());
        for digest in names.named.keys() {
            let blobs = walk.blobs_of(digest).unwrap_or_default();
            summaries.push(self.summarize(digest, &blobs, &names));
            parts.extend(blobs);
        }
        let mut unnamed = self.unnamed(&parts, &mut walk)?;
        let inner = unnamed.iter().flat_map(|(digest, blobs)| blobs.iter().filter(move |blob| *blob != digest));
        let inner: HashSet<Digest> = inner.cloned().collect();
        unnamed.retain(|(digest, _)| !inner.contains(digest));
        summaries.extend(unnamed.iter().map(|(digest, blobs)| self.summarize(digest, blobs, &names)));
        summaries.sort_by_cached_key(|image| (image.tags.is_empty(), image.tags.first().cloned(), image.dangling));
        Ok(summaries)
    }

    /// The manifests and indexes that are not among `parts`, each with its blobs.
    fn unnamed(&self, parts: &HashSet<Digest>, walk: &mut Walk) -> Result<Vec<(Digest, HashSet<Digest>)>> {
        let mut found = Vec::new();
        for digest in self.store.digests()?.into_iter().filter(|digest| !parts.contains(digest)) {
            if self.store.try_document(&digest)?.is_some_and(|document| document.subject().is_none()) {
                let blobs = walk.blobs_of(&digest).unwrap_or_default();
                found.push((digest, blobs));
            }
        }
        Ok(found)
    }

    /// What cannot be read gets a warning, since a listing is how one finds what to mend.
    pub(super) fn names(&self) -> Result<Names> {
        let warn = |error: store::Error| tracing::warn!("{:#}", anyhow::Error::from(error));
        let mut named = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
        for name in self.store.tag_names()? {
            if let Ok(Some(tag)) = self.store.tag(&name).map_err(warn) {
                named.entry(tag.digest).or_default().0.push(name);
            }
        }
        for (reference, digest) in self.store.references()? {
            if self.store.has_blob(&digest) {
                named.entry(digest).or_default().1.push(reference);
            }
        }
        let configured = self.config.images().filter_map(|(_, image)| self.find_configured(image).ok()?).collect();
        Ok(Names { named, pins: self.store.pins().map_err(warn).unwrap_or_default(), configured })
    }

    /// `blobs` is all that `digest` reaches.
    pub(super) fn summarize(&self, digest: &Digest, blobs: &HashSet<Digest>, names: &Names) -> Summary {
        let (tags, references) = names.named.get(digest).cloned().unwrap_or_default();
        let pins = || names.pins.iter().filter(|pin| blobs.contains(&pin.digest) || pin.digest == *digest);
        let users = |is_snapshot: bool| {
            let pins = pins().filter(|pin| (pin.kind == PinKind::Snapshot) == is_snapshot);
            pins.map(|pin| pin.name.clone()).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
        };
        let image = self.stored_image(digest).ok();
        Summary {
            digest: digest.clone(),
            platform: image.as_ref().map(|image| image.config.platform.to_string()),
            created_at: image.as_ref().and_then(|image| parse_time(image.config.created.as_deref())),
            size_bytes: blobs.iter().filter_map(|blob| self.store.blob_size(blob)).sum(),
            bootable: image.as_ref().is_some_and(|image| is_bootable(&image.manifest)),
            content: image.map_or(Content::Damaged, |image| self.content_of(&image.manifest)),
            instances: users(false),
            snapshots: users(true),
            dangling: tags.is_empty() && pins().next().is_none() && !names.configured.contains(digest),
            tags,
            references,
        }
    }

    /// This host's platform, else any that is held. It takes no lease and asks no registry.
    fn stored_image(&self, digest: &Digest) -> Result<Image> {
        let (store, top) = (&self.store, self.store.document(digest)?);
        let is_held = |entry: &oci::Descriptor| store.has_blob(&entry.digest);
        let (manifest, _) = descend(top, None, is_held, |entry| Ok(store.document(&entry.digest)?))?;
        Ok(Image::open(manifest, std::sync::Arc::new(store.clone()))?)
    }

    pub(super) fn content_of(&self, manifest: &Manifest) -> Content {
        let is_held =
            |key| manifest.annotated_blob(key).is_ok_and(|blob| blob.is_none_or(|it| self.store.has_blob(&it)));
        let is_held_disk = is_bootable(manifest) && !self.is_streamed(manifest);
        if manifest.layers.iter().all(|layer| self.store.has_blob(&layer.digest)) {
            Content::Full
        } else if is_pooled(manifest) {
            self.content_of_pooled(manifest)
        } else if is_held_disk && is_held(annotation::KERNEL) && is_held(annotation::INITRD) {
            Content::BootOnly
        } else if !is_held_disk
            && is_bootable(manifest)
            && self.store.origins(manifest.digest()).is_ok_and(|origins| !origins.is_empty())
        {
            Content::Lazy
        } else {
            Content::Damaged
        }
    }
}
