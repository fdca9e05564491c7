//! The command line. Each command parses, calls one method of [`Subfloor`], and prints.

mod bars;
mod command;
mod disk;
mod image;
mod instance;
mod log;
mod manuals;
mod options;
mod output;
mod pool;
mod registry;
mod run;
mod snapshot;
mod system;
mod terminal;
mod vm_args;

use std::path::PathBuf;
use std::process::ExitCode;

use ::image::config::Config;
use ::image::{Progress, Settings};
use anyhow::Result;
use clap::{Args, Parser, Subcommand};

use self::bars::Bars;
use crate::Subfloor;

/// Turn any OCI image into the root disk of a microVM, and store, ship, stream and boot it
#[derive(Parser)]
#[command(name = "subfloor", version)]
struct Cli {
    #[command(flatten)]
    globals: Globals,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Globals {
    /// The store [default: ~/.local/share/subfloor]
    #[arg(long, global = true, env = "SUBFLOOR_STORE", value_name = "DIR")]
    store: Option<PathBuf>,
    /// The config file [default: ~/.config/subfloor/config.yaml]
    #[arg(long, global = true, env = "SUBFLOOR_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a command in a throwaway VM, and exit with its status
    Run(run::Args),
    #[command(flatten)]
    Instance(instance::Command),
    /// Copy instances, to clone them later
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Build, ship and manage images
    #[command(subcommand)]
    Image(image::Command),
    /// Serve root disks to any VMM
    #[command(subcommand)]
    Disk(disk::Command),
    /// Check this host, and see and reclaim space
    #[command(subcommand)]
    System(system::Command),
    /// Pull and tag every image that the config names
    PullImages,
    /// Run a registry, and collect its garbage
    #[command(subcommand)]
    Registry(registry::Command),
    /// Store each layer once, in a bucket or a directory, and boot from there
    Pool(pool::Args),
}

impl Command {
    fn run(self, context: &Context) -> Result<ExitCode> {
        let done = |()| ExitCode::SUCCESS;
        match self {
            Self::Run(args) => Ok(args.run(context)),
            Self::Instance(command) => command.run(context),
            Self::Snapshot(command) => command.run(context).map(done),
            Self::Image(command) => command.run(context).map(done),
            Self::Disk(command) => command.run(context).map(done),
            Self::System(command) => command.run(context).map(done),
            Self::PullImages => image::pull::configured(context).map(done),
            Self::Registry(command) => command.run(context).map(done),
            Self::Pool(args) => args.run(context).map(done),
        }
    }
}

/// What every command is given.
struct Context {
    globals: Globals,
    progress: Bars,
}

impl Context {
    /// Reads the config and opens the store.
    fn open(&self) -> Result<Subfloor> {
        let config_file = self.globals.config.clone().or_else(Config::usual_file);
        let subfloor = Subfloor::new(&Settings { store: self.globals.store.clone(), config_file }, self.callback())?;
        Ok(Subfloor { program: own_program(), ..subfloor })
    }

    fn callback(&self) -> Progress {
        let bars = self.progress.clone();
        Progress::new(move |event| bars.show(event))
    }
}

/// This very binary supervises guests, even if an upgrade has replaced its file since it started.
fn own_program() -> Option<PathBuf> {
    let running = PathBuf::from(format!("/proc/{}/exe", std::process::id()));
    [std::env::current_exe().ok()?, running].into_iter().find(|path| path.exists())
}

pub fn main() -> ExitCode {
    let Cli { globals, command } = Cli::parse();
    let context = Context { globals, progress: Bars::stderr() };
    log::to_notes(context.progress.clone());
    command.run(&context).unwrap_or_else(|error| {
        context.progress.note(format!("{error:#}"));
        ExitCode::FAILURE
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_flags_clash() {
        super::Cli::command().debug_assert();
    }
}
