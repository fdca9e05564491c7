use anyhow::{Context as _, Result};

use super::ls::Summary;
use crate::cli::Context;
use crate::cli::options::{KernelArgs, LazyArgs};
use crate::lazy::Streaming;
use crate::machine::{NewInstance, Source, VmOptions};

#[derive(clap::Args)]
pub struct Args {
    /// The instance's name, which is also its hostname
    name: String,
    /// The image [default: default_image of the config]
    #[arg(long)]
    image: Option<String>,
    /// Start from a copy of this snapshot, on its image
    #[arg(long, value_name = "SNAPSHOT", conflicts_with = "image")]
    from_snapshot: Option<String>,
    #[command(flatten)]
    lazy: LazyArgs,
    /// Do not fetch the rest of a lazy disk in the background
    #[arg(long)]
    no_fill: bool,
    #[command(flatten)]
    vm: VmOptions,
    #[command(flatten)]
    kernel: KernelArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        let Self { name, image, from_snapshot, lazy, no_fill, vm, kernel } = self;
        let subfloor = context.open()?;
        let supervisor = super::supervisor(&subfloor, &name)?;
        let new = NewInstance {
            name,
            source: from_snapshot.map_or(Source::Image(image), Source::Snapshot),
            streaming: Streaming { lazy: lazy.into(), no_fill },
            vm,
            kernel: kernel.into(),
        };
        let instance =
            subfloor.create_instance(&new, supervisor).with_context(|| format!("cannot create {}", new.name))?;
        context.report(&Summary::of(&instance), String::new)
    }
}
