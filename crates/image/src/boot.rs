//! From the name of an image to what a guest boots from.

use std::path::PathBuf;

use anyhow::{Context, Result};
use oci::{Config, Digest, Manifest, Platform, annotation};
use store::Lease;

use crate::images::is_bootable;
use crate::lazy::annotated;
use crate::pool::is_pooled;
use crate::root_disk::{Purpose, RootDisk, describe};
use crate::source::{Lookup, Resolved};
use crate::{Images, KernelOptions, LazyOptions};

#[derive(Clone, Debug, Default)]
pub struct BootOptions {
    pub kernel: KernelOptions,
    pub lazy: LazyOptions,
    /// Which image of an index. Without it: this host's.
    pub platform: Option<Platform>,
}

/// An image with all that a boot needs.
#[derive(Clone, Debug)]
pub struct Bootable {
    /// In the store. An instance pins its digest.
    pub manifest: Manifest,
    pub config: Config,
    pub kernel: PathBuf,
    pub initramfs: PathBuf,
    pub root: RootDisk,
    /// Keeps all of it from prune.
    pub lease: Lease,
}

/// Finds the image, and pulls or converts what the store lacks of it.
pub fn bootable(images: &Images, name: &str, options: &BootOptions) -> Result<Bootable> {
    let lookup = Lookup { platform: options.platform.clone(), ..Lookup::default() };
    make_bootable(images, images.resolve_with(name, &lookup)?, options)
}

/// Like [`bootable`], for the manifest that an instance or a snapshot has pinned.
pub fn bootable_pinned(images: &Images, manifest: &Digest, options: &BootOptions) -> Result<Bootable> {
    make_bootable(images, images.open_stored(manifest, options.platform.as_ref())?, options)
}

fn make_bootable(images: &Images, resolved: Resolved, options: &BootOptions) -> Result<Bootable> {
    let manifest = images.boot_manifest(&resolved, &options.kernel, options.lazy)?;
    let path = |key| {
        let blob = annotated(&manifest, key).with_context(|| format!("the image lacks {key}"))?;
        anyhow::Ok(images.store.blob_path(&blob))
    };
    Ok(Bootable {
        kernel: path(annotation::KERNEL)?,
        initramfs: path(annotation::INITRD)?,
        root: describe(images, &manifest, &resolved.lease, Purpose::Boot)?,
        manifest,
        config: resolved.image.config,
        lease: resolved.lease,
    })
}

/// The root disk of any image, with the lease that keeps it. It needs no kernel.
///
/// What is not to be streamed is first pulled, or converted.
pub fn root_disk(images: &Images, name: &str, options: LazyOptions) -> Result<(RootDisk, Lease)> {
    let resolved = images.resolve(name)?;
    let (store, manifest) = (&images.store, &resolved.image.manifest);
    if !is_pooled(manifest) && !images.prepare_stream(&resolved, options, &[])? {
        if is_bootable(manifest) {
            images.import(&resolved)?;
        }
        if images.is_streamed(manifest) {
            let erofs = images.root_disk(&resolved)?;
            images.import(&resolved)?;
            images.keep_root_disk(manifest.digest(), &erofs)?;
            return Ok((RootDisk::File(store.blob_path(&erofs)), resolved.lease));
        }
    }
    Ok((describe(images, manifest, &resolved.lease, Purpose::Serve)?, resolved.lease))
}
