use anyhow::Result;
use image::units::{Size, count};

use crate::cli::Context;
use crate::cli::output::lines;
use crate::images::PruneOptions;

#[derive(clap::Args)]
pub struct Args {
    /// Keep only the images of instances and snapshots, and remove the other tags and cached chunks
    #[arg(short, long)]
    all: bool,
    /// Say what would go, and delete nothing
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        let pruned = context.open()?.prune_images(&PruneOptions { all: self.all, dry_run: self.dry_run })?;
        let verb = if self.dry_run { "Would remove" } else { "Removed" };
        context.report(&pruned, || {
            let tags = lines(&pruned.tags, |tag| format!("{verb} tag {tag}"));
            let (blobs, files) = (count(pruned.blobs.len(), "blob"), count(pruned.temporary_files, "temporary file"));
            format!("{tags}{verb} {blobs} and {files}: {}", Size(pruned.freed_bytes))
        })
    }
}
