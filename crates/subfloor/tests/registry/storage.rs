use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use testkit::{Cli, FaultyRegistry, S3};

use super::*;

/// A registry's data, and the commands that work on it.
pub struct Storage {
    pub cli: Cli,
    s3: Option<S3>,
}

impl Storage {
    pub fn directory() -> Self {
        Self { cli: Cli::new(env!("CARGO_BIN_EXE_subfloor")), s3: None }
    }

    pub fn s3() -> Self {
        Self { s3: Some(S3::start()), ..Self::directory() }
    }

    pub fn path(&self) -> PathBuf {
        self.cli.path("registry data")
    }

    pub fn root(&self) -> String {
        self.s3.as_ref().map_or_else(|| self.path().display().to_string(), |s3| s3.url("data"))
    }

    /// A proxy before S3, and the root that leads through it.
    pub fn proxy(&self) -> (FaultyRegistry, String) {
        self.s3.as_ref().expect("only S3 has a proxy").proxy("data")
    }

    /// `subfloor --json registry VERB --root ROOT FLAGS`.
    pub fn command(&self, verb: &str, root: &str, flags: &[&str]) -> Command {
        let mut command = self.cli.command(&[&["--json", "registry", verb, "--root", root], flags].concat());
        command.envs(self.s3.iter().flat_map(S3::environment));
        command
    }

    pub fn serve(&self, flags: &[&str]) -> Server {
        self.serve_from(&self.root(), flags)
    }

    pub fn serve_from(&self, root: &str, flags: &[&str]) -> Server {
        Server::start(self.serve_command(root, flags))
    }

    pub fn serve_command(&self, root: &str, flags: &[&str]) -> Command {
        self.command("serve", root, &[&["--listen", "127.0.0.1:0"], flags].concat())
    }

    #[track_caller]
    pub fn gc(&self, flags: &[&str]) -> Value {
        serde_json::from_str(&testkit::run(&mut self.command("gc", &self.root(), flags))).unwrap()
    }

    /// Collects all that is garbage now.
    #[track_caller]
    pub fn gc_now(&self, flags: &[&str]) -> Value {
        self.let_time_pass();
        self.gc(&[&["--grace", "0"], flags].concat())
    }

    /// Until the storage's clock reads later than all that it holds.
    pub fn let_time_pass(&self) {
        std::thread::sleep(Duration::from_millis(if self.s3.is_some() { 1050 } else { 20 }));
    }

    /// Until every link in a bucket is old enough for a server to refresh it.
    pub fn let_links_age(&self) {
        std::thread::sleep(Duration::from_millis(3050));
    }
}

/// Killed when dropped.
pub struct Server {
    pub child: Child,
    client: Client,
}

impl Server {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let host = lines.find_map(|line| Some(line.ok()?.split_once("://")?.1.trim_end_matches('"').to_owned()));
        Self { child, client: Client { host: host.expect("the server did not start") } }
    }
}

impl std::ops::Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
