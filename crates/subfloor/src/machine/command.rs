//! What runs in a guest, by Docker's rules.

use std::ffi::OsString;

use anyhow::{Result, ensure};
use oci::RunConfig;
use vm::agent::Exec;

const INIT: &str = "/sbin/init";

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Command options")]
pub(crate) struct CommandOptions {
    /// Set a variable. Without a value it is taken from this environment
    #[arg(short, long, value_name = "NAME[=VALUE]")]
    env: Vec<OsString>,
    /// The working directory [default: the image's]
    #[arg(short, long, value_name = "DIR")]
    workdir: Option<String>,
    /// The user, by name or number [default: the image's]
    #[arg(short, long, value_name = "USER[:GROUP]")]
    user: Option<String>,
    /// Pass standard input to the command
    #[arg(short, long)]
    interactive: bool,
    /// Give the command a terminal
    #[arg(short, long)]
    tty: bool,
}

impl CommandOptions {
    pub(super) fn exec(&self, image: &RunConfig, argv: Vec<OsString>) -> Exec {
        let with_value = |variable: &OsString| match variable.as_encoded_bytes().contains(&b'=') {
            true => Some(variable.clone()),
            false => Some([variable.clone(), std::env::var_os(variable)?].join("=".as_ref())),
        };
        Exec {
            argv,
            env: image.env.iter().map(OsString::from).chain(self.env.iter().filter_map(with_value)).collect(),
            user: self.user.clone().unwrap_or_else(|| image.user.clone()),
            directory: self.workdir.clone().unwrap_or_else(|| image.working_dir.clone()),
            stdin: self.interactive,
            terminal: self.tty,
        }
    }
}

/// Whether the image's init is PID 1, and the command. With an init there need be no command.
pub(super) fn plan(
    image: &RunConfig,
    entrypoint: Option<&OsString>,
    command: &[OsString],
    boot: bool,
) -> Result<(bool, Vec<OsString>)> {
    let words = |words: &[String]| words.iter().map(OsString::from).collect::<Vec<_>>();
    // An entrypoint of one's own also drops the image's Cmd, which was written for another.
    let (mut entrypoint, default) = match entrypoint {
        Some(program) => (Vec::from_iter(Some(program.clone()).filter(|program| !program.is_empty())), Vec::new()),
        None => (words(&image.entrypoint), words(&image.cmd)),
    };
    let mut command = if command.is_empty() { default } else { command.to_vec() };
    let mut boot = boot;
    for part in [&mut entrypoint, &mut command] {
        match part.first() {
            Some(program) if program == INIT => (boot, *part) = (true, Vec::new()),
            Some(_) => break,
            None => {}
        }
    }
    entrypoint.append(&mut command);
    ensure!(boot || !entrypoint.is_empty(), "the image names no command; give one after --");
    Ok((boot, entrypoint))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entrypoint_and_cmd_combine_as_in_docker() {
        let plan = |image: [&str; 2], entrypoint: Option<&str>, command: &str| {
            let [own_entrypoint, cmd] = image.map(|words| words.split_whitespace().map(String::from).collect());
            let image = RunConfig { entrypoint: own_entrypoint, cmd, ..RunConfig::default() };
            let command: Vec<_> = command.split_whitespace().map(OsString::from).collect();
            let (boot, argv) = plan(&image, entrypoint.map(OsString::from).as_ref(), &command, false).ok()?;
            Some(format!("{}{}", if boot { "boot: " } else { "" }, argv.join(" ".as_ref()).display()))
        };
        assert_eq!(plan(["app -v", "serve"], None, "").unwrap(), "app -v serve");
        assert_eq!(plan(["app -v", "serve"], None, "check").unwrap(), "app -v check");
        assert_eq!(plan(["app -v", "serve"], Some("sh"), "").unwrap(), "sh");
        assert_eq!(plan(["app -v", "serve"], Some(""), "ls /").unwrap(), "ls /");
        assert_eq!(plan(["/sbin/init", "bash"], None, "uptime").unwrap(), "boot: uptime");
        assert_eq!(plan(["", "/sbin/init"], None, "").unwrap(), "boot: ");
        assert_eq!(plan(["ls", ""], None, "/sbin/init").unwrap(), "ls /sbin/init");
        assert_eq!(plan(["", ""], None, ""), None);
    }
}
