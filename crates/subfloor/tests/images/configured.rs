//! The config's images, and Shed's stores.

use std::fs;

use oci::{Digest, annotation};
use serde_json::json;
use testkit::{DockerRegistry, FaultyRegistry, Layout, run, tool};

use crate::support::*;

#[test]
fn pull_images_follows_the_config_and_prune_keeps_what_it_names() {
    let (registry, cli, mut layout) = (DockerRegistry::start(), cli(), Layout::default());
    let mut publish = |name: &str, seed| {
        let manifest = add_bootable(&mut layout, "new", seed);
        crate::support::cli().ok(&["image", "push", &layout.source("new"), &registry.reference(name)]);
        manifest.digest().clone()
    };
    let (base, old, new) = (publish("base:1", 1), publish("app:1", 2), publish("app:2", 3));
    let proxy = FaultyRegistry::before(registry.host());
    let configure = |app: &str, more: &str| {
        let (base, app) = (proxy.reference("base:1"), proxy.reference(app));
        cli.set_config(&format!("firecracker:\n  base_rootfs: {base}\n  images:\n    app: {app}\n{more}"));
    };
    configure("app:1", "");
    cli.ok(&["pull-images"]);
    assert_eq!([tagged(&cli, "_base"), tagged(&cli, "app")], [base.clone(), old.clone()]);
    proxy.forget_requests();
    cli.ok(&["pull-images"]);
    assert_eq!(proxy.requests().len(), 0, "what is held is not asked for");

    configure("app:2", "    broken: oci:absent\n");
    assert!(cli.fails(&["pull-images"]).contains("cannot read absent"));
    assert_eq!(tagged(&cli, "app"), new, "a changed reference is pulled again, whatever else fails");
    cli.ok(&["image", "rm", "app", "_base"]);
    cli.ok(&["image", "prune"]);
    assert_eq!([&base, &old, &new].map(|image| store(&cli).has_blob(image)), [true, false, true]);
    assert_eq!(listed(&cli, &new)["dangling"], false);

    let moved = publish("app:2", 4);
    let resolves_to =
        || cli.json(&["image", "inspect", &format!("docker://{}", proxy.reference("app:2"))])["digest"].clone();
    assert_eq!(resolves_to(), new.to_string());
    configure("app:2", "pull_policy: always\n");
    assert_eq!(resolves_to(), moved.to_string());
    cli.ok(&["pull-images"]);
    assert_eq!(tagged(&cli, "app"), moved);

    configure("app:1", "pull_policy: never\n");
    proxy.forget_requests();
    assert!(cli.fails(&["image", "export", "app", "-o", "disk"]).contains("pull_policy is never"));
    assert_eq!(proxy.requests().len(), 0);
}

#[test]
fn the_config_places_the_store_and_warns_of_unknown_keys() {
    let cli = cli();
    let text = "\u{feff}images_dir: ~/elsewhere\r\npull_polcy: never\r\n";
    fs::create_dir_all(cli.path(".config/subfloor")).unwrap();
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(cli.path(".config/subfloor/config.yaml"), utf16).unwrap();
    let output =
        cli.command(&["image", "ls"]).env_remove("SUBFLOOR_STORE").env_remove("SUBFLOOR_CONFIG").output().unwrap();
    let warning = String::from_utf8(output.stderr).unwrap();
    assert!(warning.contains(r#"config.yaml:2: unknown key "pull_polcy""#), "{warning}");
    assert!(cli.path("elsewhere/oci-layout").exists());

    run(cli.command(&["image", "ls"]).env_remove("SUBFLOOR_STORE"));
    assert!(cli.path(".local/share/subfloor/oci-layout").exists());
    assert!(cli.fails(&["--config", "absent.yaml", "image", "ls"]).contains("cannot read the config absent.yaml"));
}

/// Written by hand from the description of Shed's format: Shed itself is not run.
#[test]
fn a_store_of_shed_opens_in_place_with_its_instances_beside_it() {
    let (cli, mut layout) = (cli(), Layout::default());
    let [named, running, snapshotted, referenced, stale] =
        [1, 2, 3, 4, 5].map(|seed| add_bootable(&mut layout, "drifted", seed));
    let mut legacy = tiny(6);
    legacy.annotations.insert(annotation::SOURCE_REF.into(), "localhost:1/legacy:1".into());
    let legacy = layout.add("legacy", &legacy);
    run(tool("cp").arg("-r").arg(layout.path()).arg(cli.store()));
    let tag = |image: &oci::Manifest| json!({ "digest": image.digest(), "updated_at": "2026-03-04T05:06:07.123456789-08:00" });
    write(&cli.store().join("tags/drifted.json"), tag(&named));
    write(&cli.store().join("tags/_base.json"), tag(&legacy));
    write(&cli.store().join("tags/drifted.lock"), "");
    write(&cli.store().join(format!("blobs/sha256/.{}.lock", named.digest().hex())), "");
    write(&cli.store().join("cache/sha256/old"), "unused");
    let reference = "localhost:1/referenced";
    let record = json!({ "ref": reference, "digest": referenced.digest() });
    write(&cli.store().join(format!("refs/{}.json", Digest::of(reference.as_bytes()).hex())), record);
    write(&cli.path("instances/vm/metadata.json"), json!({ "version": 3, "lower_digest": running.digest(), "pid": 1 }));
    write(&cli.path("snapshots/s/snapshot.json"), json!({ "version": 2, "lower_digest": snapshotted.digest() }));
    cli.set_config(&format!("pull_policy: never\nbase_rootfs: localhost:1/legacy:1\nimages: {{x: {reference}}}\n"));

    for (name, image) in [("drifted", &named), ("x", &referenced), ("_base", &legacy)] {
        assert_eq!(cli.json(&["image", "inspect", name])["digest"], image.digest().to_string(), "{name}");
    }
    assert_eq!(listed(&cli, running.digest())["instances"], json!(["vm"]));
    assert_eq!(store(&cli).instances_dir(), cli.path("instances").canonicalize().unwrap());
    cli.ok(&["image", "prune"]);
    cli.ok(&["image", "verify"]);
    let is_whole = |image: &oci::Manifest| image.blobs().all(|blob| store(&cli).has_blob(&blob));
    assert_eq!([&named, &running, &snapshotted, &referenced, &stale].map(is_whole), [true, true, true, true, false]);
    assert_eq!(skopeo_digest(&[&format!("oci:{}:drifted", cli.store().display())]), *named.digest());
}
