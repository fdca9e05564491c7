use anyhow::{Result, ensure};
use image::images::{PullOptions, Pulled, Want};
use oci::Platform;

use crate::cli::Context;
use crate::cli::options::LazyArgs;
use crate::cli::output::lines;

#[derive(clap::Args)]
pub struct Args {
    /// A registry reference, or an alias of one in the config
    #[arg(value_name = "REF")]
    reference: String,
    /// The local name [default: app-1.2 for HOST/team/app:1.2]
    #[arg(short, long)]
    tag: Option<String>,
    /// Pull this platform and not the host's
    #[arg(long, value_name = "OS/ARCH")]
    platform: Option<Platform>,
    /// Fetch a bootable image's layers too, which a boot does not need
    #[arg(long, conflicts_with = "lazy")]
    with_layers: bool,
    #[command(flatten)]
    lazy: LazyArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        let want = if self.with_layers { Want::Layers } else { Want::Boot };
        let options = PullOptions { tag: self.tag, platform: self.platform, want, lazy: self.lazy.into() };
        let pulled = context.open()?.pull_with(&self.reference, &options)?;
        context.report(&pulled, || describe(&pulled))
    }
}

/// `subfloor pull-images`.
pub fn configured(context: &Context) -> Result<()> {
    let subfloor = context.open()?;
    let images: Vec<_> = subfloor.config.images().collect();
    ensure!(!images.is_empty(), "the config names no images; set default_image or image_aliases");
    let (pulled, outcome) = context.each(&images, |(alias, image)| subfloor.pull_configured(alias, image));
    context.report(&pulled, || lines(&pulled, describe))?;
    outcome
}

fn describe(pulled: &Pulled) -> String {
    format!("Pulled {} as {} ({})", pulled.reference, pulled.tag, pulled.digest)
}
