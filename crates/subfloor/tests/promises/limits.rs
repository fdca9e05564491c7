//! Each stated limit, from just past it, with memory and processor time capped. `bench/scale.py` has the costly ones.

use std::fs::{self, File};

use oci::{Descriptor, Index, IndexFields, Platform};
use testkit::{Cli, Entry, ImageSpec, Layer, Layout, fails, run, tar, tool};

use crate::BINARY;

fn capped(cli: &Cli, arguments: &[&str]) -> std::process::Command {
    let mut command = tool("prlimit");
    command.args(["--data=1000000000", "--cpu=120", BINARY, "--store=store", "--config=config.yaml"]);
    command.args(arguments).current_dir(cli.path(""));
    command
}

#[track_caller]
fn assert_refused(cli: &Cli, arguments: &[&str], words: &str) {
    let message = fails(&mut capped(cli, arguments));
    assert!(message.contains(words), "{words:?} is not in: {message:.1000}");
}

/// `make` gives an image that has some quantity at the limit, or one more.
#[track_caller]
fn assert_exact(limit: usize, words: &str, format: &str, make: impl Fn(usize) -> ImageSpec) {
    let (cli, mut layout) = (Cli::new(BINARY), Layout::default());
    let source = layout.source("image");
    let export = ["image", "export", &source, "--format", format, "-o", "disk"];
    layout.add("image", &make(limit + 1));
    assert_refused(&cli, &export, words);
    assert!(!cli.path("disk").exists());
    layout.add("image", &make(limit));
    run(&mut capped(&cli, &export));
    match format {
        "ext4" => testkit::e2fsck(&cli.path("disk")),
        _ => _ = run(tool("fsck.erofs").arg(cli.path("disk"))),
    }
}

fn of(entries: impl IntoIterator<Item = Entry>) -> ImageSpec {
    ImageSpec::new(vec![Layer::plain(&tar(&Vec::from_iter(entries)))])
}

#[test]
fn names_and_links() {
    let path = |length: usize| ("d".repeat(99) + "/").repeat(40) + &"f".repeat(length - 4000);
    let chain = |length: usize| {
        let links = (0..length).map(|number| Entry::symlink(number.to_string(), (number + 1).to_string()));
        of(links.chain([Entry::file("0/file", "")]))
    };
    assert_exact(255, "limit of 255", "ext4", |length| of([Entry::file("n".repeat(length), "")]));
    assert_exact(4095, "limit of 4095", "ext4", |length| of([Entry::file(path(length), "")]));
    assert_exact(4095, "limit of 4095", "ext4", |length| of([Entry::symlink("s", path(length))]));
    assert_exact(1024, "limit of 1024", "ext4", |depth| of([Entry::file("d/".repeat(depth) + "f", "")]));
    assert_exact(40, "limit of 40", "erofs", chain);
    let links = |count| (1..count).map(|number| Entry::hard_link(format!("{}/{number}", number % 50), "f"));
    assert_exact(65_000, "links", "ext4", |count| of([Entry::file("f", "")].into_iter().chain(links(count))));
}

#[test]
fn xattrs_headers_and_sizes() {
    let file = || Entry::file("f", "");
    let xattrs = |total: usize| {
        let entry = file().xattr("user.a", [1; 60_000]).xattr("user.b", [2; 60_000]);
        of([entry.xattr("user.c", vec![3; total - 120_000 - 3 * 14])])
    };
    for format in ["erofs", "ext4"] {
        assert_exact(65_535, "limit of 65535", format, |size| of([file().xattr("user.a", vec![1; size])]));
        assert_exact(128 << 10, "limit of 131072", format, xattrs);
        assert_exact((1 << 44) - 4096, "size of a file", format, |size| of([Entry::sparse("f", size as u64, &[])]));
    }
    let header = |size: usize| of([file().pax("comment", vec![b'x'; size - 512 - "1048576 comment=\n".len()])]);
    assert_exact(1 << 20, "limit of 1048576", "erofs", header);
    let names = (0..40).fold(file(), |entry, number| entry.xattr(&format!("user.{number:0100}"), ""));
    let (cli, mut layout) = (Cli::new(BINARY), Layout::default());
    layout.add("names", &of([names]));
    assert_refused(&cli, &["image", "export", &layout.source("names"), "--format=ext4", "-o", "disk"], "4 KiB");
}

#[test]
fn documents() {
    assert_exact(4 << 20, "limit of 4194304", "erofs", |size| {
        let mut image = of([]);
        image.annotations.insert("padding".into(), String::new());
        image.annotations.insert("padding".into(), "x".repeat(size - image.manifest().bytes().len()));
        image
    });
    assert_exact(16 << 20, "limit of 16777216", "erofs", |size| {
        let mut image = of([]);
        image.config["padding"] = "".into();
        image.config["padding"] = "x".repeat(size - image.config.to_string().len()).into();
        image
    });
}

#[test]
fn archives_and_indexes() {
    let (cli, mut layout) = (Cli::new(BINARY), Layout::default());
    let load = |words| assert_refused(&cli, &["image", "load", "-i", "archive"], words);
    fs::write(cli.path("archive"), tar(&[Entry::directory("d")])[..512].repeat(100_001)).unwrap();
    load("limit of 100000");
    fs::write(cli.path("archive"), tar(&[Entry::file("n".repeat(1025), "")])).unwrap();
    load("limit of 1024");
    fs::write(cli.path("archive"), tar(&[Entry::sparse("f", 1 << 40, &[])])).unwrap();
    load("sparse");

    let image = Descriptor { platform: Some(Platform::host()), ..layout.add("image", &of([])).descriptor() };
    let mut publish = |entries| {
        let index = Index::new(IndexFields::new(entries));
        layout.put_blob(index.bytes());
        layout.tag("image", index.descriptor());
        run(tool("tar").arg("-cf").arg(cli.path("archive")).arg("-C").arg(layout.path()).arg("."));
        index.descriptor()
    };
    let absent = (0..1024_u32).map(|number| Descriptor::of(oci::media_type::MANIFEST, &number.to_le_bytes()));
    publish([image.clone()].into_iter().chain(absent).collect());
    load("limit of 1024 manifests");
    (0..5).fold(image, |inner, _| publish(vec![inner]));
    load("limit of 4");
}

#[test]
fn names_and_kernels_from_the_user() {
    let (cli, mut layout) = (Cli::new(BINARY), Layout::default());
    layout.add("image", &of([]));
    let source = layout.source("image");
    assert_refused(&cli, &["image", "tag", &source, &"t".repeat(129)], "128");
    assert_refused(&cli, &["create", &"n".repeat(64), "--image", &source], "63");
    assert_refused(&cli, &["pool", "--url", "pool", "publish", &source, &"n".repeat(201)], "200");
    File::create(cli.path("kernel")).unwrap().set_len((512 << 20) + 1).unwrap();
    assert_refused(&cli, &["image", "build", "--from", &source, "-t", "t", "--kernel", "kernel"], "limit of 536870912");
}

/// An image whose kernel needs no module, and `more` among its modules.
#[cfg(target_arch = "x86_64")]
fn with_kernel(kernel_size: u64, more: Entry) -> ImageSpec {
    let elf = [&b"\x7fELF"[..], &[0; 14], &[62, 0], b"Linux version 6.1 "].concat();
    of([
        Entry::sparse("boot/vmlinuz-6.1", kernel_size, &[(0, &elf)]),
        Entry::file("lib/modules/6.1/modules.builtin", "virtio_blk.ko\next4.ko\nerofs.ko\noverlay.ko\n"),
        more,
    ])
}

#[test]
#[cfg(target_arch = "x86_64")]
fn files_that_the_host_reads_from_an_image() {
    let (cli, mut layout) = (Cli::new(BINARY), Layout::default());
    let source = layout.source("image");
    let build = ["image", "build", "--from", &source, "-t", "t"];
    let file = |name: &str, bytes: &[u8]| Entry::file(format!("lib/modules/6.1/{name}"), bytes);
    let holes = |name: &str, size| Entry::sparse(format!("lib/modules/6.1/{name}"), size, &[]);
    let bomb = zstd::bulk::compress(&vec![0; (64 << 20) + 1], 1).unwrap();
    let depends = [&b"\0depends="[..], &[b','; 4097]].concat();
    for (kernel_size, more, words) in [
        ((128 << 20) + 1, file("modules.dep", b""), "limit of 134217728"),
        (100, holes("modules.dep", (4 << 20) + 1), "limit of 4194304"),
        (100, holes("modules.builtin", (4 << 20) + 1), "limit of 4194304"),
        (100, file("modules.dep", &b":\n".repeat(50_001)), "than any real ones"),
        (100, holes("virtio_net.ko", (64 << 20) + 1), "limit of 67108864"),
        (100, file("virtio_net.ko.zst", &bomb), "limit of 67108864"),
        (100, file("virtio_net.ko", &depends), "than any real ones"),
    ] {
        layout.add("image", &with_kernel(kernel_size, more));
        assert_refused(&cli, &build, words);
        assert_refused(&cli, &["pool", "--url", "pool", "publish", &source, "name"], words);
    }
    let at_both_limits = [b":\n".repeat(50_000), vec![b' '; (4 << 20) - 100_000]].concat();
    layout.add("image", &with_kernel(100, file("modules.dep", &at_both_limits)));
    run(&mut capped(&cli, &build));
}

#[test]
fn json_of_many_small_values() {
    let (cli, mut layout, mut image) = (Cli::new(BINARY), Layout::default(), of([]));
    image.config["history"] = vec![serde_json::json!({}); 250_000].into();
    layout.add("image", &image);
    assert_refused(&cli, &["image", "export", &layout.source("image"), "-o", "disk"], "limit of 500000 JSON values");
    for name in ["index.json", "manifest.json"] {
        let list = format!("[{}0]", "0,".repeat(500_000));
        fs::write(cli.path("archive"), tar(&[Entry::file(name, list)])).unwrap();
        assert_refused(&cli, &["image", "load", "-i", "archive"], "limit of 500000 JSON values");
    }
}
