use anyhow::{Context as _, Result, ensure};
use serde_json::json;

use crate::cli::Context;
use crate::convert::KernelOptions;
use crate::lazy::LazyOptions;
use crate::machine::RunOptions;
use crate::pool::is_pooled;
use crate::units::{Size, count};

#[derive(clap::Args)]
#[command(mut_arg("tty", |tty| tty.short(None)))]
pub struct Args {
    /// The image
    image: String,
    /// The name of the result. An image in a pool needs none, since its layers keep what is recorded
    #[arg(short, long)]
    tag: Option<String>,
    #[command(flatten)]
    lazy: LazyOptions,
    #[command(flatten)]
    options: RunOptions,
    #[command(flatten)]
    kernel: KernelOptions,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        self.tag.as_deref().map(store::check_tag).transpose()?;
        self.options.vm.check()?;
        let subfloor = context.open()?;
        let resolved = subfloor.resolve(&self.image)?;
        ensure!(self.tag.is_some() || is_pooled(&resolved.image.manifest), "name the result with --tag");
        let image = subfloor.bootable_with(&resolved, &self.kernel, self.lazy)?;
        let profiled =
            subfloor.profile(&image, self.options).with_context(|| format!("cannot profile {}", self.image))?;
        let (digest, chunks, size) = (profiled.manifest.digest(), profiled.chunks, profiled.pack_size);
        self.tag.iter().try_for_each(|tag| subfloor.store.set_tag(tag, digest))?;
        context.progress.note(format!("the boot set has {}, {}", count(chunks, "chunk"), Size(size)));
        context.report(&json!({ "tag": self.tag, "digest": digest, "chunks": chunks, "size_bytes": size }), || digest)
    }
}
