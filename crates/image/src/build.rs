//! `image build`.

use std::path::Path;

use anyhow::Result;
use oci::{Manifest, ManifestFields, annotation};

use crate::Images;
use crate::convert::bootable::{build_manifest, put_bootable};
use crate::convert::chunked::add_chunked_form;
use crate::convert::kernel::KernelOptions;
use crate::dockerfile::builder::DockerfileOptions;
use crate::dockerfile::run_builder;
use crate::import::{Want, import_with};
use crate::source::resolve::resolve;
use crate::source::resolved::Resolved;

#[derive(Clone, Debug, Default)]
pub struct BuildOptions {
    pub kernel: KernelOptions,
    /// Whether to add the chunked form of the root disk.
    pub chunked: bool,
}

/// Makes the image `name` bootable, and tags the result.
pub fn build(images: &Images, name: &str, tag: &str, options: &BuildOptions) -> Result<Manifest> {
    store::check_tag(tag)?;
    finish(images, &resolve(images, name)?, None, tag, options)
}

/// Like [`build`], for the image that a Dockerfile gives.
pub fn build_dockerfile(
    images: &Images,
    context: &Path,
    dockerfile: &DockerfileOptions,
    tag: &str,
    options: &BuildOptions,
) -> Result<Manifest> {
    store::check_tag(tag)?;
    let (resolved, _work_dir) = run_builder(images, context, dockerfile)?;
    if dockerfile.platform.is_none() || resolved.require_host_platform().is_ok() {
        return finish(images, &resolved, dockerfile.target.clone(), tag, options);
    }
    import_with(images, &resolved, Want::Layers)?;
    images.progress.note("stored as an ordinary image, which a host of its architecture converts to boot it");
    images.store.set_tag(tag, resolved.image.manifest.digest())?;
    Ok(resolved.image.manifest)
}

fn finish(
    images: &Images,
    resolved: &Resolved,
    variant: Option<String>,
    tag: &str,
    options: &BuildOptions,
) -> Result<Manifest> {
    let mut fields = ManifestFields::clone(&*build_manifest(images, resolved, &options.kernel)?);
    fields.annotations.extend(variant.map(|stage| (annotation::VARIANT.to_owned(), stage)));
    let mut manifest = Manifest::new(fields);
    if options.chunked {
        manifest = add_chunked_form(images, resolved, manifest)?;
    }
    put_bootable(images, resolved, &manifest)?;
    images.store.set_tag(tag, manifest.digest())?;
    Ok(manifest)
}
