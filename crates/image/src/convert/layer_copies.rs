//! Copies the layers of a layout or an archive toward the store as a conversion reads them, to spare a second reading.
//!
//! It is only a short cut. A layer that it misses, for whatever reason, is left to the import.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use oci::{BlobSource, Digest, Image};
use store::{Lease, NewBlob};

use crate::Images;
use crate::source::archive::{MAX_STAGED, STAGED_SIZE};
use crate::source::resolved::{Resolved, Supplier};

type Copies = Mutex<HashMap<Digest, NewBlob>>;

/// Dropped before its commit, it leaves nothing.
pub(super) struct LayerCopies(Arc<Copies>);

impl LayerCopies {
    /// Also gives the image whose reading fills them.
    pub fn start(images: &Images, resolved: &Resolved) -> (Self, Image) {
        let is_wanted = |digest| match &resolved.supplier {
            Supplier::Files(files) => !images.store.has_blob(digest) && !files.is_staged(digest),
            Supplier::Store(_) => false,
        };
        let layers = resolved.image.manifest.layers.iter();
        let wanted = layers.filter(|layer| layer.size >= STAGED_SIZE && is_wanted(&layer.digest)).take(MAX_STAGED);
        let copies = wanted.filter_map(|layer| Some((layer.digest.clone(), images.store.new_blob().ok()?)));
        let copies = Arc::new(Mutex::new(copies.collect()));
        let blobs = Arc::new(Source { blobs: resolved.image.blobs.clone(), copies: Arc::clone(&copies) });
        (Self(copies), Image { blobs, ..resolved.image.clone() })
    }

    pub fn commit(self, lease: &Lease) -> Result<()> {
        for (digest, copy) in lock(&self.0).drain() {
            if copy.digest() == Some(digest) {
                copy.commit(lease)?;
            }
        }
        Ok(())
    }
}

impl Drop for LayerCopies {
    /// A reading thread may outlast a failed conversion, and must not keep the files.
    fn drop(&mut self) {
        lock(&self.0).clear();
    }
}

fn lock(copies: &Copies) -> MutexGuard<'_, HashMap<Digest, NewBlob>> {
    copies.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Source {
    blobs: Arc<dyn BlobSource>,
    copies: Arc<Copies>,
}

impl BlobSource for Source {
    fn open(&self, digest: &Digest) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(Copying { blob: self.blobs.open(digest)?, digest: digest.clone(), copies: self.copies.clone() }))
    }
}

struct Copying {
    blob: Box<dyn Read + Send>,
    digest: Digest,
    copies: Arc<Copies>,
}

impl Read for Copying {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.blob.read(buffer)?;
        let mut copies = lock(&self.copies);
        if copies.get_mut(&self.digest).is_some_and(|copy| copy.write_all(&buffer[..count]).is_err()) {
            copies.remove(&self.digest);
        }
        Ok(count)
    }
}
