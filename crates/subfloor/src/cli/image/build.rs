use std::path::PathBuf;

use anyhow::Result;
use image::dockerfile::{Builder, DockerfileOptions};
use image::images::Want;
use oci::{Manifest, ManifestFields, Platform, annotation};
use serde_json::json;

use crate::cli::Context;
use crate::cli::options::KernelArgs;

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
    dockerfile: DockerfileArgs,
    #[command(flatten)]
    kernel: KernelArgs,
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

#[derive(clap::Args)]
#[command(next_help_heading = "Dockerfile options")]
#[group(conflicts_with_all = ["from", "from_oci_archive"])]
struct DockerfileArgs {
    /// The Dockerfile [default: Containerfile or Dockerfile in CONTEXT]
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// Build this stage, and not the last
    #[arg(long, value_name = "STAGE")]
    target: Option<String>,
    /// Set an ARG. Without a value it is taken from this environment
    #[arg(long, value_name = "NAME[=VALUE]")]
    build_arg: Vec<String>,
    /// Build for another platform than this host's
    #[arg(long, value_name = "OS/ARCH")]
    platform: Option<Platform>,
    /// The builder [default: the first of these that works]
    #[arg(long, value_enum)]
    builder: Option<BuilderName>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum BuilderName {
    #[value(alias = "buildx")]
    Docker,
    Podman,
    Buildah,
}

impl From<DockerfileArgs> for DockerfileOptions {
    fn from(DockerfileArgs { file, target, build_arg, platform, builder }: DockerfileArgs) -> Self {
        let builder = builder.map(|name| match name {
            BuilderName::Docker => Builder::Docker,
            BuilderName::Podman => Builder::Podman,
            BuilderName::Buildah => Builder::Buildah,
        });
        Self { file, target, build_arg, platform, builder }
    }
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        store::check_tag(&self.tag)?;
        let subfloor = context.open()?;
        let dockerfile = DockerfileOptions::from(self.dockerfile);
        let (resolved, _work) = match self.source {
            Source { context: Some(directory), .. } => {
                subfloor.build_dockerfile(&directory, &dockerfile).map(|(built, work)| (built, Some(work)))?
            }
            Source { from: Some(image), .. } => (subfloor.resolve(&image)?, None),
            Source { from_oci_archive: file, .. } => {
                (subfloor.resolve(&format!("oci-archive:{}", file.expect("clap requires a source")))?, None)
            }
        };

        let manifest = if dockerfile.platform.is_some() && resolved.require_host_platform().is_err() {
            subfloor.import_with(&resolved, Want::Layers)?;
            context.progress.note("stored as an ordinary image, which a host of its architecture converts to boot it");
            resolved.image.manifest.clone()
        } else {
            let mut fields = ManifestFields::clone(&*subfloor.build(&resolved, &self.kernel.into())?);
            fields.annotations.extend(dockerfile.target.map(|stage| (annotation::VARIANT.to_owned(), stage)));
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
