use anyhow::{Context as _, Result};
use serde_json::json;

use crate::cli::Context;
use crate::convert::KernelOptions;
use crate::lazy::LazyOptions;
use crate::machine::RunOptions;
use crate::units::{Size, count};

#[derive(clap::Args)]
#[command(mut_arg("tty", |tty| tty.short(None)))]
pub struct Args {
    /// The image
    image: String,
    /// The name of the result
    #[arg(short, long)]
    tag: String,
    #[command(flatten)]
    lazy: LazyOptions,
    #[command(flatten)]
    options: RunOptions,
    #[command(flatten)]
    kernel: KernelOptions,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        store::check_tag(&self.tag)?;
        self.options.vm.check()?;
        let subfloor = context.open()?;
        let image = subfloor.bootable_with(&subfloor.resolve(&self.image)?, &self.kernel, self.lazy)?;
        let profiled =
            subfloor.profile(&image, self.options).with_context(|| format!("cannot profile {}", self.image))?;
        let (digest, chunks, size) = (profiled.manifest.digest(), profiled.chunks, profiled.pack_size);
        subfloor.store.set_tag(&self.tag, digest)?;
        context.progress.note(format!("the boot set has {}, {}", count(chunks, "chunk"), Size(size)));
        context.report(&json!({ "tag": self.tag, "digest": digest, "chunks": chunks, "size_bytes": size }), || digest)
    }
}
