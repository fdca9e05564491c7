//! `image prune`.

use anyhow::{Result, anyhow};
use oci::Digest;
use serde::Serialize;
use store::PruneOptions;

use crate::Images;
use crate::source::Name;

/// What was removed, or with `dry_run` would be.
#[derive(Debug, Serialize)]
pub struct Pruned {
    pub dry_run: bool,
    pub tags: Vec<String>,
    pub blobs: Vec<Digest>,
    pub temporary_files: usize,
    pub freed_bytes: u64,
}

impl Images {
    pub fn prune_images(&self, all: bool, dry_run: bool) -> Result<Pruned> {
        let mut options = PruneOptions { all, dry_run, ..PruneOptions::default() };
        for (_, image) in self.config.images().filter(|_| !all) {
            options.digests.extend(self.find_configured(image)?);
            // By name as well, for a pull that ends between here and the moment that prune decides.
            options.references.extend(Name::parse(image).ok().and_then(|it| Some(it.reference()?.to_string())));
        }
        let pruned = self.store.prune(&options).map_err(|error| match error {
            store::Error::Root { .. } | store::Error::NoLowerDigest(_) | store::Error::Malformed { .. } => {
                anyhow!("nothing was deleted: {:#}; mend or remove that, and prune again", anyhow!(error))
            }
            store::Error::Unavailable { .. } => anyhow!(error),
            other => anyhow!(other).context("cannot prune"),
        })?;
        let cache_bytes = if all { self.prune_chunk_cache(dry_run)? } else { 0 };
        Ok(Pruned {
            dry_run,
            freed_bytes: pruned.blobs.iter().map(|blob| blob.size).sum::<u64>() + pruned.temporary_bytes + cache_bytes,
            tags: pruned.tags,
            blobs: pruned.blobs.into_iter().map(|blob| blob.digest).collect(),
            temporary_files: pruned.temporary_files,
        })
    }
}
