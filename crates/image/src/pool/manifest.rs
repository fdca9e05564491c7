//! The annotations by which a manifest in the store stands for a pooled image.

use anyhow::{Result, ensure};
use oci::{Digest, Manifest};

use crate::Images;
use crate::images::Content;

pub(super) const PREFIX: &str = "io.subfloor.pool.";
/// Names the [`pool::Stack`], in place of an EROFS.
pub(super) const STACK_ANNOTATION: &str = "io.subfloor.pool.stack.digest";
/// With a partition's number before it, names a blob that is in the store only once an instance has filled it.
pub(super) const LAYER_SUFFIX: &str = ".ext4.digest";

pub fn is_pooled(manifest: &Manifest) -> bool {
    manifest.annotated_blobs().any(|(key, _)| key == STACK_ANNOTATION)
}

fn is_pooled_layer(key: &str) -> bool {
    key.starts_with(PREFIX) && key.ends_with(LAYER_SUFFIX)
}

/// One for each partition, in no order. Any other image has none.
pub fn pooled_layers(manifest: &Manifest) -> impl Iterator<Item = Digest> {
    manifest.annotated_blobs().filter(|(key, _)| is_pooled(manifest) && is_pooled_layer(key)).map(|(_, blob)| blob)
}

pub fn partitions(manifest: &Manifest) -> u8 {
    pooled_layers(manifest).count().try_into().unwrap_or(u8::MAX)
}

impl Images {
    /// Records that this host made `manifest`, which is in the store, from a pool that the user named.
    pub(super) fn vouch_for(&self, manifest: &Manifest) -> Result<()> {
        Ok(self.store.set_derived(&format!("pooled {}", manifest.digest()), manifest.digest())?)
    }

    /// An image from a registry could carry the same annotations, and so use this host's keys on a URL of its choice.
    pub(super) fn require_vouched(&self, manifest: &Manifest) -> Result<()> {
        ensure!(
            self.store.derived(&format!("pooled {}", manifest.digest()))?.is_some(),
            "the image points into a pool, but came from elsewhere; name it as pool:URL#NAME"
        );
        Ok(())
    }

    pub(crate) fn content_of_pooled(&self, manifest: &Manifest) -> Content {
        let absent = || manifest.annotated_blobs().filter(|(_, blob)| !self.store.has_blob(blob));
        match (absent().any(|(key, _)| !is_pooled_layer(key)), absent().next()) {
            (true, _) => Content::Damaged,
            (false, Some(_)) => Content::Lazy,
            (false, None) => Content::BootOnly,
        }
    }
}
