//! From an image's layers to a root disk, and to an image that boots.

mod bootable;
mod export;
mod flush;
mod kernel;
mod root_disk;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::{io, thread};

use oci::{BlobSource, Digest, Image};

pub use self::bootable::Bootable;
pub(crate) use self::bootable::as_oci;
pub use self::export::Format;
pub use self::kernel::KernelOptions;
pub(crate) use self::kernel::TreeFiles;
use crate::Images;
use crate::progress::Task;

impl Images {
    /// The same image, with a progress bar that follows the reading of its layers.
    pub(crate) fn with_progress(&self, image: &Image, label: &str) -> Image {
        struct Watched(Arc<dyn BlobSource>, Task);
        impl BlobSource for Watched {
            fn open(&self, digest: &Digest) -> io::Result<Box<dyn io::Read + Send>> {
                Ok(Box::new(self.1.wrap_read(self.0.open(digest)?)))
            }
        }
        let total = image.manifest.layers.iter().fold(0_u64, |total, layer| total.saturating_add(layer.size));
        Image {
            blobs: Arc::new(Watched(image.blobs.clone(), self.progress.bytes(label, Some(total)))),
            ..image.clone()
        }
    }
}

fn threads() -> NonZeroUsize {
    thread::available_parallelism().unwrap_or(NonZeroUsize::MIN)
}

/// The key of the store's record of `what` was made from the image's layers.
///
/// Blob digests are in it beside diff IDs, so that no image is spared a check that another passed.
fn record_key(what: &str, image: &Image) -> String {
    let layers = image.manifest.layers.iter().zip(image.config.diff_ids());
    let layers: Vec<_> = layers.map(|(layer, diff_id)| format!("{}={diff_id}", layer.digest)).collect();
    format!("{what} {}", layers.join(" "))
}

/// The blob recorded under `key`, held by `lease`.
fn recorded(store: &store::Store, lease: &store::Lease, key: &str) -> anyhow::Result<Option<Digest>> {
    let Some(digest) = store.derived(key)? else { return Ok(None) };
    lease.hold([digest.clone()])?;
    Ok(store.has_blob(&digest).then_some(digest))
}
