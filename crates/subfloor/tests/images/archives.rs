//! Save and load.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use oci::{Digest, annotation};
use serde_json::json;
use testkit::{Cli, Entry, Layer, Layout, run, tool};

use crate::sources::old_docker_save;
use crate::support::*;

fn archive(layout: &Layout, cli: &Cli) {
    run(tool("tar").arg("-C").arg(layout.path()).arg("-cf").arg(cli.path("a.tar")).arg("."));
}

#[test]
fn several_images_go_through_a_pipe_and_share_their_blobs() {
    let (from, to, mut layout) = (cli(), cli(), Layout::default());
    let (bootable, plain) = (add_bootable(&mut layout, "a", 1), layout.add("b", &ordinary(1)));
    for (source, tag) in [("a", "a"), ("a", "Same"), ("b", "b")] {
        from.ok(&["image", "tag", &layout.source(source), tag]);
    }
    let piped = from.command(&["image", "save", "a", "Same", "b", "a", "-o", "-"]).output().unwrap().stdout;
    from.ok(&["image", "save", "a", "Same", "b", "-o", "a.tar"]);
    assert!(piped == fs::read(from.path("a.tar")).unwrap(), "the same images give the same archive");
    let names = run(tool("tar").arg("-tf").arg(from.path("a.tar")));
    assert_eq!(names.lines().count(), 3 + 2 + bootable.blobs().chain(plain.blobs()).count());

    assert!(with_input(&mut to.command(&["image", "load", "-i", "-"]), &piped).status.success());
    assert_eq!(to.json(&["image", "ls"]), from.json(&["image", "ls"]));
    assert_eq!(store(&to).digests().unwrap(), store(&from).digests().unwrap());
    let (file, copy) = (from.path("a.tar").display().to_string(), format!("dir:{}", to.path("copy").display()));
    skopeo_copy(&[], &format!("oci-archive:{file}:Same"), &copy);
    skopeo_copy(&[], &format!("docker-archive:{file}:b:latest"), &copy);
}

#[test]
fn loads_dockers_names_as_references_and_tags() {
    let cli = cli();
    let names = ["localhost:1/team/app:1.2", "localhost:1/tool:latest"];
    fs::write(cli.path("a.tar"), old_docker_save(&Layer::of(&[Entry::file("a", "b")]), &names, &[])).unwrap();
    let loaded = cli.json(&["image", "load", "-i", "a.tar"]);
    assert_eq!([&loaded[0]["tag"], &loaded[1]["tag"]], ["app-1.2", "tool"]);
    assert_eq!(cli.json(&["image", "inspect", "localhost:1/tool"])["digest"], loaded[0]["digest"]);

    cli.ok(&["image", "save", names[0], "-o", "b.tar"]);
    assert_eq!(cli.json(&["image", "load", "-i", "b.tar"])[0], loaded[0]);
}

#[test]
fn two_images_of_one_archive_never_get_one_tag() {
    let (cli, mut layout) = (cli(), Layout::default());
    let [first, second] =
        [("localhost:1/a/app", 1), ("localhost:1/b/app", 2)].map(|(name, seed)| layout.add(name, &tiny(seed)));
    archive(&layout, &cli);
    cli.ok(&["image", "load", "-i", "a.tar"]);
    assert_eq!([&tagged(&cli, "app"), &tagged(&cli, "localhost-1-b-app")], [first.digest(), second.digest()]);
}

#[test]
fn loads_an_index_whose_other_platforms_are_absent() {
    let (cli, mut layout) = (cli(), Layout::default());
    let (index, [attestation, foreign, host]) = add_index(&mut layout, "multi");
    // As Docker 25 names an image.
    let mut listing = json!({ "schemaVersion": 2, "manifests": [index.descriptor()] });
    listing["manifests"][0]["annotations"] =
        json!({ "io.containerd.image.name": "localhost:1/multi:2", annotation::REF_NAME: "2" });
    write(&layout.path().join("index.json"), listing);
    fs::remove_file(layout.blob_path(&foreign.layers[0].digest)).unwrap();
    archive(&layout, &cli);
    cli.ok(&["image", "load", "-i", "a.tar"]);
    assert_eq!(tagged(&cli, "multi-2"), *index.digest());
    assert_eq!([&attestation, &foreign, &host].map(|it| store(&cli).has_blob(it.digest())), [true, false, true]);
    cli.ok(&["image", "verify"]);

    let cli = crate::support::cli();
    fs::remove_file(layout.blob_path(foreign.digest())).unwrap();
    fs::remove_file(layout.blob_path(&host.layers[0].digest)).unwrap();
    archive(&layout, &cli);
    assert!(cli.fails(&["image", "load", "-i", "a.tar"]).contains("missing from the archive"));
    assert_no_trace(&cli);
}

#[test]
fn a_bootable_image_loads_without_its_disk_or_without_its_layers() {
    for (lacks_layer, content) in [(false, "full"), (true, "boot_only")] {
        let (cli, mut layout) = (cli(), Layout::default());
        let manifest = add_bootable(&mut layout, "a", 1);
        let disk = manifest.annotated_blob(annotation::EROFS).unwrap().unwrap();
        fs::remove_file(layout.blob_path(if lacks_layer { &manifest.layers[0].digest } else { &disk })).unwrap();
        archive(&layout, &cli);
        cli.ok(&["image", "load", "-i", "a.tar"]);
        assert_eq!(listed(&cli, manifest.digest())["content"], content);
    }
}

#[test]
fn one_bad_image_changes_no_name() {
    let (cli, mut layout) = (cli(), Layout::default());
    layout.add("good", &tiny(1));
    let bad = layout.add("bad", &ordinary(2));
    fs::write(layout.blob_path(&bad.layers[0].digest), vec![0; usize::try_from(bad.layers[0].size).unwrap()]).unwrap();
    archive(&layout, &cli);
    let output = with_input(&mut cli.command(&["image", "load"]), &fs::read(cli.path("a.tar")).unwrap());
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && error.contains("cannot load bad") && error.contains("digest mismatch"),
        "{error}"
    );
    assert_no_trace(&cli);
}

#[test]
fn a_failed_save_leaves_the_old_file() {
    let (cli, mut layout) = (cli(), Layout::default());
    let layer: Digest = layout.add("a", &tiny(1)).layers[0].digest.clone();
    cli.ok(&["image", "tag", &layout.source("a"), "a"]);
    assert!(cli.fails(&["image", "save", "a", "-o", "/dev/full"]).contains("No space left"));
    let path = store(&cli).blob_path(&layer);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    fs::write(path, "damaged").unwrap();
    write(&cli.path("a.tar"), "old");
    assert!(cli.fails(&["image", "save", "a", "-o", "a.tar"]).contains("digest mismatch"));
    assert_eq!(fs::read(cli.path("a.tar")).unwrap(), b"old");
}
