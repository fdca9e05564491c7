//! The form that is read from an image's own layers.

use std::fs;

use serde_json::Value;
use testkit::{Entry, ImageSpec, Layer, Layout, Mount, cases, corpus, diff_trees, noise, run, tool};

use crate::site::{CHUNKED, EROFS, KERNEL, LAYERS, Served, Site, blob_path, cli, wait_until};

/// Builds, pushes and streams the image, and gives what `check` finds in the tree, which must be that of its export.
fn assert_streams_as_exported(site: &Site, source: &str, check: impl FnOnce(&std::path::Path)) {
    site.builder.ok(&["image", "build", "--from", source, "-t", "app", "--form=layers"]);
    site.builder.ok(&["image", "export", source, "-o", "app.erofs"]);
    let reader = cli();
    let served = Served::lazily(&reader, &site.push("app"));
    let (streamed, exported) = (Mount::erofs(&served.path), Mount::erofs(&site.builder.path("app.erofs")));
    assert_eq!(diff_trees(streamed.path(), exported.path()), [""; 0], "{source}");
    check(streamed.path());
    drop(streamed);
    assert_eq!(served.stop().0["failed_requests"], 0, "{source}");
}

#[test]
fn every_layer_case_streams_as_it_is_exported() {
    let (site, mut layout) = (Site::start(), Layout::default());
    for case in cases() {
        layout.add(case.name, &case.image);
        let source = layout.source(case.name);
        match case.refusal {
            None => assert_streams_as_exported(&site, &source, |root| case.check(root)),
            Some(words) => {
                let error = site.builder.fails(&["image", "build", "--from", &source, "-t", "app", "--form=layers"]);
                assert!(error.contains(words), "{}: {error}", case.name);
            }
        }
    }
}

/// `SUBFLOOR_TEST_IMAGES` names other images of the corpus.
#[test]
fn real_images_stream_as_they_are_exported() {
    let site = Site::start();
    for tag in std::env::var("SUBFLOOR_TEST_IMAGES").unwrap_or("debian".into()).split(' ') {
        let source = format!("oci:{}:{tag}", corpus().display());
        assert_streams_as_exported(&site, &source, |root| assert!(root.join("usr/bin/bash").is_file()));
    }
}

fn roles(details: &Value) -> Vec<&str> {
    details["blobs"].as_array().unwrap().iter().map(|blob| blob["role"].as_str().unwrap()).collect()
}

#[test]
fn a_push_beside_its_source_uploads_no_layer_and_no_disk() {
    let (site, mut layout) = (Site::start(), Layout::default());
    let layers = [1, 2].map(|seed| Layer::of(&[Entry::file(seed.to_string(), noise(seed, 3 << 20))]));
    let source = layout.add("app", &ImageSpec::new(layers.to_vec()));
    let [plain, lazy] = ["app:plain", "app:lazy"].map(|name| site.registry.reference(name));
    let copy = |from: &str, to: &str| {
        run(tool("skopeo").args(["copy", "--src-tls-verify=false", "--dest-tls-verify=false", from, to]));
    };
    copy(&layout.source("app"), &format!("docker://{plain}"));
    site.builder.ok(&["image", "build", "--from", &plain, "-t", "lazy", "--form=layers"]);
    assert_eq!(site.builder.json(&["image", "push", "lazy", &lazy])["existing_blobs"], 3);
    let image = site.push("lazy");
    assert_eq!((&image.manifest.layers, &image.manifest.config), (&source.layers, &source.config));
    assert!(site.bytes(&image.blob(LAYERS)).len() < 100_000 && !image.manifest.annotations.contains_key(EROFS));

    // A copy by another tool has lost the form, and still gives the files.
    let reader = cli();
    let copied = format!("oci:{}:app", reader.path("copy").display());
    copy(&format!("docker://{lazy}"), &copied);
    let served = Served::start(&reader, &copied, "fuse", &[]);
    assert!(fs::read(Mount::erofs(&served.path).path().join("2")).unwrap() == noise(2, 3 << 20));
}

#[test]
fn a_build_has_the_forms_that_it_names_and_keeps_the_kernel() {
    let site = Site::start();
    let first = site.publish("app", &[1], &["--form=chunked"]);
    let forms_of = |options: &[&str]| {
        site.builder.ok(&[&["image", "build", "--from", "app", "-t", "app"], options].concat());
        let details = site.builder.json(&["image", "inspect", "app"]);
        assert_eq!(details["annotations"][KERNEL], first.blob(KERNEL).to_string());
        assert_eq!(details["bootable"], true);
        ["erofs", "chunked", "layers"].map(|form| roles(&details).contains(&form))
    };
    assert_eq!(forms_of(&["--form=chunked"]), [false, true, false]);
    assert_eq!(site.push("app").manifest.digest(), first.manifest.digest());
    assert_eq!(forms_of(&[]), [true, true, false]);
    assert_eq!(forms_of(&["--form=layers,erofs"]), [true, false, true]);
    assert_eq!(forms_of(&["--form=layers", "--form=chunked"]), [false, true, true]);
    assert_eq!(site.push("app").blob(CHUNKED), first.blob(CHUNKED));
}

#[test]
fn a_layer_that_cannot_be_entered_is_stored_and_named() {
    let (site, mut layout) = (Site::start(), Layout::default());
    let tar = testkit::tar(&[Entry::file("sealed", noise(1, 1 << 20))]);
    let sealed = Layer { blob: zstd::encode_all(&tar[..], 1).unwrap(), ..Layer::plain(&tar) };
    layout.add("app", &ImageSpec::new(vec![Layer::of(&[Entry::file("open", noise(2, 1 << 20))]), sealed]));
    let build = ["image", "build", "--from", &layout.source("app"), "-t", "app", "--form=layers"];
    let notes = String::from_utf8(site.builder.command(&build).output().unwrap().stderr).unwrap();
    assert!(notes.contains("of layer 2") && notes.contains("only gzip") && !notes.contains("of layer 1"), "{notes}");
    assert!((1 << 20..1_100_000).contains(&site.bytes(&site.push("app").blob(LAYERS)).len()));
}

#[test]
fn what_lies_far_from_every_checkpoint_is_stored_and_named() {
    let (site, mut layout) = (Site::start(), Layout::default());
    let content = noise(1, 9 << 20);
    let tar = testkit::tar(&[Entry::file("far", &content)]);
    layout.add("app", &ImageSpec::new(vec![Layer { blob: gzip_of_one_block(&tar), ..Layer::plain(&tar) }]));
    let build = ["image", "build", "--from", &layout.source("app"), "-t", "app", "--form=layers"];
    let notes = String::from_utf8(site.builder.command(&build).output().unwrap().stderr).unwrap();
    assert!(notes.contains("too far from any place"), "{notes}");
    let reader = cli();
    let served = Served::lazily(&reader, &site.push("app"));
    assert!(fs::read(Mount::erofs(&served.path).path().join("far")).unwrap() == content);
}

/// Every byte is a literal in the fixed code of RFC 1951, section 3.2.6. No compressor writes blocks this long.
fn gzip_of_one_block(bytes: &[u8]) -> Vec<u8> {
    let literals = bytes.iter().map(|&byte| match u32::from(byte) {
        low @ ..144 => (0x30 + low, 8),
        high => (0x190 + high - 144, 9),
    });
    let (last_fixed_block, end_of_block) = ((0b110_u32, 3), (0, 7));
    let (mut gzip, mut pending, mut count) = (vec![0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff], 0_u32, 0_u32);
    for (code, length) in [last_fixed_block].into_iter().chain(literals).chain([end_of_block]) {
        pending |= code.reverse_bits() >> (32 - length) << count;
        count += length;
        while count >= 8 {
            gzip.push(pending.to_le_bytes()[0]);
            (pending, count) = (pending >> 8, count - 8);
        }
    }
    gzip.extend((count > 0).then_some(pending.to_le_bytes()[0]));
    let usual = testkit::gzip(bytes);
    let checksum_and_size = &usual[usual.len() - 8..];
    [&gzip, checksum_and_size].concat()
}

#[test]
fn both_forms_share_one_cache() {
    let (site, reader) = (Site::start(), cli());
    let [layers, chunked] = ["layers", "chunked"].map(|form| site.publish(form, &[1, 2], &["--form", form]));
    for (image, fetches) in [(&layers, true), (&chunked, false)] {
        let served = Served::lazily(&reader, image);
        assert!(fs::read(&served.path).unwrap() == site.disk(&chunked));
        assert_eq!(served.stop().0["requests"] != 0, fetches);
    }
}

#[test]
fn a_pull_or_a_fill_brings_the_layers_and_then_needs_no_network() {
    let site = Site::start();
    let image = site.publish("app", &[1, 2], &["--form=layers"]);
    let (expected, [pulled, filled]) = (site.disk(&image), [cli(), cli()]);
    pulled.ok(&["image", "pull", &image.reference, "-t", "app"]);
    filled.ok(&["image", "pull", &image.reference, "-t", "app", "--lazy"]);
    assert_eq!(filled.json(&["image", "inspect", "app"])["content"], "lazy");
    let served = Served::start(&filled, "app", "fuse", &["--fill"]);
    let has_layers = || image.manifest.layers.iter().all(|layer| blob_path(&filled, &layer.digest).exists());
    wait_until("the layers are in the store", has_layers);
    served.stop();

    site.proxy.go_down();
    for reader in [pulled, filled] {
        reader.ok(&["system", "prune"]);
        reader.ok(&["image", "prune"]);
        assert!(fs::read(&Served::start(&reader, "app", "fuse", &[]).path).unwrap() == expected);
        assert_eq!(reader.json(&["image", "inspect", "app"])["content"], "full");
        reader.ok(&["image", "verify"]);
    }
}
