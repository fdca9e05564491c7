//! An image that boots though the store lacks its EROFS.

use anyhow::Result;
use oci::{Digest, Manifest, Reference, annotation};
use store::Lease;
use vm::kernel::Kernel;

use super::LazyOptions;
use super::form::{Form, annotated};
use crate::Images;
use crate::convert::KernelOptions;
use crate::pool::stack_blob_of;
use crate::source::Resolved;

impl Images {
    /// Like [`Self::bootable`], but the root disk may stay in its registry, or be here only in the chunked form.
    pub(crate) fn boot_manifest(
        &self,
        resolved: &Resolved,
        kernel: &KernelOptions,
        lazy: LazyOptions,
    ) -> Result<Manifest> {
        let source = &resolved.image.manifest;
        if let Some(stack) = stack_blob_of(self, source)? {
            resolved.require_host_platform()?;
            let manifest = self.with_kernel(resolved, kernel.named_kernel()?, kernel.named_initramfs()?)?;
            // With another kernel it is still the disk that the user named.
            self.store.set_pool_stack(manifest.digest(), &stack)?;
            return Ok(manifest);
        }
        if annotated(source, annotation::EROFS).is_none_or(|erofs| self.store.has_blob(&erofs)) {
            return Ok(self.bootable(resolved, kernel)?.manifest);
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
            return Ok(self.bootable(resolved, kernel)?.manifest);
        }
        self.with_kernel(resolved, named_kernel, named_initramfs)
    }

    /// The image with its own kernel and initramfs, which are in the store, or with those that the user named.
    pub(crate) fn with_kernel(
        &self,
        resolved: &Resolved,
        named_kernel: Option<Kernel>,
        named_initramfs: Option<Vec<u8>>,
    ) -> Result<Manifest> {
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
        Ok(manifest)
    }

    /// Stores a manifest that is made from `resolved`, and so finds what it lacks in the same repositories.
    pub(crate) fn put_derived(&self, resolved: &Resolved, manifest: &Manifest) -> Result<()> {
        self.put_manifest_from(resolved.repositories(), &resolved.lease, manifest)
    }

    pub(crate) fn put_manifest_from(
        &self,
        repositories: &[Reference],
        lease: &Lease,
        manifest: &Manifest,
    ) -> Result<()> {
        for origin in repositories.iter().rev() {
            self.store.add_origin(manifest.digest(), origin)?;
        }
        Ok(self.store.put_manifest(lease, manifest)?)
    }
}

/// `manifest` with these annotations. If it has them already, it keeps its bytes.
pub(crate) fn with_blobs<const N: usize>(manifest: &Manifest, blobs: [(&str, &Digest); N]) -> Manifest {
    let mut fields = (**manifest).clone();
    fields.annotations.extend(blobs.map(|(key, digest)| (key.to_owned(), digest.to_string())));
    if fields == **manifest { manifest.clone() } else { Manifest::new(fields) }
}
