use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;

use super::Context;
use super::command::{CommandArgs, exit_with};
use super::options::LazyArgs;
use super::vm_args::VmArgs;
use crate::{Command, RunOptions};

#[derive(clap::Args)]
pub struct Args {
    /// The image
    image: String,
    #[command(flatten)]
    guest: GuestArgs,
}

/// What `run` and `image profile` share.
#[derive(clap::Args)]
pub struct GuestArgs {
    #[command(flatten)]
    lazy: LazyArgs,
    /// Start the image's init as PID 1, and the command beside it
    #[arg(long)]
    boot: bool,
    /// Run this in place of the image's entrypoint and command
    #[arg(long, value_name = "PROGRAM")]
    entrypoint: Option<OsString>,
    /// The command [default: the image's]
    #[arg(value_name = "CMD", trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    how: CommandArgs,
    #[command(flatten)]
    vm: VmArgs,
}

impl GuestArgs {
    pub fn attached<T>(self, run: impl FnOnce(&RunOptions, Command) -> Result<T, crate::Error>) -> Result<T> {
        let mut options = RunOptions::default();
        options.vm = self.vm.into_options(self.lazy)?;
        options.boot = self.boot;
        options.entrypoint = self.entrypoint;
        self.how.attached(self.command, |command| run(&options, command))
    }
}

impl Args {
    pub fn run(self, context: &Context) -> ExitCode {
        let run = |subfloor: crate::Subfloor| {
            self.guest.attached(|options, command| subfloor.run(&self.image, options, command))
        };
        exit_with(context, context.open().and_then(run))
    }
}
