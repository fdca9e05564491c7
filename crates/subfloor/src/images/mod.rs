//! What the `image` commands do.

mod import;

use oci::{Digest, Manifest, annotation};

pub(crate) use self::import::Want;

/// Whether the manifest names a ready root disk. Such an image boots without its layers.
pub(crate) fn is_bootable(manifest: &Manifest) -> bool {
    manifest.annotated_blobs().any(|(key, _)| key == annotation::EROFS)
}

/// What a blob is to its image, in a word: `config`, `layer`, `kernel`, `initrd`, `erofs` and so on.
pub(crate) fn role_of<'a>(manifest: &'a Manifest, blob: &Digest) -> &'a str {
    match manifest.annotated_blobs().find(|(_, digest)| digest == blob) {
        Some((key, _)) => key.rsplit('.').nth(1).unwrap_or(key),
        None if manifest.config.digest == *blob => "config",
        None => "layer",
    }
}
