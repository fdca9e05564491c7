use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use oci::{Descriptor, Digest, Index, IndexFields, Manifest, Platform, annotation};
use serde_json::Value;
use store::{Places, Store};
use testkit::{Cli, Entry, ImageSpec, Layer, Layout, noise, run, tool};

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

/// One small layer that no other seed shares.
pub fn tiny(seed: u64) -> ImageSpec {
    ImageSpec::new(vec![Layer::of(&[Entry::file("file", noise(seed, 100))])])
}

/// Adds an image with Shed's annotations. Its boot blobs are noise, which is enough for all but booting.
pub fn add_bootable(layout: &mut Layout, tag: &str, seed: u64) -> Manifest {
    let mut image = tiny(seed);
    for (key, size) in [(annotation::KERNEL, 300), (annotation::INITRD, 200), (annotation::EROFS, 300_000)] {
        image.annotations.insert(key.into(), layout.put_blob(&noise(seed, size)).to_string());
    }
    image.annotations.insert("org.example.note".into(), "é \u{1b}[2J".into());
    layout.add(tag, &image)
}

/// Adds an index of an attestation, a foreign platform and the host's. Gives it and those three.
pub fn add_index(layout: &mut Layout, tag: &str) -> (Index, [Manifest; 3]) {
    let mut entries = Vec::new();
    let platforms = ["unknown/unknown", "linux/s390x", &Platform::host().to_string()];
    let manifests = platforms.map(|platform| {
        let (platform, mut image): (Platform, _) = (platform.parse().unwrap(), tiny(100 + entries.len() as u64));
        (image.config["os"], image.config["architecture"]) =
            (platform.os.clone().into(), platform.architecture.clone().into());
        let manifest = layout.add(tag, &image);
        entries.push(Descriptor { platform: Some(platform), ..manifest.descriptor() });
        manifest
    });
    let index = Index::new(IndexFields::new(entries));
    layout.put_blob(index.bytes());
    layout.tag(tag, index.descriptor());
    (index, manifests)
}

/// The image's entry in `image ls`.
#[track_caller]
pub fn listed(cli: &Cli, digest: &Digest) -> Value {
    let images = cli.json(&["image", "ls"]);
    let entry = images.as_array().unwrap().iter().find(|image| image["digest"] == digest.to_string());
    entry.unwrap_or_else(|| panic!("{digest} is not in {images}")).clone()
}

pub fn write(path: &Path, text: impl ToString) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text.to_string()).unwrap();
}

/// The digest of the manifest or index as skopeo reads it.
pub fn skopeo_digest(arguments: &[&str]) -> Digest {
    Digest::of(skopeo(&[&["inspect", "--raw"], arguments].concat()).as_bytes())
}

/// Copies between a layout and a registry without TLS, keeping digests unless `flags` ask for another format.
pub fn skopeo_copy(flags: &[&str], from: &str, to: &str) {
    skopeo(&[&["copy", "--src-tls-verify=false", "--dest-tls-verify=false"], flags, &[from, to]].concat());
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
