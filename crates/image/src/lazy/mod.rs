//! Root disks that are served, not opened: streamed from their registry, or stored in the chunked form.

mod boot;
mod chunked;
mod fill;
mod form;
mod open;
mod origin;
mod profile;
mod pull;

use std::time::Duration;

use anyhow::{Context, Result};
use oci::Manifest;
use serde::{Deserialize, Serialize};

pub use self::form::annotated;
pub(crate) use self::form::{Form, blobs_to_boot};
pub use self::open::Opened;
pub use self::profile::Profiled;
use crate::Images;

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

    pub(crate) fn disk_options(&self) -> Result<disk::Options> {
        Ok(disk::Options { cache: self.chunk_cache()?, read_timeout: self.lazy_read_timeout() })
    }

    fn lazy_read_timeout(&self) -> Duration {
        self.config.lazy_read_timeout.map_or(DEFAULT_READ_TIMEOUT, |timeout| timeout.0)
    }
}
