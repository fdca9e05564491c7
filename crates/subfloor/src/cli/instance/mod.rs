//! The commands for lasting VMs.

mod cp;
mod create;
mod logs;
mod ls;

use std::ffi::OsString;
use std::process::{self, ExitCode};

use anyhow::{Context as _, Result};
use image::units::Duration;
use serde_json::json;
use vm::instance::{Instance, Supervisor};

use self::ls::Summary;
use super::Context;
use super::output::confirm;
use crate::Subfloor;
use crate::machine::CommandOptions;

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
        options: CommandOptions,
    },
    /// Copy files to or from a running instance
    Cp(cp::Args),
    /// The process that stays with a running instance
    #[command(hide = true)]
    Supervise { name: String },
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
                let status = context.open().and_then(|subfloor| subfloor.exec(&name, command, &options));
                return Ok(super::run::exit_with(context, status));
            }
            Self::Cp(args) => args.run(context),
            Self::Supervise { name } => {
                let supervised = context.open().and_then(|subfloor| subfloor.supervise(&name));
                supervised.inspect_err(|error| Supervisor::report_failure(&format!("{error:#}")))
            }
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

impl Context {
    fn instance(&self, name: &str) -> Result<Instance> {
        Ok(Instance::open(&self.open()?.store, name)?)
    }
}

fn supervisor(subfloor: &Subfloor, name: &str) -> Result<process::Command> {
    let mut command = subfloor.own_command()?;
    command.args(["supervise", name]);
    Ok(command)
}

fn start(context: &Context, name: &str) -> Result<()> {
    let subfloor = context.open()?;
    let mut instance = Instance::open(&subfloor.store, name)?;
    match subfloor.start_instance(&mut instance, supervisor(&subfloor, name)?) {
        Err(error) if matches!(error.downcast_ref(), Some(vm::instance::Error::Running(_))) => {
            context.progress.note(format!("{name} is running already"));
        }
        started => started.with_context(|| format!("cannot start {name}"))?,
    }
    context.report(&Summary::of(&instance), String::new)
}

fn stop(context: &Context, name: &str, timeout: Duration) -> Result<()> {
    let forced = context.instance(name)?.stop(timeout.0)?;
    if forced {
        tracing::warn!("{name} did not shut down in time and was killed; what it had not synced is lost");
    }
    context.report(&json!({ "name": name, "forced": forced }), String::new)
}

fn reset(context: &Context, Destruction { name, force }: &Destruction) -> Result<()> {
    let mut instance = context.instance(name)?;
    let claim = instance.claim()?;
    confirm(&format!("discard all that {name} has written"), *force)?;
    instance.reset(&claim)?;
    context.report(&Summary::of(&instance), String::new)
}

fn delete(context: &Context, Destruction { name, force }: &Destruction) -> Result<()> {
    let mut instance = context.instance(name)?;
    confirm(&format!("delete {name} and all that it has written"), *force)?;
    instance.stop(std::time::Duration::ZERO)?;
    let claim = instance.claim()?;
    instance.delete(claim)?;
    context.report(&json!({ "name": name }), String::new)
}
