use std::fs;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use oci::Digest;
use store::{Places, Store};
use testkit::{Cli, Entry, ImageSpec, Layer, noise, run, tool};

pub fn cli() -> Cli {
    Cli::new(env!("CARGO_BIN_EXE_subfloor"))
}

pub fn store(cli: &Cli) -> Store {
    Store::open(&cli.store(), &Places::default()).unwrap()
}

pub fn tagged(cli: &Cli, tag: &str) -> Digest {
    store(cli).tag(tag).unwrap().unwrap_or_else(|| panic!("there is no tag {tag}")).digest
}

/// Two layers that no other seed shares. The first is large enough to be staged when it comes from a stream.
pub fn ordinary(seed: u64) -> ImageSpec {
    let layer = |name, size| Layer::of(&[Entry::file(name, noise(seed, size))]);
    ImageSpec::new(vec![layer("large", 1_100_000), layer("small", 100)])
}

pub fn skopeo(arguments: &[&str]) -> String {
    run(tool("skopeo").arg("--insecure-policy").args(arguments))
}

pub fn with_input(command: &mut Command, input: &[u8]) -> Output {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // A command that refuses its input may stop reading it.
    let _ = child.stdin.take().unwrap().write_all(input);
    child.wait_with_output().unwrap()
}

/// No name, no manifest and no temporary file.
#[track_caller]
pub fn assert_no_trace(cli: &Cli) {
    let store = store(cli);
    assert_eq!(store.tag_names().unwrap(), [""; 0]);
    assert!(store.digests().unwrap().iter().all(|blob| store.try_document(blob).unwrap().is_none()));
    assert_eq!(fs::read_dir(store.scratch_dir()).unwrap().count(), 0);
}
