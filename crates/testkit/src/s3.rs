use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

/// Moto's S3 server on loopback, with one empty bucket.
pub struct S3 {
    server: Child,
    port: u16,
}

impl S3 {
    /// Small, so that most listings in tests have several pages.
    pub const PAGE_SIZE: usize = 10;

    pub fn start() -> Self {
        let tools = std::env::var_os("SUBFLOOR_TEST_TOOLS").expect("SUBFLOOR_TEST_TOOLS is not set: run ./dev test");
        let mut python = Command::new(PathBuf::from(tools).join("venv/bin/python"));
        python.args(["-c", include_str!("s3.py")]).env_clear().envs(keys()).env("AWS_EC2_METADATA_DISABLED", "true");
        python.env("MOTO_S3_DEFAULT_MAX_KEYS", Self::PAGE_SIZE.to_string());
        let spawned = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut server = spawned.expect("moto is not installed: run ./dev test");
        let mut port = String::new();
        BufReader::new(server.stdout.take().unwrap()).read_line(&mut port).unwrap();
        Self { server, port: port.trim().parse().expect("moto did not start") }
    }

    /// Holds the endpoint too, so that no client can go anywhere else.
    pub fn url(&self, prefix: &str) -> String {
        format!("s3://bucket/{prefix}?endpoint=http://127.0.0.1:{}", self.port)
    }

    /// The static keys that every client must be given.
    pub fn environment(&self) -> Vec<(String, String)> {
        keys()
    }
}

fn keys() -> Vec<(String, String)> {
    ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| (name.to_owned(), "testing".to_owned())).into()
}

impl Drop for S3 {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}
