//! The commands for lasting VMs.

mod cp;
mod create;
mod logs;
mod ls;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use image::units::Duration;
use serde_json::json;
use signal_hook::consts::SIGTERM;
use signal_hook::iterator::Signals;

use super::Context;
use super::command::{CommandArgs, exit_with};
use super::output::confirm;
use crate::{Started, Stopped};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a lasting VM, and start it
    Create(Box<create::Args>),
    /// Start an instance
    Start {
        /// The instance
        name: String,
    },
    /// Shut an instance down
    Stop {
        /// The instance
        name: String,
        /// How long the guest gets before it is killed
        #[arg(long, value_name = "DURATION", default_value = "2m")]
        timeout: Duration,
    },
    /// Discard all that a stopped instance has written
    Reset(Destruction),
    /// Remove an instance and all that it has written
    Delete(Destruction),
    /// List the instances
    Ls,
    /// Print an instance's console log
    Logs(logs::Args),
    /// Run a command in an instance, and exit with its status
    Exec {
        /// The instance
        name: String,
        /// The command
        #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
        #[command(flatten)]
        options: CommandArgs,
    },
    /// Copy files to or from a running instance
    Cp(cp::Args),
    /// The process that stays with a guest
    #[command(hide = true)]
    Supervise,
}

#[derive(clap::Args)]
pub struct Destruction {
    /// The instance
    pub name: String,
    /// Do not ask
    #[arg(short, long)]
    pub force: bool,
}

impl Command {
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        match self {
            Self::Create(args) => args.run(context),
            Self::Start { name } => start(context, &name),
            Self::Stop { name, timeout } => stop(context, &name, timeout),
            Self::Reset(args) => reset(context, &args),
            Self::Delete(args) => delete(context, &args),
            Self::Ls => ls::run(context),
            Self::Logs(args) => args.run(context),
            Self::Exec { name, command, options } => {
                let exec = || {
                    let instance = context.open()?.instance(&name)?;
                    options.attached(command, |command| instance.exec(command))
                };
                return Ok(exit_with(context, exec()));
            }
            Self::Cp(args) => args.run(context),
            Self::Supervise => supervise(context),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

fn supervise(context: &Context) -> Result<()> {
    // Our death would be a power cut for the guest.
    let mut signals = Signals::new([SIGTERM])?;
    sandbox::supervise(context.callback(), std::iter::from_fn(move || signals.forever().next()))
}

fn start(context: &Context, name: &str) -> Result<()> {
    let instance = context.open()?.instance(name)?;
    if instance.start()? == Started::Already {
        context.progress.note(format!("{name} is running already"));
    }
    context.report(&instance.info()?, String::new)
}

fn stop(context: &Context, name: &str, timeout: Duration) -> Result<()> {
    let forced = context.open()?.instance(name)?.stop(timeout.0)? == Stopped::Killed;
    if forced {
        tracing::warn!("{name} did not shut down in time and was killed; what it had not synced is lost");
    }
    context.report(&json!({ "name": name, "forced": forced }), String::new)
}

fn reset(context: &Context, Destruction { name, force }: &Destruction) -> Result<()> {
    let instance = context.open()?.instance(name)?;
    confirm(&format!("discard all that {name} has written"), *force)?;
    instance.reset()?;
    context.report(&instance.info()?, String::new)
}

fn delete(context: &Context, Destruction { name, force }: &Destruction) -> Result<()> {
    let instance = context.open()?.instance(name)?;
    confirm(&format!("delete {name} and all that it has written"), *force)?;
    instance.delete()?;
    context.report(&json!({ "name": name }), String::new)
}
