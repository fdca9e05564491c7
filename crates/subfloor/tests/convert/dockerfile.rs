use std::fs;

use oci::annotation;
use store::{Places, Store};
use testkit::{Cli, ImageSpec, Layout, Mount};

use crate::cli;

/// With the busybox image as `parent` in its store, and a context `app, 1` that holds `dockerfile`.
fn prepared(dockerfile: &str) -> (Cli, Store) {
    let (cli, mut layout) = (cli(), Layout::default());
    let mut busybox = ImageSpec::busybox();
    // Buildah cannot build on an image that has no history.
    busybox.config["history"] = serde_json::json!([{ "created": "2026-01-01T00:00:00Z", "created_by": "ADD busybox" }]);
    layout.add("busybox", &busybox);
    cli.ok(&["image", "build", "--from", &layout.source("busybox"), "-t", "parent"]);
    fs::create_dir(cli.path("app, 1")).unwrap();
    fs::write(cli.path("app, 1/Dockerfile"), dockerfile).unwrap();
    let store = Store::open(&cli.store(), &Places::default()).unwrap();
    (cli, store)
}

fn image(store: &Store, tag: &str) -> oci::Image {
    store.image(&store.tag(tag).unwrap().unwrap().digest).unwrap()
}

#[test]
fn builds_on_an_image_of_the_store_and_keeps_its_layers() {
    let (cli, store) = prepared(
        "ARG ON=nothing\nFROM $ON AS parent\nARG WORD\nRUN echo $WORD > /word\nCOPY Dockerfile /\nFROM parent\nRUN false\n",
    );
    let options =
        ["--target", "parent", "--build-arg", "ON=parent", "--build-arg", "WORD=hi", "-f", "app, 1/Dockerfile"];
    let printed = cli.build(&[&["app, 1", "-t", "child"], &options[..]].concat());

    let (parent, child) = (image(&store, "parent"), image(&store, "child"));
    assert_eq!(printed.trim(), child.manifest.digest().to_string());
    assert_eq!((child.manifest.layers.len(), &child.manifest.layers[0]), (3, &parent.manifest.layers[0]));
    let history = cli.ok(&["image", "history", "child"]);
    assert!(history.contains("echo $WORD") && history.contains("COPY"), "{history}");
    assert_eq!(child.manifest.annotations[annotation::VARIANT], "parent");
    let disk = child.manifest.annotated_blob(annotation::EROFS).unwrap().unwrap();
    assert_eq!(fs::read(Mount::erofs(&store.blob_path(&disk)).path().join("word")).unwrap(), b"hi\n");
    cli.ok(&["image", "verify"]);
}

#[test]
fn an_image_for_another_platform_is_kept_as_an_ordinary_one() {
    let (cli, store) = prepared("FROM scratch\nCOPY Dockerfile /\n");
    cli.build(&["app, 1", "-t", "foreign", "--platform", "linux/s390x"]);
    let foreign = image(&store, "foreign");
    assert_eq!(
        (foreign.config.platform.to_string(), foreign.manifest.annotated_blobs().count()),
        ("linux/s390x".into(), 0)
    );
    cli.ok(&["image", "verify"]);
}

#[test]
fn a_build_that_cannot_be_made_says_why_and_tags_nothing() {
    let (cli, store) = prepared("FROM parent\nRUN echo it broke; exit 3\n");
    let refusal = |context| testkit::fails(&mut cli.build_command(&[context, "-t", "child"]));
    let message = refusal("app, 1");
    assert!(message.contains("it broke") && message.contains("buildah failed"), "{message}");
    assert!(refusal("store").contains("no Containerfile or Dockerfile"));
    assert!(refusal("parent").contains("use --from"));
    let message =
        testkit::fails(cli.command(&["image", "build", "app, 1", "-t", "child"]).env("PATH", cli.path("none")));
    assert!(message.contains("podman: it is not installed") && message.contains("install buildah"), "{message}");
    assert_eq!(store.tag_names().unwrap(), ["parent"]);
}
