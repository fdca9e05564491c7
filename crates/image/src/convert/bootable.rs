//! Adds a kernel, an initramfs and a root disk to an image, and leaves its layers and config as they are.

use anyhow::{Context, Result, ensure};
use oci::{Annotations, Digest, Manifest, ManifestFields, annotation};
use store::{KernelBlobs, Recipe};

use super::erofs_disk::erofs_of;
use super::index::index_of;
use super::kernel::{KernelOptions, default_kernel, kernel_fingerprint, own_kernel, put_host_kernel};
use crate::Images;
use crate::import::{Want, import, import_blobs, import_with};
use crate::manifest::blobs::{as_oci, is_bootable, modules_of, set_kernel};
use crate::manifest::form::Form;
use crate::source::resolved::Resolved;
use crate::stored::{cached, held_blob, put_manifest_from};

/// The image itself if it can boot with these options, else its conversion, which is made again only for
/// another writer or kernel.
pub(crate) fn convert_for_boot(images: &Images, resolved: &Resolved, options: &KernelOptions) -> Result<Manifest> {
    resolved.require_host_platform()?;
    let (store, source) = (&images.store, &resolved.image.manifest);
    let has_default_kernel = *options == KernelOptions::default();
    let boots_as_it_is = || has_default_kernel && has_boot_blobs(images, source);
    let kernels = kernel_fingerprint(images, options)?;
    let writer = erofs::WRITER_VERSION;
    let recipe = kernels.as_deref().map(|kernels| Recipe::Bootable { source: source.digest(), writer, kernels });
    if !boots_as_it_is()
        && let Some(recipe) = recipe
        && let Some(converted) = cached(images, &resolved.lease, recipe)?
        && let converted = store.manifest(&converted)?
        && has_boot_blobs(images, &converted)
        && modules_of(&converted).is_none_or(|modules| store.has_blob(&modules.disk))
    {
        return Ok(converted);
    }
    if is_bootable(source) {
        import(images, resolved)?;
        if boots_as_it_is() {
            return Ok(source.clone());
        }
    }

    let manifest = add_boot_blobs(images, resolved, options, held_blob(images, source, annotation::EROFS))?;
    // Conversion is reproducible, so it may have made the very blobs that the image names and lacked.
    if boots_as_it_is() {
        store.put_manifest(&resolved.lease, source)?;
        return Ok(source.clone());
    }
    put_bootable(images, resolved, &manifest)?;
    if has_default_kernel || store.converted(source.digest())?.is_none() {
        store.set_converted(source.digest(), manifest.digest())?;
    }
    if let Some(recipe) = recipe {
        store.set_cached(recipe, manifest.digest())?;
    }
    Ok(manifest)
}

/// The manifest that `image build` gives. Its blobs are in the store; [`put_bootable`] adds the manifest.
pub(crate) fn build_manifest(images: &Images, resolved: &Resolved, options: &KernelOptions) -> Result<Manifest> {
    resolved.require_host_platform()?;
    let source = &resolved.image.manifest;
    // Builders copy a base's annotations, so the disk is known to be this image's only if `BUILT_FOR` says so.
    if is_bootable(source) && source.annotations.contains_key(annotation::BUILT_FOR) {
        import(images, resolved)?;
        return add_boot_blobs(images, resolved, options, held_blob(images, source, annotation::EROFS));
    }
    add_boot_blobs(images, resolved, options, None)
}

/// Stores `manifest`, which has the layers of `resolved` and whose boot blobs are in the store.
pub(crate) fn put_bootable(images: &Images, resolved: &Resolved, manifest: &Manifest) -> Result<()> {
    put_derived(images, resolved, manifest)?;
    ensure!(has_boot_blobs(images, manifest), "a boot blob has gone from the store; try again");
    Ok(())
}

/// `kept_disk` is the image's annotated disk, if that is to stay.
fn add_boot_blobs(
    images: &Images,
    resolved: &Resolved,
    options: &KernelOptions,
    kept_disk: Option<Digest>,
) -> Result<Manifest> {
    let (source, lease) = (&resolved.image.manifest, &resolved.lease);
    // A mistyped path should not cost a conversion.
    let (named_kernel, named_initramfs) = (options.named_kernel()?, options.named_initramfs()?);
    let disk = match &kept_disk {
        Some(disk) => disk.clone(),
        None => convert_layers(images, resolved)?,
    };
    let is_same_disk = source.annotated_blob(annotation::EROFS).ok().flatten().as_ref() == Some(&disk);
    let own = |key| held_blob(images, source, key).filter(|_| is_same_disk);

    let mut blobs = match (named_kernel, own(annotation::KERNEL), own(annotation::INITRD)) {
        (Some(kernel), ..) => put_host_kernel(images, lease, &kernel)?,
        (None, Some(kernel), Some(initrd)) => {
            KernelBlobs { kernel, initrd, modules: modules_of(source).filter(|it| images.store.has_blob(&it.disk)) }
        }
        // Shed leaves the kernel of such an image to the config.
        (None, None, Some(initrd)) if !source.annotations.contains_key(annotation::KERNEL) => {
            KernelBlobs { initrd, ..default_kernel(images, lease)? }
        }
        _ => match own_kernel(images, resolved, &disk)? {
            Some(own) => own,
            None => default_kernel(images, lease)?,
        },
    };
    if let Some(initramfs) = named_initramfs {
        blobs.initrd = images.store.put_bytes(lease, &initramfs)?;
    }

    let mut annotations = lasting_annotations(images, resolved, is_same_disk);
    let index = own(Form::EROFS.index).map_or_else(|| index_of(images, lease, &disk), Ok)?;
    let size = images.store.blob_size(&disk).context("the root disk has gone from the store; try again")?;
    let added = [
        (annotation::EROFS, disk.to_string()),
        (Form::EROFS.index, index.to_string()),
        (annotation::LOGICAL_SIZE, size.to_string()),
        (annotation::SCHEMA_VERSION, "1".to_owned()),
        (annotation::BUILT_FOR, source.config.digest.to_string()),
    ];
    annotations.extend(added.map(|(key, value)| (key.to_owned(), value)));
    set_kernel(&mut annotations, &blobs);
    let layers = source.layers.iter().map(as_oci).collect();
    Ok(Manifest::new(ManifestFields { annotations, ..ManifestFields::new(as_oci(&source.config), layers) }))
}

/// Writes the root disk, and only then copies the layers in, so that a bad image leaves nothing behind.
fn convert_layers(images: &Images, resolved: &Resolved) -> Result<Digest> {
    let source = &resolved.image.manifest;
    if is_bootable(source) && source.annotated_blobs().any(|(_, blob)| !images.store.has_blob(&blob)) {
        images.progress.note(
            "the image's boot blobs are missing, as after a copy by another tool; rebuilding them from its layers",
        );
    }
    let disk = erofs_of(images, resolved)?;
    match resolved.reference {
        Some(_) => import_with(images, resolved, Want::Layers)?,
        None => import_blobs(images, &resolved.supplier, &resolved.lease, source, Want::Layers)?,
    }
    Ok(disk)
}

/// What other tools wrote, and of the boot annotations those that still hold.
fn lasting_annotations(images: &Images, resolved: &Resolved, is_same_disk: bool) -> Annotations {
    let source = &resolved.image.manifest;
    let mut annotations = source.annotations.clone();
    annotations.retain(|key, _| {
        !annotation::is_boot_key(key)
            || is_same_disk && (!annotation::names_blob(key) || held_blob(images, source, key).is_some())
    });
    // A path here would give the same image another digest on each machine.
    let source_name = resolved.reference.as_ref().map_or_else(|| source.digest().to_string(), ToString::to_string);
    annotations.entry(annotation::VARIANT.to_owned()).or_insert_with(|| "custom".to_owned());
    annotations.entry(annotation::SOURCE_REF.to_owned()).or_insert(source_name);
    annotations
}

/// Whether the store has the image's EROFS, its kernel and its initramfs.
fn has_boot_blobs(images: &Images, manifest: &Manifest) -> bool {
    [annotation::EROFS, annotation::KERNEL, annotation::INITRD]
        .iter()
        .all(|key| held_blob(images, manifest, key).is_some())
}

/// Stores a manifest that is made from `resolved`, and so finds what it lacks in the same repositories.
pub(crate) fn put_derived(images: &Images, resolved: &Resolved, manifest: &Manifest) -> Result<()> {
    put_manifest_from(images, resolved.repositories(), &resolved.lease, manifest)
}
