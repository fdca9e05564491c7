use testkit::{Cli, ImageSpec, Layout};

use super::*;

#[test]
fn a_lazy_guest_boots_after_a_collection() {
    let (storage, mut layout) = (Storage::directory(), Layout::default());
    let server = storage.serve(&[]);
    let reference = format!("{}/team/app:latest", server.host);
    let mut publish = |version: &str| {
        let mut image = ImageSpec::busybox();
        image.config["config"]["Cmd"] = serde_json::json!(["echo", version]);
        layout.add(version, &image);
        storage.cli.ok(&["image", "build", "--from", &layout.source(version), "-t", version]);
        storage.cli.ok(&["image", "push", version, &reference]);
    };
    publish("old");
    publish("new");
    assert_eq!(storage.gc_now(&["--delete-untagged"])["deleted_manifests"], 2, "the old image and its companion");

    let host = Cli::new(env!("CARGO_BIN_EXE_subfloor"));
    assert_eq!(host.ok(&["run", "--lazy", "--net", "none", &reference]), "new\n");
    assert!(server.metric(r#"requests_total{route="blob",method="GET",status="206"}"#) > 0);
}
