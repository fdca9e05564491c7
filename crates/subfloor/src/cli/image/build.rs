use std::path::PathBuf;

use anyhow::Result;
use oci::{Manifest, ManifestFields, annotation};
use serde_json::json;

use crate::cli::Context;
use crate::convert::KernelOptions;
use crate::dockerfile::DockerfileOptions;
use crate::images::Want;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// The name of the result
    #[arg(short, long)]
    tag: String,
    /// Add the chunked form of the root disk, which streams best and shares files with other images
    #[arg(long)]
    chunked: bool,
    #[command(flatten)]
    dockerfile: DockerfileOptions,
    #[command(flatten)]
    kernel: KernelOptions,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Source {
    /// Build the Dockerfile in this directory
    context: Option<PathBuf>,
    /// Make this image bootable
    #[arg(long, value_name = "IMAGE")]
    from: Option<String>,
    /// Make the image in this archive bootable; - is standard input
    #[arg(long, value_name = "FILE")]
    from_oci_archive: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        store::check_tag(&self.tag)?;
        let subfloor = context.open()?;
        let (resolved, _work) = match self.source {
            Source { context: Some(directory), .. } => {
                subfloor.build_dockerfile(&directory, &self.dockerfile).map(|(built, work)| (built, Some(work)))?
            }
            Source { from: Some(image), .. } => (subfloor.resolve(&image)?, None),
            Source { from_oci_archive: file, .. } => {
                (subfloor.resolve(&format!("oci-archive:{}", file.expect("clap requires a source")))?, None)
            }
        };

        let manifest = if self.dockerfile.platform.is_some() && resolved.require_host_platform().is_err() {
            subfloor.import_with(&resolved, Want::Layers)?;
            context.progress.note("stored as an ordinary image, which a host of its architecture converts to boot it");
            resolved.image.manifest.clone()
        } else {
            let mut fields = ManifestFields::clone(&*subfloor.build(&resolved, &self.kernel)?);
            fields.annotations.extend(self.dockerfile.target.map(|stage| (annotation::VARIANT.to_owned(), stage)));
            let manifest = Manifest::new(fields);
            let manifest = if self.chunked { subfloor.add_chunked_form(&resolved, manifest)? } else { manifest };
            subfloor.put_bootable(&resolved, manifest)?.manifest
        };
        subfloor.store.set_tag(&self.tag, manifest.digest())?;
        let [kernel, initrd, erofs] =
            [annotation::KERNEL, annotation::INITRD, annotation::EROFS].map(|key| manifest.annotations.get(key));
        let report =
            json!({ "tag": self.tag, "digest": manifest.digest(), "kernel": kernel, "initrd": initrd, "erofs": erofs });
        context.report(&report, || manifest.digest())
    }
}
