use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::process::{fails, notes, run};

/// The `subfloor` binary with a home, store and config of its own.
pub struct Cli {
    binary: PathBuf,
    home: TempDir,
    variables: Vec<(&'static str, OsString)>,
}

impl Cli {
    pub fn new(binary: impl Into<PathBuf>) -> Self {
        Self::inside(&std::env::temp_dir(), binary)
    }

    /// With its home below `parent`.
    pub fn inside(parent: &Path, binary: impl Into<PathBuf>) -> Self {
        let cli = Self { binary: binary.into(), home: TempDir::new_in(parent).unwrap(), variables: Vec::new() };
        cli.set_config("");
        cli
    }

    /// A path in the home directory, which is removed with `self`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub fn store(&self) -> PathBuf {
        self.path("store")
    }

    pub fn set_config(&self, yaml: &str) {
        fs::write(self.path("config.yaml"), yaml).unwrap();
    }

    /// For every later command.
    pub fn set_variable(&mut self, name: &'static str, value: impl Into<OsString>) {
        self.variables.push((name, value.into()));
    }

    /// Runs in the home directory and inherits only `PATH`, so that no credentials or proxies leak in.
    pub fn command(&self, arguments: &[impl AsRef<OsStr>]) -> Command {
        self.command_of(&self.binary, arguments)
    }

    /// Like [`Self::command`], with another build of Subfloor.
    pub fn command_of(&self, binary: &Path, arguments: &[impl AsRef<OsStr>]) -> Command {
        let mut command = Command::new(binary);
        command.args(arguments).current_dir(self.home.path()).stdin(Stdio::null()).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap_or_default()).env("HOME", self.home.path());
        command.env("SUBFLOOR_STORE", self.store()).env("SUBFLOOR_CONFIG", self.path("config.yaml"));
        // Guests then behave alike on every host, and no test waits for the KVM probe.
        command.env("SUBFLOOR_ACCEL", "emulation").envs(self.variables.clone());
        command
    }

    /// The standard output of a run that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        run(&mut self.command(arguments))
    }

    /// The standard error of a run that must succeed.
    #[track_caller]
    pub fn notes(&self, arguments: &[&str]) -> String {
        notes(&mut self.command(arguments))
    }

    /// The standard error of a run that must fail.
    #[track_caller]
    pub fn fails(&self, arguments: &[&str]) -> String {
        fails(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> serde_json::Value {
        let stdout = self.ok(&[&["--json"], arguments].concat());
        serde_json::from_str(&stdout).unwrap_or_else(|error| panic!("{error} in: {stdout}"))
    }
}
