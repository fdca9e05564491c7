//! The commands that work on the store alone, and other tools at work on it.

use std::fs;

use oci::{Digest, annotation};
use serde_json::json;
use testkit::{Layout, run, tool};

use crate::support::*;

#[test]
fn an_image_takes_a_name_as_docker_gives_them() {
    let (cli, mut layout, registry) = (cli(), Layout::default(), testkit::DockerRegistry::start());
    let [first, second] = [("first", 1), ("second", 2)].map(|(tag, seed)| add_bootable(&mut layout, tag, seed));
    cli.set_config("pull_policy: never");
    let remote = registry.reference("team/app:1");
    let digest_of = |name: &str| cli.json(&["image", "inspect", name])["digest"].as_str().unwrap().to_owned();
    cli.ok(&["image", "tag", &layout.source("first"), "app:1"]);
    let built = cli.ok(&["image", "build", "--from", &layout.source("second"), "-t", &remote]);
    cli.ok(&["image", "prune"]);
    assert_eq!([digest_of("app:1"), digest_of(&remote)], [first.digest().to_string(), built.trim().to_owned()]);
    assert_eq!(cli.json(&["image", "push", &remote])["digest"], built.trim());

    cli.ok(&["image", "tag", &layout.source("second"), "app:1"]);
    assert_eq!(digest_of("app:1"), second.digest().to_string());
    cli.ok(&["image", "rm", "app:1"]);
    assert!(cli.fails(&["image", "inspect", "app:1"]).contains("there is no image"));
    for (name, cause) in [("oci:1", "says where"), (built.trim(), "a digest"), ("Team/App:1", "Team/App")] {
        assert!(cli.fails(&["image", "tag", &remote, name]).contains(cause), "{name}");
    }
}

#[test]
fn ls_shows_what_is_named_used_and_dangling() {
    let (cli, mut layout) = (cli(), Layout::default());
    let [named, used, loose] = [("named", 1), ("used", 2), ("loose", 3)].map(|(tag, seed)| {
        let manifest = add_bootable(&mut layout, tag, seed);
        cli.ok(&["image", "tag", &layout.source(tag), tag]);
        manifest
    });
    let (index, _) = add_index(&mut layout, "multi");
    cli.ok(&["image", "tag", &layout.source("multi"), "multi"]);
    cli.ok(&["image", "tag", "named", "other"]);
    write(&cli.store().join("instances/web/metadata.json"), json!({ "version": 3, "lower_digest": used.digest() }));
    assert!(cli.fails(&["image", "rm", "used", "absent", "loose", "multi"]).contains("there is no tag absent"));
    assert!(cli.fails(&["image", "rm", &named.digest().short()]).contains("its tags are: named, other"));

    let state = |digest| ["tags", "instances", "dangling"].map(|key| listed(&cli, digest)[key].clone());
    assert_eq!(state(named.digest()), [json!(["named", "other"]), json!([]), json!(false)]);
    assert_eq!(state(used.digest()), [json!([]), json!(["web"]), json!(false)]);
    assert_eq!([loose.digest(), index.digest()].map(state), [(); 2].map(|()| [json!([]), json!([]), json!(true)]));
    let size: u64 = named.blobs().map(|blob| store(&cli).blob_size(&blob).unwrap()).sum();
    assert_eq!(listed(&cli, named.digest())["size_bytes"], size + named.descriptor().size);
    let table = cli.ok(&["image", "ls"]);
    let names: Vec<_> = table.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(names, ["NAME", "named", "other", "<none>", "<none>", "<none>"], "{table}");
    assert_eq!(table.matches("dangling").count(), 2);

    let planned = cli.json(&["image", "prune", "--dry-run"]);
    assert_eq!(cli.json(&["image", "prune"])["blobs"], planned["blobs"]);
    assert_eq!(cli.json(&["image", "ls"]).as_array().unwrap().len(), 2);
    assert_eq!(cli.json(&["image", "prune", "--all"])["tags"], json!(["named", "other"]));
    assert!(used.blobs().all(|blob| store(&cli).has_blob(&blob)) && !store(&cli).has_blob(named.digest()));
}

#[test]
fn history_and_inspect_describe_an_image_without_driving_the_terminal() {
    let (cli, mut layout, mut image) = (cli(), Layout::default(), ordinary(1));
    image.config["history"] = json!([
        { "created": "2001-02-03T04:05:06.789Z", "created_by": "/bin/sh -c #(nop) ADD file:1 in /" },
        { "created_by": "ENV A=b", "empty_layer": true },
        { "created": "0001-01-01T00:00:00Z", "created_by": "RUN /bin/sh -c echo \u{1b}[2J \n done # buildkit" },
    ]);
    image.config["config"] = json!({ "Cmd": ["a b"], "Labels": { "x": "\u{9b}2J\nforged" } });
    let manifest = layout.add("a", &image);
    cli.ok(&["image", "tag", &layout.source("a"), "a"]);

    let history = cli.json(&["image", "history", "a"]);
    assert_eq!(
        [&history[0]["digest"], &history[1]["size_bytes"]],
        [&json!(manifest.layers[1].digest), &json!(manifest.layers[0].size)]
    );
    let table = cli.ok(&["image", "history", "a"]);
    let lines: Vec<_> = table.lines().collect();
    assert!(lines.len() == 3 && lines[1].ends_with(r"RUN echo \u{1b}[2J done"), "{table}");
    assert!(lines[2].contains("years ago") && lines[2].ends_with("  ADD file:1 in /"), "{table}");

    let details = cli.json(&["image", "inspect", "a"]);
    assert_eq!([&details["cmd"], &details["blobs"][1]["stored"]], [&json!(["a b"]), &json!(true)]);
    assert!(cli.ok(&["image", "inspect", "a"]).contains(r"x=\u{9b}2J forged"));
    assert_eq!(crate::support::cli().json(&["image", "inspect", &layout.source("a")])["content"], "elsewhere");
}

#[test]
fn verify_names_what_is_damaged_or_missing_and_repair_lets_it_be_replaced() {
    let (cli, mut layout) = (cli(), Layout::default());
    let (damaged, lacking) = (add_bootable(&mut layout, "a", 1), layout.add("b", &tiny(2)));
    layout.add("c", &tiny(3));
    let copy_in = || ["a", "b", "c"].map(|tag| cli.ok(&["image", "tag", &layout.source(tag), tag]));
    copy_in();
    let (store, disk) = (store(&cli), damaged.annotated_blob(annotation::EROFS).unwrap().unwrap());
    for blob in [&disk, &lacking.layers[0].digest] {
        fs::remove_file(store.blob_path(blob)).unwrap();
    }
    fs::write(store.blob_path(&disk), "rot").unwrap();

    cli.ok(&["image", "verify", "c"]);
    let output = cli.command(&["image", "verify"]).output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(!output.status.success());
    assert!(report.contains(&format!("{disk} in the store is damaged (affects tag a)")), "{report}");
    assert!(report.contains(&format!("the layer {} is missing (affects tag b)", lacking.layers[0].digest)), "{report}");
    assert_eq!(listed(&cli, lacking.digest())["content"], "damaged");
    cli.fails(&["image", "verify", "--repair"]);
    copy_in();
    assert_eq!(cli.json(&["image", "verify"])["problems"], json!([]));
    assert!(store.has_blob(&disk));
}

#[test]
fn a_broken_tag_stops_prune_but_not_ls_or_its_own_removal() {
    let (cli, mut layout) = (cli(), Layout::default());
    let loose = layout.add("a", &tiny(1));
    cli.ok(&["image", "tag", &layout.source("a"), "a"]);
    write(&cli.store().join("tags/a.json"), "{");
    write(&cli.store().join("tags/gone.json"), json!({ "digest": Digest::of(b"") }));
    assert!(cli.fails(&["image", "prune"]).contains("nothing was deleted: cannot tell what tag a needs"));
    assert!(store(&cli).has_blob(loose.digest()));
    assert!(cli.notes(&["image", "ls"]).contains("a.json is malformed"));
    assert_eq!(listed(&cli, &Digest::of(b""))["content"], "damaged");
    cli.ok(&["image", "rm", "a", "gone"]);
    cli.ok(&["image", "prune"]);
    assert_eq!(store(&cli).digests().unwrap(), []);
}

#[test]
fn umoci_and_skopeo_work_on_the_store_and_collect_nothing_of_ours() {
    let (cli, mut layout) = (cli(), Layout::default());
    let [named, pinned] = [("named", 1), ("pinned", 2)].map(|(tag, seed)| add_bootable(&mut layout, tag, seed));
    for tag in ["pinned", "named"] {
        cli.ok(&["image", "tag", &layout.source(tag), "app"]);
    }
    let (root, before) = (cli.store().display().to_string(), store(&cli).digests().unwrap());
    run(tool("umoci").args(["gc", "--layout", &root]));
    assert_eq!(store(&cli).digests().unwrap(), before);
    assert!(named.blobs().chain(pinned.blobs()).all(|blob| before.contains(&blob)));
    run(tool("umoci").args(["raw", "unpack", "--rootless", "--image", &format!("{root}:app")]).arg(cli.path("tree")));
    assert_eq!(fs::read(cli.path("tree/file")).unwrap(), testkit::noise(1, 100));

    let added = layout.add("added", &tiny(3));
    skopeo_copy(&[], &layout.source("added"), &format!("oci:{root}:added"));
    cli.ok(&["image", "tag", &format!("oci:{root}:added"), "added"]);
    cli.ok(&["image", "prune"]);
    assert_eq!(skopeo_digest(&[&format!("oci:{root}:added")]), *added.digest());
    cli.ok(&["image", "verify"]);
}
