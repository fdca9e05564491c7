use anyhow::{Context as _, Result};

use super::ls::Summary;
use crate::cli::Context;
use crate::convert::KernelOptions;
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
    streaming: Streaming,
    #[command(flatten)]
    vm: VmOptions,
    #[command(flatten)]
    kernel: KernelOptions,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        let Self { name, image, from_snapshot, streaming, vm, kernel } = self;
        let subfloor = context.open()?;
        let supervisor = super::supervisor(&subfloor, &name)?;
        let new = NewInstance {
            name,
            source: from_snapshot.map_or(Source::Image(image), Source::Snapshot),
            streaming,
            vm,
            kernel,
        };
        let instance =
            subfloor.create_instance(&new, supervisor).with_context(|| format!("cannot create {}", new.name))?;
        context.report(&Summary::of(&instance), String::new)
    }
}
