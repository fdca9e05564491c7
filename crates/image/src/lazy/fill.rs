//! Completing a served disk as a blob of the store.

use anyhow::{Context, Result};
use disk::{Disk, Pace};
use oci::{Digest, Manifest, Reference};
use store::Lease;

use super::form::{Form, annotated};
use crate::Images;

impl Images {
    /// Brings the chunked form into the store, fetching only the chunks that neither the cache nor another image
    /// has. Its index must be there. False, with nothing done, if it has none to go by.
    pub(crate) fn pull_chunked(&self, manifest: &Manifest, repositories: &[Reference], lease: &Lease) -> Result<bool> {
        let form = Form::CHUNKED;
        let has_index = annotated(manifest, form.index).is_some_and(|index| self.store.has_blob(&index));
        let Some(name) = annotated(manifest, form.blob).filter(|_| has_index) else { return Ok(false) };
        if self.store.has_blob(&name) {
            return Ok(true);
        }
        // A missing blob should not be waited for as if it were an outage.
        let has_it = |repository: &&Reference| {
            !matches!(self.runtime().block_on(self.client().repository(repository).blob_size(&name)), Ok(None))
        };
        let repositories: Vec<_> = repositories.iter().filter(has_it).cloned().collect();
        if repositories.is_empty() {
            return Ok(false);
        }
        let index = self.read_index(manifest, form)?;
        let bar = self.progress.bytes(&format!("chunked {}", name.short()), Some(index.chunks_end()));
        let disk = self.disk_of(self.blob(&name, index, &repositories), form)?;
        let filling = self.fill(&disk, manifest, lease, Pace::Foreground, |bytes| bar.inc(bytes));
        self.runtime().block_on(filling).with_context(|| format!("cannot get the chunked disk {name}"))?;
        Ok(true)
    }

    /// Copies all of the disk here. The blobs that `manifest` names then move into the store.
    pub async fn fill(
        &self,
        disk: &Disk,
        manifest: &Manifest,
        lease: &Lease,
        pace: Pace,
        progress: impl Fn(u64) + Sync,
    ) -> Result<()> {
        let is_named = |name: &Digest| manifest.annotated_blobs().any(|(_, blob)| blob == *name);
        for (name, copy) in disk.fill(pace, &progress).await?.into_iter().filter(|(name, _)| is_named(name)) {
            let (store, lease) = (self.store.clone(), lease.clone());
            tokio::task::spawn_blocking(move || store.adopt_blob(&lease, &name, &copy)).await??;
        }
        Ok(())
    }
}
