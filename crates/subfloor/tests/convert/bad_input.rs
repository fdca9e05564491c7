use std::fs;
use std::path::Path;

use testkit::{Cli, Entry, ImageSpec, Layer, Layout, Mount, fails, noise};

use crate::cli;

fn two_layers() -> ImageSpec {
    ImageSpec::new(vec![
        Layer::of(&[Entry::file("a", noise(1, 3_000_000))]),
        Layer::of(&[Entry::file("b", noise(2, 9000))]),
    ])
}

fn files_under(directory: &Path) -> usize {
    let entries = fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.map(|path| if path.is_dir() { files_under(&path) } else { 1 }).sum()
}

/// Each command names the cause, and leaves an old result as it was and nothing in the store.
#[track_caller]
fn assert_refused(cli: &Cli, source: &str, words: &[&str]) {
    fs::create_dir_all(cli.path("out")).unwrap();
    fs::write(cli.path("out/disk"), "old").unwrap();
    let export = cli.fails(&["image", "export", source, "-o", "out/disk"]);
    let build = cli.fails(&["image", "build", "--from", source, "-t", "built"]);
    let chunked = cli.fails(&["image", "build", "--from", source, "-t", "built", "--form", "chunked"]);
    for message in [export, build, chunked] {
        assert!(words.iter().all(|word| message.contains(word)), "{words:?} are not all in: {message}");
    }
    assert_eq!(fs::read(cli.path("out/disk")).unwrap(), b"old");
    assert_eq!(files_under(&cli.path("out")), 1);
    assert_eq!(files_under(&cli.store().join("blobs")) + files_under(&cli.store().join("tags")), 0);
    assert_eq!(files_under(&cli.store().join(".subfloor/tmp")), 0);
}

#[test]
fn a_damaged_cut_or_missing_layer_is_named() {
    let (cli, mut layout) = (cli(), Layout::default());
    let layer = layout.add("app", &two_layers()).layers[1].digest.clone();
    let (path, name) = (layout.blob_path(&layer), layer.to_string());
    let good = fs::read(&path).unwrap();
    for position in [0, 4, 20, good.len() / 2, good.len() - 1] {
        let mut damaged = good.clone();
        damaged[position] ^= 1;
        fs::write(&path, damaged).unwrap();
        assert_refused(&cli, &layout.source("app"), &[&name, "digest mismatch"]);
    }
    fs::write(&path, &good[..good.len() / 2]).unwrap();
    assert_refused(&cli, &layout.source("app"), &[&name, "cut short"]);
    fs::remove_file(&path).unwrap();
    assert_refused(&cli, &layout.source("app"), &[&name, "missing"]);
}

#[test]
fn a_wrong_diff_id_is_named() {
    let (cli, mut layout, mut spec) = (cli(), Layout::default(), two_layers());
    spec.config["rootfs"]["diff_ids"][1] = spec.config["rootfs"]["diff_ids"][0].clone();
    layout.add("app", &spec);
    assert_refused(&cli, &layout.source("app"), &["layer 2", "diff ID mismatch"]);
}

#[test]
fn an_unknown_way_to_apply_layers_is_named() {
    let (cli, mut layout, mut spec) = (cli(), Layout::default(), two_layers());
    spec.config["rootfs"]["type"] = "layers+base".into();
    layout.add("app", &spec);
    assert_refused(&cli, &layout.source("app"), &["unknown type \"layers+base\""]);
}

#[test]
fn another_architecture_is_exported_only_on_request() {
    let (cli, mut layout, mut spec) = (cli(), Layout::default(), two_layers());
    spec.config["architecture"] = "s390x".into();
    layout.add("app", &spec);
    assert_refused(&cli, &layout.source("app"), &["linux/s390x", "architecture"]);
    cli.ok(&["image", "export", &layout.source("app"), "--platform", "linux/s390x", "-o", "disk"]);
    assert!(Mount::erofs(&cli.path("disk")).path().join("b").exists());
}

#[test]
fn the_limit_on_layers_is_exact() {
    let (cli, mut layout) = (cli(), Layout::default());
    let layers: Vec<_> = (0..257).map(|number| Layer::of(&[Entry::file(number.to_string(), "")])).collect();
    layout.add("over", &ImageSpec::new(layers.clone()));
    layout.add("at", &ImageSpec::new(layers[..256].to_vec()));
    assert_refused(&cli, &layout.source("over"), &["257 layers", "limit of 256"]);
    cli.ok(&["image", "export", &layout.source("at"), "-o", "disk"]);
    assert_eq!(files_under(Mount::erofs(&cli.path("disk")).path()), 256);
}

#[test]
fn a_full_disk_is_named_and_gets_its_room_back() {
    let (cli, mut layout) = (cli(), Layout::default());
    layout.add("app", &two_layers());
    let small = Mount::new(Path::new("none"), "tmpfs", "size=1m");
    for format in ["erofs", "ext4"] {
        let mut export = cli.command(&["image", "export", &layout.source("app"), "--format", format, "-o"]);
        let message = fails(export.arg(small.path().join("disk")));
        assert!(message.contains("No space left"), "{message}");
        assert_eq!(files_under(small.path()), 0);
    }
    let mut build = cli.command(&["image", "build", "--from", &layout.source("app"), "-t", "built"]);
    let message = fails(build.env("SUBFLOOR_STORE", small.path()));
    assert!(message.contains("No space left"), "{message}");
    fs::write(small.path().join("room"), noise(1, 900_000)).unwrap();
}

#[test]
fn without_any_kernel_the_message_names_the_cure() {
    let (cli, mut layout) = (cli(), Layout::default());
    layout.add("app", &two_layers());
    let hide_kernels = "mount -t tmpfs none /boot && mount -t tmpfs none /lib/modules && exec \"$@\"";
    let mut build = testkit::tool("unshare");
    build.args(["--mount", "sh", "-c", hide_kernels, "sh", env!("CARGO_BIN_EXE_subfloor"), "--config", "/dev/null"]);
    let message = fails(build.arg("--store").arg(cli.store()).args([
        "image",
        "build",
        "--from",
        &layout.source("app"),
        "-t",
        "x",
    ]));
    assert!(message.contains("`subfloor system kernel install`"), "{message}");
}
