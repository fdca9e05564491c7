//! The two forms of a root disk, the files of a warm image, and the annotations that name their blobs.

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
    /// For a blob of zstd frames: the key of where the last one ends.
    pub chunks_end: Option<&'static str>,
}

/// How all the keys of a warm image begin.
pub(crate) const WARM_PREFIX: &str = "io.subfloor.warm.";
/// Describes the saved guest of a warm image.
pub(crate) const WARM: &str = "io.subfloor.warm.digest";

macro_rules! warm_form {
    ($name:literal) => {
        Form {
            blob: concat!("io.subfloor.warm.", $name, ".digest"),
            index: concat!("io.subfloor.warm.", $name, ".index.digest"),
            boot_set: concat!("io.subfloor.warm.", $name, ".boot-set.digest"),
            boot_pack: concat!("io.subfloor.warm.", $name, ".boot-pack.digest"),
            chunks_end: Some(concat!("io.subfloor.warm.", $name, ".index.offset")),
        }
    };
}

impl Form {
    /// The ordinary EROFS, with LZ4 inside.
    pub const EROFS: Self = Self {
        blob: annotation::EROFS,
        index: "io.subfloor.rootfs.erofs.index.digest",
        boot_set: "io.subfloor.rootfs.erofs.boot-set.digest",
        boot_pack: "io.subfloor.rootfs.erofs.boot-pack.digest",
        chunks_end: None,
    };

    /// An uncompressed EROFS, in zstd frames that are cut at file boundaries.
    pub const CHUNKED: Self = Self {
        blob: "io.subfloor.rootfs.chunked.digest",
        index: "io.subfloor.rootfs.chunked.index.digest",
        boot_set: "io.subfloor.rootfs.chunked.boot-set.digest",
        boot_pack: "io.subfloor.rootfs.chunked.boot-pack.digest",
        chunks_end: Some(CHUNKS_END),
    };

    /// The files of a warm image's saved guest.
    pub const MEMORY: Self = warm_form!("memory");
    pub const STATE: Self = warm_form!("state");
    pub const UPPER: Self = warm_form!("upper");

    /// This form of the root disk, with the boot set of a guest that is resumed on it.
    pub fn for_warm_guest(self) -> Self {
        let Self { boot_set, boot_pack, .. } = warm_form!("rootfs");
        Self { boot_set, boot_pack, ..self }
    }

    /// The forms that the image has, the better first, each with its blob.
    pub fn all_of(manifest: &Manifest) -> impl Iterator<Item = (Self, Digest)> {
        [Self::CHUNKED, Self::EROFS].into_iter().filter_map(|form| Some((form, annotated(manifest, form.blob)?)))
    }

    /// What [`disk::Index::parse`] needs beside the index.
    pub(crate) fn chunks_end(self, manifest: &Manifest) -> Result<u64> {
        let Some(key) = self.chunks_end else { return Ok(0) };
        let version = manifest.annotations.get(CHUNKED_VERSION).map_or("1", String::as_str);
        ensure!(
            version == "1",
            Kind::Unsupported.error(format!("the image's chunked form has version {version:.20}; upgrade Subfloor"))
        );
        let offset = manifest.annotations.get(key).and_then(|offset| offset.parse().ok());
        offset.with_context(|| format!("the image's annotation {key} is missing or no number"))
    }
}

/// The annotated blobs that a whole pull fetches. One form of the root disk is enough, and packs are only for streaming.
pub(crate) fn blobs_to_boot(manifest: &Manifest) -> impl Iterator<Item = Digest> {
    let [erofs, chunked] = [Form::EROFS, Form::CHUNKED];
    let is_chunked = annotated(manifest, chunked.blob).is_some();
    let is_needless = move |key: &str| {
        key.ends_with(".boot-pack.digest") || is_chunked && [erofs.blob, erofs.index, erofs.boot_set].contains(&key)
    };
    manifest.annotated_blobs().filter(move |(key, _)| !is_needless(key)).map(|(_, digest)| digest)
}

/// Those without which it does not boot.
pub(crate) fn essential_blobs(manifest: &Manifest) -> impl Iterator<Item = Digest> {
    blobs_to_boot(manifest).filter(|blob| !is_optional(manifest, blob))
}

/// Whether a guest boots without `blob`, which the layers cannot give again: its kernel's modules, or a saved guest.
pub(crate) fn is_optional(manifest: &Manifest, blob: &Digest) -> bool {
    let is_optional =
        |key: &str| key.starts_with(WARM_PREFIX) || [annotation::MODULES, annotation::MODULES_INDEX].contains(&key);
    manifest.annotated_blobs().any(|(key, digest)| digest == *blob && is_optional(key))
}
