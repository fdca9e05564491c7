use std::fs;

use testkit::{ImageSpec, Layout, Mount, e2fsck, run, tool};

use crate::support::cli;

#[test]
fn an_ext4_export_has_its_size_repeats_its_bytes_and_can_be_grown_and_written() {
    let (cli, mut layout) = (cli(), Layout::default());
    layout.add("image", &ImageSpec::busybox());
    let source = layout.source("image");
    let export = |path, size| ["image", "export", &source, "--format", "ext4", "-o", path, "--size", size];
    assert!(cli.fails(&export("small", "5M")).contains("needs at least"));
    assert!(!cli.path("small").exists());

    assert_eq!(cli.json(&export("first", "32M"))["size_bytes"], 32 << 20);
    cli.ok(&export("second", "32M"));
    let disk = cli.path("first");
    run(tool("cmp").args([&disk, &cli.path("second")]));

    run(tool("resize2fs").arg(&disk).arg("20G"));
    let mount = Mount::new(&disk, "ext4", "loop");
    fs::write(mount.path().join("etc/large"), vec![1; 40 << 20]).unwrap();
    run(tool("mount").args(["-o", "remount,ro"]).arg(mount.path()));
    e2fsck(&disk);
}
