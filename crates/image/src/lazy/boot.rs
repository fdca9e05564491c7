//! An image that boots though the store lacks its EROFS.

use anyhow::Result;
use oci::{Digest, Manifest, annotation};
use vm::kernel::Kernel;

use super::LazyOptions;
use super::form::{Form, annotated};
use crate::Images;
use crate::convert::{Bootable, KernelOptions};
use crate::pool::is_pooled;
use crate::source::Resolved;

impl Images {
    /// Like [`Self::bootable`], but the root disk may stay in its registry, or be here only in the chunked form.
    /// [`Self::attach_root`] gives it to a VMM either way.
    pub fn bootable_with(&self, resolved: &Resolved, kernel: &KernelOptions, lazy: LazyOptions) -> Result<Bootable> {
        let source = &resolved.image.manifest;
        if is_pooled(source) {
            return self.bootable_from_pool(resolved, kernel);
        }
        if annotated(source, annotation::EROFS).is_none_or(|erofs| self.store.has_blob(&erofs)) {
            return self.bootable(resolved, kernel);
        }
        resolved.require_host_platform()?;
        let (named_kernel, named_initramfs) = (kernel.named_kernel()?, kernel.named_initramfs()?);
        let own: &[_] = if named_kernel.is_some() { &[] } else { &[annotation::KERNEL, annotation::INITRD] };
        let is_streamed = self.prepare_stream(resolved, lazy, own)?;
        if !is_streamed {
            self.import(resolved)?;
        }
        let held = |key| annotated(source, key).filter(|blob| self.store.has_blob(blob));
        if !is_streamed && (held(Form::CHUNKED.blob).is_none() || own.iter().any(|key| held(key).is_none())) {
            return self.bootable(resolved, kernel);
        }
        self.with_kernel(resolved, named_kernel, named_initramfs)
    }

    /// The image with its own kernel and initramfs, which are in the store, or with those that the user named.
    pub(crate) fn with_kernel(
        &self,
        resolved: &Resolved,
        named_kernel: Option<Kernel>,
        named_initramfs: Option<Vec<u8>>,
    ) -> Result<Bootable> {
        let source = &resolved.image.manifest;
        let held = |key| annotated(source, key).filter(|blob| self.store.has_blob(blob));
        let put = |bytes: &[u8]| self.store.put_bytes(&resolved.lease, bytes);
        let (kernel, initrd) = match (named_kernel, held(annotation::KERNEL), held(annotation::INITRD)) {
            (None, Some(kernel), Some(initrd)) => (kernel, initrd),
            // Shed leaves the kernel of such an image to the config.
            (None, None, Some(initrd)) => (put(self.fallback_kernel()?.bytes())?, initrd),
            (named, ..) => {
                let kernel = named.map_or_else(|| self.fallback_kernel(), Ok)?;
                (put(kernel.bytes())?, put(&kernel.initramfs())?)
            }
        };
        let initrd = named_initramfs.map_or(Ok(initrd), |bytes| put(&bytes))?;
        let manifest = with_blobs(source, [(annotation::KERNEL, &kernel), (annotation::INITRD, &initrd)]);
        if manifest.digest() != source.digest() {
            self.put_derived(resolved, &manifest)?;
        }
        Ok(Bootable { manifest, config: resolved.image.config.clone(), kernel, initrd, lease: resolved.lease.clone() })
    }

    /// Stores a manifest that is made from `resolved`, and so finds what it lacks in the same repositories.
    pub(crate) fn put_derived(&self, resolved: &Resolved, manifest: &Manifest) -> Result<()> {
        for origin in resolved.repositories().iter().rev() {
            self.store.add_origin(manifest.digest(), origin)?;
        }
        Ok(self.store.put_manifest(&resolved.lease, manifest)?)
    }
}

/// `manifest` with these annotations. If it has them already, it keeps its bytes.
pub(super) fn with_blobs<const N: usize>(manifest: &Manifest, blobs: [(&str, &Digest); N]) -> Manifest {
    let mut fields = (**manifest).clone();
    fields.annotations.extend(blobs.map(|(key, digest)| (key.to_owned(), digest.to_string())));
    if fields == **manifest { manifest.clone() } else { Manifest::new(fields) }
}
