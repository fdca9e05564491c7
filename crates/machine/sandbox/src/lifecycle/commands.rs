//! Working in an instance: commands and their output.

use base::{Kind, Result, ensure};
use protocol::agent::Exec;

use crate::attached::{Spawned, attend};
use crate::command::{Command, Output};
use crate::host::Host;
use crate::instance::Instance;
use crate::logs::Logs;
use crate::options::LogOptions;
use crate::supervisor::{Client, Request};

pub fn exec(host: &Host, instance: &Instance, command: Command) -> Result<Output> {
    let request = request_for(host, instance, &command, false)?;
    let client = Client::of(instance, &host.images.progress)?;
    let signals = command.listen();
    attend(command, client.socket(), request, &signals)?.ok_or_else(|| lost(instance))
}

pub fn spawn(host: &Host, instance: &Instance, command: Command) -> Result<Spawned> {
    ensure!(
        !command.has_streams(),
        Kind::InvalidInput.error("a command in the background has no input and no writers")
    );
    let request = request_for(host, instance, &command, true)?;
    let client = Client::of(instance, &host.images.progress)?;
    Spawned::start(command, client.socket(), &request)?.ok_or_else(|| lost(instance))
}

fn request_for(host: &Host, instance: &Instance, command: &Command, is_detached: bool) -> Result<Request> {
    ensure!(!command.argv.is_empty(), Kind::InvalidInput.error("the command is empty"));
    let image = host.images.store.image(&instance.metadata().lower_digest)?;
    let defaults = instance.spec().applied_to(&image.config.run);
    let exec = Exec { owner: Some(defaults.user.clone()), ..command.to_exec(&defaults) };
    Ok(Request::Exec { command: exec, timeout: command.timeout, is_detached, container: None })
}

fn lost(instance: &Instance) -> base::Error {
    if instance.is_suspended() {
        return instance.not_running().into();
    }
    Kind::Guest.error(format!("the command was cut off, since {} has stopped or lost its connection", instance.name()))
}

pub fn logs(instance: &Instance, options: LogOptions) -> Result<Logs> {
    Logs::open(instance, options)
}
