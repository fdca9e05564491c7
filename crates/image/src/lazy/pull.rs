//! Whether an image is streamed, and the little that is pulled if it is.

use anyhow::{Context, Result, ensure};
use oci::{Digest, annotation};

use super::form::{Form, annotated};
use super::{LazyOptions, PullMode};
use crate::Images;
use crate::images::{Want, is_missing};
use crate::root_disk::{read_index, unverified_index};
use crate::source::Resolved;

impl Images {
    /// Pulls all but the root disk, which later uses of the image then stream. False if it must be pulled whole.
    pub(crate) fn pull_lazily(&self, resolved: &Resolved, options: LazyOptions) -> Result<bool> {
        let is_wanted = options.lazy || self.config.pull_mode == Some(PullMode::Lazy);
        if !is_wanted || !self.prepare_stream(resolved, options, &[annotation::KERNEL, annotation::INITRD])? {
            return Ok(false);
        }
        let manifest = resolved.image.manifest.digest();
        self.store.set_derived(&pulled_lazily(manifest), manifest)?;
        Ok(true)
    }

    /// If the root disk is to be streamed and can be, stores the manifest, the index, and the blobs that the
    /// annotations `also` name.
    pub(crate) fn prepare_stream(&self, resolved: &Resolved, options: LazyOptions, also: &[&str]) -> Result<bool> {
        let manifest = &resolved.image.manifest;
        let is_wanted = options.lazy
            || self.config.pull_mode == Some(PullMode::Lazy)
            || self.store.derived(&pulled_lazily(manifest.digest()))?.is_some();
        if !is_wanted || !self.is_streamed(manifest) || resolved.repositories().is_empty() {
            return Ok(false);
        }
        let pull_whole = |reason: &str| {
            self.progress.note(format!("pulling the whole image, because {reason}"));
            Ok(false)
        };
        let Some((form, blob)) = Form::all_of(manifest).next() else {
            return pull_whole("it has no root disk to stream; `subfloor image build` adds one");
        };
        let index = annotated(manifest, form.index);
        if index.is_none() && !options.allow_unverified {
            let reason = "its root disk has no chunk index, so its bytes cannot be checked as they are read";
            ensure!(
                !options.lazy,
                "cannot stream the image: {reason}; pull it whole, add an index with `subfloor image build`, \
                 or pass --allow-unverified"
            );
            return pull_whole(reason);
        }

        let needed: Vec<_> =
            index.iter().cloned().chain(also.iter().filter_map(|key| annotated(manifest, key))).collect();
        let boot_set = annotated(manifest, form.boot_set);
        resolved.origin.start(needed.iter().chain(&boot_set).cloned());
        for digest in &needed {
            match self.import_blob(&resolved.origin, &resolved.lease, manifest, digest) {
                Err(error) if is_missing(&error) => return pull_whole("its registry lacks some of its boot blobs"),
                brought => brought.with_context(|| format!("cannot get the blob {digest}"))?,
            }
        }
        if let Some(Err(error)) =
            boot_set.map(|set| self.import_blob(&resolved.origin, &resolved.lease, manifest, &set))
        {
            tracing::debug!("cannot get the boot set: {error:#}");
        }
        match index {
            Some(_) => drop(read_index(self, manifest, form)?),
            None => drop(unverified_index(self, resolved.repositories(), &blob, &resolved.lease)?),
        }
        self.import_with(resolved, Want::Nothing)?;
        Ok(true)
    }
}

fn pulled_lazily(manifest: &Digest) -> String {
    format!("pulled lazily {manifest}")
}
