//! `subfloor image`.

mod tag;

use anyhow::Result;
use clap::Subcommand;

use super::Context;

#[derive(Subcommand)]
pub enum Command {
    /// Give an image a local name
    Tag(tag::Args),
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Tag(args) => args.run(context),
        }
    }
}
