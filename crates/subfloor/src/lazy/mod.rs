//! Root disks that are served, not opened: streamed from their registry, or stored in the chunked form.

mod api;
mod boot;
mod chunked;
mod fill;
mod form;
mod front;
mod open;
mod origin;
mod profile;
mod pull;
mod server;
mod supervisor;

use std::time::Duration;

use anyhow::{Context, Result};
use oci::Manifest;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use self::api::Disk;
pub(crate) use self::form::{Form, blobs_to_boot};
pub(crate) use self::front::Front;
pub(crate) use self::profile::Profiled;
pub(crate) use self::server::{Job, Ready, Server};
pub(crate) use self::supervisor::{Attach, disk_stats};
use crate::Subfloor;

const DEFAULT_CACHE_SIZE: u64 = 20 << 30;
/// An I/O error on its root disk is the end of most guests, so a read sits out a registry's restart.
const DEFAULT_READ_TIMEOUT: Duration = Duration::from_mins(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LazyOptions {
    /// Leave the root disk in its registry, and fetch only what is read
    #[arg(long)]
    pub lazy: bool,
    /// Stream even a disk that has no chunk index, whose digest can be checked only once all of it has come
    #[arg(long)]
    pub allow_unverified: bool,
}

/// How an instance gets its root disk, at every start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Streaming {
    #[command(flatten)]
    #[serde(flatten)]
    pub lazy: LazyOptions,
    /// Do not fetch the rest of a lazy disk in the background
    #[arg(long)]
    no_fill: bool,
}

impl Streaming {
    const METADATA_KEY: &str = "subfloor_streaming";

    pub fn recorded(metadata: &Map<String, Value>) -> Self {
        metadata.get(Self::METADATA_KEY).and_then(|value| Self::deserialize(value).ok()).unwrap_or_default()
    }

    /// An instance that `is_streamed` stays so, even if it was the config that asked for that.
    pub fn record(mut self, is_streamed: bool, metadata: &mut Map<String, Value>) {
        self.lazy.lazy |= is_streamed;
        if self != Self::default() {
            metadata.insert(Self::METADATA_KEY.into(), serde_json::to_value(self).expect("flags always serialize"));
        }
    }

    /// Every flag that either has.
    pub fn or(self, other: Self) -> Self {
        let (lazy, allow_unverified) =
            (self.lazy.lazy | other.lazy.lazy, self.lazy.allow_unverified | other.lazy.allow_unverified);
        Self { lazy: LazyOptions { lazy, allow_unverified }, no_fill: self.no_fill | other.no_fill }
    }
}

/// Whether a root disk is downloaded before it is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PullMode {
    Whole,
    Lazy,
}

impl Subfloor {
    /// Whether the store has the image's root disk in no form.
    pub(crate) fn is_streamed(&self, manifest: &Manifest) -> bool {
        !Form::all_of(manifest).any(|(_, blob)| self.store.has_blob(&blob))
    }

    pub(crate) fn chunk_cache(&self) -> Result<disk::Cache> {
        let limit = self.config.chunk_cache_size.map_or(DEFAULT_CACHE_SIZE, |size| size.0);
        Ok(disk::Cache::open(&self.store.root().join("cache"), limit)?)
    }

    /// Empties the cache, but for what instances have filled of their disks. Returns the bytes freed.
    pub(crate) fn prune_chunk_cache(&self, dry_run: bool) -> Result<u64> {
        let pinned = self.store.pins()?.into_iter().filter_map(|pin| self.store.manifest(&pin.digest).ok());
        let keep: Vec<_> = pinned.flat_map(|manifest| self.streamed_blobs(&manifest)).collect();
        self.chunk_cache()?.prune(&keep, dry_run).context("cannot prune the chunk cache")
    }

    pub(crate) fn disk_options(&self) -> Result<disk::Options> {
        let read_timeout = self.config.lazy_read_timeout.map_or(DEFAULT_READ_TIMEOUT, |timeout| timeout.0);
        Ok(disk::Options { cache: self.chunk_cache()?, read_timeout })
    }
}
