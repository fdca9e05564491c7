use std::process::Command;

use serde_json::Value;
use testkit::{Cli, S3, run};

pub fn cli() -> Cli {
    Cli::new(env!("CARGO_BIN_EXE_subfloor"))
}

/// A host with an empty store, and the keys to a pool in S3.
pub struct Host<'a> {
    pub cli: Cli,
    s3: &'a S3,
}

impl<'a> Host<'a> {
    pub fn new(s3: &'a S3) -> Self {
        Self { cli: cli(), s3 }
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.cli.command(arguments);
        command.envs(self.s3.environment()).env("SUBFLOOR_POOL", self.s3.url("pool"));
        command
    }

    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        run(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[&["--json"], arguments].concat())).unwrap()
    }
}
