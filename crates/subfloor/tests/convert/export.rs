use std::fs;
use std::os::unix::fs::symlink;

use testkit::{Entry, ImageSpec, Layer, Layout, Mount, corpus, diff_trees, noise, run, tool};

use crate::cli;

#[test]
fn a_real_image_is_what_umoci_unpacks() {
    let cli = cli();
    let image = format!("{}:base", corpus().display());
    cli.ok(&["image", "export", &format!("oci:{image}"), "-o", "base.erofs"]);
    run(tool("umoci").args(["raw", "unpack", "--image", &image]).arg(cli.path("unpacked")));
    assert_eq!(diff_trees(&cli.path("unpacked"), Mount::erofs(&cli.path("base.erofs")).path()), [""; 0]);
}

#[test]
fn every_way_of_exporting_gives_the_same_bytes() {
    let (cli, mut layout) = (cli(), Layout::default());
    layout.add("app", &ImageSpec::busybox());
    let report = cli.json(&["image", "export", &layout.source("app"), "-o", "direct"]);
    let direct = fs::read(cli.path("direct")).unwrap();
    assert_eq!(report["size_bytes"], direct.len());

    let piped = cli.command(&["image", "export", &layout.source("app"), "-o", "-"]).output().unwrap();
    assert!(piped.stdout == direct);

    fs::write(cli.path("target"), "old").unwrap();
    symlink("target", cli.path("link")).unwrap();
    cli.ok(&["image", "build", "--from", &layout.source("app"), "-t", "built"]);
    cli.ok(&["image", "export", "built", "-o", "link"]);
    assert!(cli.path("link").is_symlink() && fs::read(cli.path("target")).unwrap() == direct);
}

#[test]
fn an_ext4_too_small_for_gaps_is_packed() {
    let (cli, mut layout, kept) = (cli(), Layout::default(), noise(2, 1 << 20));
    let layers =
        [[Entry::file("gone", noise(1, 12 << 20))], [Entry::file("kept", &kept)], [Entry::file(".wh.gone", "")]];
    layout.add("app", &ImageSpec::new(layers.iter().map(|entries| Layer::of(entries)).collect()));
    for size in ["8M", "64M"] {
        cli.ok(&["image", "export", &layout.source("app"), "-o", size, "--format", "ext4", "--size", size]);
        assert!(fs::read(Mount::ext4(&cli.path(size)).path().join("kept")).unwrap() == kept);
    }
}
