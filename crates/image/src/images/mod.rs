//! What the `image` commands do.

mod contents;
mod import;
mod inspect;
mod list;
mod load;
mod names;
mod parallel;
mod prune;
mod pull;
mod push;
mod save;
mod verify;

use chrono::{DateTime, Utc};
use oci::{Descriptor, Digest, Manifest, annotation};

pub use self::import::{Want, is_missing};
pub use self::inspect::{Details, Step};
pub use self::list::{Content, Summary};
pub use self::pull::{PullOptions, Pulled};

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

/// The size that the manifest states for its config or a layer. It states none for a boot blob.
pub(crate) fn stated_size(manifest: &Manifest, blob: &Digest) -> Option<u64> {
    let is_it = |described: &&Descriptor| described.digest == *blob;
    [&manifest.config].into_iter().chain(&manifest.layers).find(is_it).map(|described| described.size)
}

/// A time from an image's config. Builders that want no date write the year 1 or 1970.
fn parse_time(text: Option<&str>) -> Option<DateTime<Utc>> {
    Some(DateTime::parse_from_rfc3339(text?).ok()?.to_utc()).filter(|time| time.timestamp() > 0)
}
