//! The two forms of a root disk, and the annotations that name their blobs.

use anyhow::{Context, Result, ensure};
use oci::{Digest, Manifest, annotation};

use super::blobs::annotated;
use crate::Kind;

/// Where the last chunk of the chunked form ends, and its index begins.
pub(crate) const CHUNKS_END: &str = "io.subfloor.rootfs.chunked.index.offset";
pub(crate) const CHUNKED_VERSION: &str = "io.subfloor.rootfs.chunked.version";

/// The keys of one form's blobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Form {
    pub blob: &'static str,
    pub index: &'static str,
    pub boot_set: &'static str,
    pub boot_pack: &'static str,
}

impl Form {
    /// The ordinary EROFS, with LZ4 inside.
    pub const EROFS: Self = Self {
        blob: annotation::EROFS,
        index: "io.subfloor.rootfs.erofs.index.digest",
        boot_set: "io.subfloor.rootfs.erofs.boot-set.digest",
        boot_pack: "io.subfloor.rootfs.erofs.boot-pack.digest",
    };

    /// An uncompressed EROFS, in zstd frames that are cut at file boundaries.
    pub const CHUNKED: Self = Self {
        blob: "io.subfloor.rootfs.chunked.digest",
        index: "io.subfloor.rootfs.chunked.index.digest",
        boot_set: "io.subfloor.rootfs.chunked.boot-set.digest",
        boot_pack: "io.subfloor.rootfs.chunked.boot-pack.digest",
    };

    /// The forms that the image has, the better first, each with its blob.
    pub fn all_of(manifest: &Manifest) -> impl Iterator<Item = (Self, Digest)> {
        [Self::CHUNKED, Self::EROFS].into_iter().filter_map(|form| Some((form, annotated(manifest, form.blob)?)))
    }

    /// What [`disk::Index::parse`] needs beside the index.
    pub(crate) fn chunks_end(self, manifest: &Manifest) -> Result<u64> {
        if self != Self::CHUNKED {
            return Ok(0);
        }
        let version = manifest.annotations.get(CHUNKED_VERSION).map_or("1", String::as_str);
        ensure!(
            version == "1",
            Kind::Unsupported.error(format!("the image's chunked form has version {version:.20}; upgrade Subfloor"))
        );
        let offset = manifest.annotations.get(CHUNKS_END).and_then(|offset| offset.parse().ok());
        offset.with_context(|| format!("the image's annotation {CHUNKS_END} is missing or no number"))
    }
}

/// The annotated blobs that a whole pull fetches. One form of the root disk is enough, and packs are only for streaming.
pub(crate) fn blobs_to_boot(manifest: &Manifest) -> impl Iterator<Item = Digest> {
    let [erofs, chunked] = [Form::EROFS, Form::CHUNKED];
    let is_chunked = annotated(manifest, chunked.blob).is_some();
    let is_needless = move |key: &str| {
        [erofs.boot_pack, chunked.boot_pack].contains(&key)
            || is_chunked && [erofs.blob, erofs.index, erofs.boot_set].contains(&key)
    };
    manifest.annotated_blobs().filter(move |(key, _)| !is_needless(key)).map(|(_, digest)| digest)
}

/// Those without which it does not boot. A guest can do without its kernel's modules, or stream them.
pub(crate) fn essential_blobs(manifest: &Manifest) -> impl Iterator<Item = Digest> {
    let modules = [annotation::MODULES, annotation::MODULES_INDEX].map(|key| annotated(manifest, key));
    blobs_to_boot(manifest).filter(move |blob| !modules.iter().flatten().any(|other| other == blob))
}
