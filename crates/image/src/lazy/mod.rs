//! Root disks that are served, not opened: streamed from their registry, or stored in the chunked form.

mod boot;
mod chunked;
mod fill;
mod form;
mod origin;
mod pull;

use std::time::Duration;

use anyhow::{Context, Result};
use disk::Index;
use oci::{Digest, Manifest, Reference};
use serde::{Deserialize, Serialize};

pub(crate) use self::boot::with_blobs;
pub use self::form::annotated;
pub(crate) use self::form::{Form, blobs_to_boot};
use crate::Images;
use crate::config::PullPolicy;
use crate::pool::pooled_layers;

const DEFAULT_CACHE_SIZE: u64 = 20 << 30;
/// An I/O error on its root disk is the end of most guests, so a read sits out a registry's restart.
const DEFAULT_READ_TIMEOUT: Duration = Duration::from_mins(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LazyOptions {
    /// Leave the root disk in its registry, and fetch only what is read.
    pub lazy: bool,
    /// Stream even a disk that has no chunk index, whose digest can be checked only once all of it has come.
    pub allow_unverified: bool,
}

/// Whether a root disk is downloaded before it is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PullMode {
    Whole,
    Lazy,
}

impl Images {
    /// Whether the store has the image's root disk in no form.
    pub fn is_streamed(&self, manifest: &Manifest) -> bool {
        !Form::all_of(manifest).any(|(_, blob)| self.store.has_blob(&blob))
    }

    pub fn chunk_cache(&self) -> Result<disk::Cache> {
        let limit = self.config.chunk_cache_size.map_or(DEFAULT_CACHE_SIZE, |size| size.0);
        Ok(disk::Cache::open(&self.store.root().join("cache"), limit)?)
    }

    /// Empties the cache, but for what instances have filled of their disks. Returns the bytes freed.
    pub fn prune_chunk_cache(&self, dry_run: bool) -> Result<u64> {
        let pinned = self.store.pins()?.into_iter().filter_map(|pin| self.store.manifest(&pin.digest).ok());
        let keep: Vec<_> = pinned.flat_map(|manifest| self.streamed_blobs(&manifest)).collect();
        self.chunk_cache()?.prune(&keep, dry_run).context("cannot prune the chunk cache")
    }

    /// The blobs whose copies an instance of the image may be filling.
    fn streamed_blobs(&self, manifest: &Manifest) -> Vec<Digest> {
        let blobs = Form::all_of(manifest).map(|(_, blob)| blob).chain(pooled_layers(manifest));
        blobs.filter(|blob| !self.store.has_blob(blob)).collect()
    }

    /// Checked at every use, since all the trust in a disk's chunks passes through its index.
    pub(crate) fn read_small_blob(&self, digest: &Digest, what: &'static str) -> Result<Vec<u8>> {
        let size = self.store.blob_size(digest).with_context(|| format!("the {what} {digest} is not in the store"))?;
        let blob = oci::Descriptor::new("", digest.clone(), size);
        oci::BlobSource::read(&self.store, &blob, what, Index::MAX_BYTES)
            .with_context(|| format!("cannot use the {what}; `subfloor image verify` checks the store"))
    }

    /// The repositories that an image of the store may be fetched from, the likeliest first.
    pub(crate) fn repositories_of(&self, image: &Digest) -> Vec<Reference> {
        if self.config.pull_policy == Some(PullPolicy::Never) {
            return Vec::new();
        }
        self.store.origins(image).unwrap_or_else(|error| {
            tracing::warn!("cannot tell where the image came from: {:#}", anyhow::Error::from(error));
            Vec::new()
        })
    }

    pub(crate) fn disk_options(&self) -> Result<disk::Options> {
        Ok(disk::Options { cache: self.chunk_cache()?, read_timeout: self.lazy_read_timeout() })
    }

    fn lazy_read_timeout(&self) -> Duration {
        self.config.lazy_read_timeout.map_or(DEFAULT_READ_TIMEOUT, |timeout| timeout.0)
    }
}
