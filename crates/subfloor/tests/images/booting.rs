//! An image must still boot after other tools have handled it.

use oci::annotation;
use testkit::{Cli, DockerRegistry, ImageSpec, Layout};

use crate::support::*;

/// Gives what Subfloor said on the way.
fn boot(cli: &Cli, reference: &str) -> String {
    let output = cli.command(&["run", reference, "--net", "none", "--", "echo", "booted"]).output().unwrap();
    assert!(output.status.success() && output.stdout == b"booted\n", "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn an_image_boots_after_garbage_collection_and_after_a_plain_copy() {
    let (mut registry, builder, mut layout) = (DockerRegistry::start(), cli(), Layout::default());
    layout.add("busybox", &ImageSpec::busybox());
    builder.ok(&["image", "build", "--from", &layout.source("busybox"), "-t", "app"]);
    builder.ok(&["image", "push", "app", &registry.reference("app:1")]);
    let manifest = store(&builder).manifest(&tagged(&builder, "app")).unwrap();
    let stray = registry.put_blob("app", b"named by nothing");

    registry.garbage_collect();
    assert!(!registry.blob_path(&stray).exists(), "the collector ran");
    let collected = cli();
    assert!(!boot(&collected, &registry.reference("app:1")).contains("rebuilding"));
    assert_eq!(listed(&collected, manifest.digest())["content"], "boot_only");

    let (from, to) = (registry.reference("app:1"), registry.reference("copied:1"));
    skopeo_copy(&[], &format!("docker://{from}"), &format!("docker://{to}"));
    let (runs, pulls) = (cli(), cli());
    assert!(boot(&runs, &to).contains("rebuilding them from its layers"));
    assert!(pulls.notes(&["image", "pull", &to]).contains("rebuilding them from its layers"));
    assert_eq!(tagged(&pulls, "copied-1"), *manifest.digest());
    let disk = manifest.annotated_blob(annotation::EROFS).unwrap().unwrap();
    assert!(store(&pulls).has_blob(&disk), "the same layers give the same disk");
}
