use std::process::Command;

use tempfile::NamedTempFile;

use crate::{run, tool};

/// Kills commands at a chosen change to a file.
pub struct Killer(NamedTempFile);

impl Default for Killer {
    fn default() -> Self {
        let (source, library) = (concat!(env!("CARGO_MANIFEST_DIR"), "/src/kill_at.c"), NamedTempFile::new().unwrap());
        run(tool("cc").args(["-shared", "-fPIC", source, "-ldl", "-o"]).arg(library.path()));
        Self(library)
    }
}

impl Killer {
    /// Steps count from 1, so at 0 the command lives.
    pub fn at(&self, step: usize, mut command: Command) -> Command {
        command.env("LD_PRELOAD", self.0.path()).env("KILL_AT", step.to_string());
        command
    }

    /// Also counts the changes that do not go through libc, such as `rustix` makes. The command must start no other.
    pub fn at_system_call(&self, step: usize, command: Command) -> Command {
        let mut command = self.at(step, command);
        command.env("KILL_AT_SYSTEM_CALLS", "1");
        command
    }
}
