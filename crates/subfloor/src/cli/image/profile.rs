use anyhow::{Context as _, Result, ensure};
use image::units::{Size, count};
use serde_json::json;

use crate::cli::Context;
use crate::cli::options::{KernelArgs, LazyArgs};
use crate::machine::RunOptions;

#[derive(clap::Args)]
#[command(mut_arg("tty", |tty| tty.short(None)))]
pub struct Args {
    /// The image
    image: String,
    /// The name of the result. An image in a pool needs none, since its layers keep what is recorded
    #[arg(short, long)]
    tag: Option<String>,
    #[command(flatten)]
    lazy: LazyArgs,
    #[command(flatten)]
    options: RunOptions,
    #[command(flatten)]
    kernel: KernelArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        self.tag.as_deref().map(store::check_tag).transpose()?;
        self.options.vm.check()?;
        let subfloor = context.open()?;
        let options = image::BootOptions { kernel: self.kernel.into(), lazy: self.lazy.into(), platform: None };
        let image = image::bootable(&subfloor, &self.image, &options)?;
        ensure!(self.tag.is_some() || image.root.partitions() > 0, "name the result with --tag");
        let profile = || {
            let root = image::disk_to_profile(&subfloor, &image)?;
            let disk = image::open_disk(&subfloor, &root)?;
            disk.prefetch();
            subfloor.run_to_record(&image, &disk, self.options)?;
            image::store_boot_sets(&subfloor, &image, &root, image::Reads::of(&disk))
        };
        let profiled = profile().with_context(|| format!("cannot profile {}", self.image))?;
        let (digest, chunks, size) = (profiled.manifest.digest(), profiled.chunks, profiled.pack_size);
        self.tag.iter().try_for_each(|tag| subfloor.store.set_tag(tag, digest))?;
        context.progress.note(format!("the boot set has {}, {}", count(chunks, "chunk"), Size(size)));
        context.report(&json!({ "tag": self.tag, "digest": digest, "chunks": chunks, "size_bytes": size }), || digest)
    }
}
