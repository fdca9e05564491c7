//! Adds a kernel, an initramfs and a root disk to an image, and leaves its layers and config as they are.

use anyhow::{Context, Result};
use oci::{Annotations, Config, Descriptor, Digest, Manifest, ManifestFields, annotation, media_type};
use store::Lease;

use super::kernel::{KernelBlobs, KernelOptions};
use super::recorded;
use crate::Images;
use crate::images::{Want, is_bootable};
use crate::lazy::Form;
use crate::source::Resolved;

/// An image in the store, with all that a boot needs.
#[derive(Clone)]
pub struct Bootable {
    pub manifest: Manifest,
    pub config: Config,
    pub kernel: Digest,
    pub initrd: Digest,
    /// Keeps all of it from prune.
    pub lease: Lease,
}

impl Images {
    /// The image itself if it can boot with these options, else its conversion, which is made again only for
    /// another writer or kernel.
    pub(crate) fn bootable(&self, resolved: &Resolved, options: &KernelOptions) -> Result<Bootable> {
        resolved.require_host_platform()?;
        let source = &resolved.image.manifest;
        let as_it_is = || self.if_whole(resolved, source).filter(|_| *options == KernelOptions::default());
        let key = self.kernel_fingerprint(options).map(|kernel| conversion_key(source, &kernel));
        if as_it_is().is_none()
            && let Some(key) = &key
            && let Some(converted) = recorded(&self.store, &resolved.lease, key)?
            && let Some(converted) = self.if_whole(resolved, &self.store.manifest(&converted)?)
        {
            return Ok(converted);
        }
        if is_bootable(source) {
            self.import(resolved)?;
            if let Some(whole) = as_it_is() {
                return Ok(whole);
            }
        }

        let manifest = self.add_boot_blobs(resolved, options, self.held(source, annotation::EROFS))?;
        // Conversion is reproducible, so it may have made the very blobs that the image names and lacked.
        if let Some(whole) = as_it_is() {
            self.store.put_manifest(&resolved.lease, source)?;
            return Ok(whole);
        }
        let bootable = self.put_bootable(resolved, manifest)?;
        if *options == KernelOptions::default() || self.store.converted(source.digest())?.is_none() {
            self.store.set_converted(source.digest(), bootable.manifest.digest())?;
        }
        key.map(|key| self.store.set_derived(&key, bootable.manifest.digest())).transpose()?;
        Ok(bootable)
    }

    /// The manifest that `image build` gives. Its blobs are in the store; [`Self::put_bootable`] adds the manifest.
    pub fn build(&self, resolved: &Resolved, options: &KernelOptions) -> Result<Manifest> {
        resolved.require_host_platform()?;
        let source = &resolved.image.manifest;
        // Without our mark, an annotated disk may be a parent's.
        if is_bootable(source) && source.annotations.contains_key(annotation::BUILT_FOR) {
            self.import(resolved)?;
            return self.add_boot_blobs(resolved, options, self.held(source, annotation::EROFS));
        }
        self.add_boot_blobs(resolved, options, None)
    }

    /// Stores `manifest`, which has the layers of `resolved` and whose boot blobs are in the store.
    pub fn put_bootable(&self, resolved: &Resolved, manifest: Manifest) -> Result<Bootable> {
        self.put_derived(resolved, &manifest)?;
        self.if_whole(resolved, &manifest).context("a boot blob has gone from the store; try again")
    }

    /// `kept_disk` is the image's annotated disk, if that is to stay.
    fn add_boot_blobs(
        &self,
        resolved: &Resolved,
        options: &KernelOptions,
        kept_disk: Option<Digest>,
    ) -> Result<Manifest> {
        let (source, lease) = (&resolved.image.manifest, &resolved.lease);
        // A mistyped path should not cost a conversion.
        let (named_kernel, named_initramfs) = (options.named_kernel()?, options.named_initramfs()?);
        let disk = match &kept_disk {
            Some(disk) => disk.clone(),
            None => self.convert(resolved)?,
        };
        let is_same_disk = source.annotated_blob(annotation::EROFS).ok().flatten().as_ref() == Some(&disk);
        let annotated = |key| self.held(source, key).filter(|_| is_same_disk);

        let mut blobs = match (named_kernel, annotated(annotation::KERNEL), annotated(annotation::INITRD)) {
            (Some(kernel), ..) => self.put_kernel(lease, &kernel)?,
            (None, Some(kernel), Some(initrd)) => KernelBlobs { kernel, initrd },
            // Shed leaves the kernel of such an image to the config.
            (None, None, Some(initrd)) if !source.annotations.contains_key(annotation::KERNEL) => {
                KernelBlobs { kernel: self.store.put_bytes(lease, self.fallback_kernel()?.bytes())?, initrd }
            }
            _ => match self.own_kernel(resolved, &disk)? {
                Some(own) => own,
                None => self.put_kernel(lease, &self.fallback_kernel()?)?,
            },
        };
        if let Some(initramfs) = named_initramfs {
            blobs.initrd = self.store.put_bytes(lease, &initramfs)?;
        }

        let mut annotations = self.lasting_annotations(resolved, is_same_disk);
        let index = annotated(Form::EROFS.index).map_or_else(|| self.index_of(lease, &disk), Ok)?;
        let size = self.store.blob_size(&disk).context("the root disk has gone from the store; try again")?;
        let added = [
            (annotation::KERNEL, blobs.kernel.to_string()),
            (annotation::INITRD, blobs.initrd.to_string()),
            (annotation::EROFS, disk.to_string()),
            (Form::EROFS.index, index.to_string()),
            (annotation::LOGICAL_SIZE, size.to_string()),
            (annotation::SCHEMA_VERSION, "1".to_owned()),
            (annotation::BUILT_FOR, source.config.digest.to_string()),
        ];
        annotations.extend(added.map(|(key, value)| (key.to_owned(), value)));
        let layers = source.layers.iter().map(as_oci).collect();
        Ok(Manifest::new(ManifestFields { annotations, ..ManifestFields::new(as_oci(&source.config), layers) }))
    }

    /// Writes the root disk, and only then copies the layers in, so that a bad image leaves nothing behind.
    fn convert(&self, resolved: &Resolved) -> Result<Digest> {
        let source = &resolved.image.manifest;
        if is_bootable(source) && source.annotated_blobs().any(|(_, blob)| !self.store.has_blob(&blob)) {
            self.progress.note(
                "the image's boot blobs are missing, as after a copy by another tool; rebuilding them from its layers",
            );
        }
        let disk = self.root_disk(resolved)?;
        match resolved.reference {
            Some(_) => self.import_with(resolved, Want::Layers)?,
            None => self.import_blobs(&resolved.origin, &resolved.lease, source, Want::Layers)?,
        }
        Ok(disk)
    }

    /// What other tools wrote, and of the boot annotations those that still hold.
    fn lasting_annotations(&self, resolved: &Resolved, is_same_disk: bool) -> Annotations {
        let source = &resolved.image.manifest;
        let mut annotations = source.annotations.clone();
        annotations.retain(|key, _| {
            !annotation::is_boot_key(key)
                || is_same_disk && (!annotation::names_blob(key) || self.held(source, key).is_some())
        });
        // Never a path, which would give one image a digest for each machine.
        let source_name = resolved.reference.as_ref().map_or_else(|| source.digest().to_string(), ToString::to_string);
        annotations.entry(annotation::VARIANT.to_owned()).or_insert_with(|| "custom".to_owned());
        annotations.entry(annotation::SOURCE_REF.to_owned()).or_insert(source_name);
        annotations
    }

    /// The blob that the annotation `key` names, if the store has it.
    fn held(&self, manifest: &Manifest, key: &str) -> Option<Digest> {
        manifest.annotated_blob(key).ok().flatten().filter(|blob| self.store.has_blob(blob))
    }

    fn if_whole(&self, resolved: &Resolved, manifest: &Manifest) -> Option<Bootable> {
        self.held(manifest, annotation::EROFS)?;
        Some(Bootable {
            kernel: self.held(manifest, annotation::KERNEL)?,
            initrd: self.held(manifest, annotation::INITRD)?,
            manifest: manifest.clone(),
            config: resolved.image.config.clone(),
            lease: resolved.lease.clone(),
        })
    }
}

/// The key of the record of what `source` was converted to. It holds all that the result depends on, so that a mended
/// writer or a newer kernel reaches the next guest.
fn conversion_key(source: &Manifest, kernel_fingerprint: &str) -> String {
    format!("bootable {} erofs {} {kernel_fingerprint}", source.digest(), erofs::WRITER_VERSION)
}

/// The same blob under OCI's name for its type, since only OCI manifests have annotations.
pub(crate) fn as_oci(blob: &Descriptor) -> Descriptor {
    let docker_layer = blob.media_type.strip_prefix("application/vnd.docker.image.rootfs.");
    let media_type = match docker_layer.and_then(|kind| kind.rsplit('.').next()) {
        Some("gzip") => media_type::LAYER_GZIP,
        Some("zstd") => media_type::LAYER_ZSTD,
        Some(_) => media_type::LAYER,
        None if blob.media_type == media_type::DOCKER_CONFIG => media_type::CONFIG,
        None => &blob.media_type,
    };
    Descriptor { media_type: media_type.to_owned(), ..blob.clone() }
}
