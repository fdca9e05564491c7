use std::process::ExitCode;

use anyhow::{Context as _, Result};

use super::Context;
use crate::cli::options::{KernelArgs, LazyArgs};
use crate::machine::RunOptions;

/// What Docker exits with when the failure is its own, not the command's.
const OUR_FAILURE: u8 = 125;

#[derive(clap::Args)]
pub struct Args {
    /// The image
    image: String,
    #[command(flatten)]
    lazy: LazyArgs,
    #[command(flatten)]
    options: RunOptions,
    #[command(flatten)]
    kernel: KernelArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> ExitCode {
        let run = || {
            let subfloor = context.open()?;
            self.options.vm.check()?;
            let options = image::BootOptions { kernel: self.kernel.into(), lazy: self.lazy.into(), platform: None };
            let boot = || subfloor.run(&image::bootable(&subfloor, &self.image, &options)?, &self.options);
            boot().with_context(|| format!("cannot run {}", self.image))
        };
        exit_with(context, run())
    }
}

/// The status of a guest's command, or one that tells why it did not run.
pub fn exit_with(context: &Context, status: Result<u8>) -> ExitCode {
    ExitCode::from(status.unwrap_or_else(|error| {
        context.progress.note(format!("{error:#}"));
        match error.downcast_ref() {
            Some(vm::agent::Error::Refused { status, .. }) => *status,
            _ => OUR_FAILURE,
        }
    }))
}
