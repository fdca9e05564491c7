//! `subfloor image`.

mod build;
mod export;
mod tag;

use anyhow::Result;
use clap::Subcommand;

use super::Context;

#[derive(Subcommand)]
pub enum Command {
    /// Make an image bootable, by adding a kernel, an initramfs and a root disk
    Build(build::Args),
    /// Write an image's root filesystem to a file, for any VMM
    Export(export::Args),
    /// Give an image a local name
    Tag(tag::Args),
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Build(args) => args.run(context),
            Self::Export(args) => args.run(context),
            Self::Tag(args) => args.run(context),
        }
    }
}
