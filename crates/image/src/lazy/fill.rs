//! Completing a served disk as a blob of the store.

use anyhow::{Context, Result};
use disk::Pace;
use oci::{Manifest, Reference};
use store::Lease;

use super::form::{Form, annotated};
use crate::Images;
use crate::root_disk::{describe_blob, fill, open_disk};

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
        let root = describe_blob(self, manifest, &name, &repositories)?;
        let disk = open_disk(self, &root)?;
        let bar = self.progress.bytes(&format!("chunked {}", name.short()), Some(form.chunks_end(manifest)?));
        let filling = fill(self, &root, &disk, lease, Pace::Foreground, |bytes| bar.inc(bytes));
        self.runtime().block_on(filling).with_context(|| format!("cannot get the chunked disk {name}"))?;
        Ok(true)
    }
}
