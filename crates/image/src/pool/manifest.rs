//! How the store keeps an image that came from a pool.
//!
//! An instance pins a manifest, and prune keeps the blobs that its annotations name, so a pooled image has one too.
//! Where its disk is comes only from the store's record, which no image from elsewhere can bring along.

use anyhow::Result;
use oci::{Digest, Manifest};
use pool::Stack;

use crate::images::Content;
use crate::{Images, Kind};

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

/// The pooled layers of an image. Nothing for an image of any other kind.
pub(crate) fn stack_of(images: &Images, manifest: &Manifest) -> Result<Option<Stack>> {
    let Some(blob) = stack_blob_of(images, manifest)? else { return Ok(None) };
    Ok(Some(Stack::parse(&images.read_small_blob(&blob, "list of layers")?)?))
}

/// Refuses an image that only claims to be pooled, since it could have this host use its keys on any URL.
pub(crate) fn stack_blob_of(images: &Images, manifest: &Manifest) -> Result<Option<Digest>> {
    if !is_pooled(manifest) {
        return Ok(None);
    }
    if let Some(stack) = images.store.pool_stack(manifest.digest())? {
        return Ok(Some(stack));
    }
    // Release 0.1.0 recorded only that it had written the manifest itself.
    if images.store.derived(&format!("pooled {}", manifest.digest()))?.is_some() {
        return Ok(manifest.annotated_blob(STACK_ANNOTATION)?);
    }
    Err(Kind::Unauthorized.error("the image points into a pool, but came from elsewhere; name it as pool:URL#NAME"))
}

impl Images {
    pub(crate) fn content_of_pooled(&self, manifest: &Manifest) -> Content {
        let absent = || manifest.annotated_blobs().filter(|(_, blob)| !self.store.has_blob(blob));
        match (absent().any(|(key, _)| !is_pooled_layer(key)), absent().next()) {
            (true, _) => Content::Damaged,
            (false, Some(_)) => Content::Lazy,
            (false, None) => Content::BootOnly,
        }
    }
}
