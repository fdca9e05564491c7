//! `subfloor ssh`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use api::errors::{Context as _, Result};
use api::{Instance, Subfloor};
use serde_json::json;

use crate::{Context, stdio};

#[derive(clap::Args)]
pub struct Args {
    /// The instance [default user: that of its commands]
    #[arg(value_name = "[USER@]NAME")]
    target: String,
    /// Print a Host entry for ~/.ssh/config, with which ssh, scp, rsync and editors reach it
    #[arg(long, conflicts_with = "arguments")]
    config_block: bool,
    /// Carry one connection on standard input and output
    #[arg(long, hide = true)]
    proxy: bool,
    /// More options of ssh, and a command
    #[arg(value_name = "ARGS", trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        let (user, name) =
            self.target.rsplit_once('@').map_or((None, &*self.target), |(user, name)| (Some(user), name));
        let subfloor = context.open()?;
        let instance = subfloor.instance(name)?;
        if self.proxy {
            return Ok(instance.serve_ssh(stdio::stdin(), stdio::stdout(), stdio::stderr())?.into());
        }
        let settings = settings(&subfloor, &instance, user)?;
        if self.config_block {
            let lines: String = settings.iter().map(|(key, value)| format!("  {key} {value}\n")).collect();
            let block = format!("Host {name}\n{lines}");
            return context
                .report(&json!({ "name": name, "config_block": block }), || &block)
                .map(|()| ExitCode::SUCCESS);
        }
        let options = settings.iter().map(|(key, value)| format!("-o{key}={value}"));
        Err(Command::new("ssh").args(options).arg(name).args(self.arguments).exec())
            .context("cannot run ssh; install OpenSSH's client")
    }
}

fn settings(subfloor: &Subfloor, instance: &Instance, user: Option<&str>) -> Result<[(&'static str, String); 8]> {
    let access = instance.ssh_access()?;
    let mut proxy = for_shell(subfloor.program().unwrap_or("subfloor".as_ref()));
    for (flag, path) in [("--store", Some(subfloor.store_dir())), ("--config", subfloor.config_file())] {
        proxy.extend(path.map(|path| format!(" {flag} {}", for_shell(&path))));
    }
    Ok([
        ("User", user.unwrap_or(&access.user).to_owned()),
        ("IdentityFile", for_config(&access.identity)),
        ("IdentitiesOnly", "yes".to_owned()),
        ("HostKeyAlias", instance.name().to_owned()),
        ("UserKnownHostsFile", for_config(&access.known_hosts)),
        ("StrictHostKeyChecking", "yes".to_owned()),
        ("UpdateHostKeys", "no".to_owned()),
        ("ProxyCommand", format!("{proxy} ssh --proxy {}", instance.name())),
    ])
}

/// To ssh, `%` starts a token.
fn text_of(path: &Path) -> String {
    path.to_string_lossy().replace('%', "%%")
}

fn for_shell(path: &Path) -> String {
    format!("'{}'", text_of(path).replace('\'', r"'\''"))
}

fn for_config(path: &Path) -> String {
    format!("\"{}\"", text_of(path).replace('\\', r"\\").replace('"', "\\\""))
}
