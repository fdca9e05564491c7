use std::fs;

use serde_json::{Value, json};
use testkit::{Entry, ImageSpec, Layer, busybox_layer};

use crate::host::{Host, write};

fn build(host: &Host, source: &str, tag: &str) -> String {
    host.json(&["image", "build", "--from", &host.layout.source(source), "-t", tag])["digest"].as_str().unwrap().into()
}

#[test]
fn df_counts_shared_blobs_once() {
    let mut host = Host::new();
    host.layout.add("more", &ImageSpec::new(vec![busybox_layer(), Layer::of(&[Entry::file("more", "more")])]));
    host.plant_instance("box", &build(&host, "image", "one"));
    build(&host, "more", "two");
    host.ok(&["snapshot", "create", "box", "snap"]);

    let usage = host.json(&["system", "df"]);
    let size = |value: &Value, key| value[key].as_u64().unwrap();
    let [one, two] = usage["images"].as_array().unwrap().as_slice() else { panic!("{usage}") };
    let shared = size(one, "physical_bytes") - size(one, "unique_bytes");
    assert!(shared > 5_000_000, "the kernel is shared");
    assert_eq!(
        size(&usage["totals"]["images"], "physical_bytes"),
        size(one, "physical_bytes") + size(two, "physical_bytes") - shared
    );
    let blobs =
        fs::read_dir(host.store().join("blobs/sha256")).unwrap().map(|blob| blob.unwrap().metadata().unwrap().len());
    let counted = ["images", "unnamed_blobs"].map(|kind| size(&usage["totals"][kind], "logical_bytes"));
    assert_eq!(counted.iter().sum::<u64>(), blobs.sum::<u64>());
    for sparse in [&usage["instances"][0], &usage["snapshots"][0]] {
        assert!(size(sparse, "logical_bytes") >= 1 << 30 && size(sparse, "physical_bytes") < 1 << 20, "{sparse}");
    }
    assert!(host.ok(&["system", "df"]).contains("instance  box"));
}

#[test]
fn prune_takes_unfinished_things_and_old_logs_and_no_instance() {
    let host = Host::new();
    let digest = build(&host, "image", "one");
    host.plant_instance("box", &digest);
    host.ok(&["snapshot", "create", "box", "snap"]);
    let kernel = format!(".subfloor/kernels/{}.unpacked", "0".repeat(64));
    let doomed = [
        "uppers/half-made/upper.ext4",
        "instances/half-made/console.log",
        "snapshots/.new-0123456789ab/rootfs.ext4",
        ".subfloor/running/crashed/upper.ext4",
        ".subfloor/logs/old.log",
        &kernel,
    ];
    let spared = [
        "uppers/orphan/upper.ext4",
        "uppers/old/upper.ext4",
        "uppers/coming/upper.ext4",
        ".subfloor/logs/recent.log",
        "instances/box/console.log",
    ];
    doomed.iter().chain(&spared).for_each(|path| write(&host.store().join(path), "data"));
    write(&host.store().join("uppers/half-made/upper.ext4.claim"), "");
    let half_made = host.store().join("instances/half-made");
    write(&host.store().join("uppers/half-made/upper.ext4.unfinished"), half_made.to_str().unwrap());
    write(&host.metadata_path("old"), json!({ "version": 1 }).to_string());
    write(&host.store().join("instances/coming/.creating"), &digest);
    fs::File::open(host.store().join(doomed[4])).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    assert!(host.fails(&["create", "orphan", "--image", "one"]).contains("is there already"));

    let planned = host.json(&["system", "prune", "--dry-run"]);
    assert!(doomed.iter().all(|path| host.store().join(path).exists()));
    assert_eq!(planned["removed"].as_array().unwrap().len(), doomed.len(), "{planned}");
    assert_eq!(host.json(&["system", "prune"])["removed"], planned["removed"]);
    assert!(doomed.iter().all(|path| !host.store().join(path).exists()));
    assert!(spared.iter().all(|path| host.store().join(path).exists()) && host.upper("box").exists());
    assert_eq!(host.json(&["snapshot", "ls"])[0]["name"], "snap");
}

#[test]
fn doctor_names_each_fault_with_its_cure() {
    let host = Host::new();
    let find =
        |checks: &Value, name| checks.as_array().unwrap().iter().find(|check| check["name"] == name).unwrap().clone();
    let healthy = host.json(&["system", "doctor"]);
    assert_eq!(["store", "qemu", "kernel"].map(|name| find(&healthy, name)["status"] != "problem"), [true; 3]);

    host.plant_instance("box", &format!("sha256:{}", "0".repeat(64)));
    let output = host.command(&["--json", "system", "doctor"]).env("PATH", "/nowhere").output().unwrap();
    assert!(!output.status.success());
    let checks = serde_json::from_slice(&output.stdout).unwrap();
    for (name, cure) in [("qemu", "install QEMU"), ("instance box", "pull or load it again")] {
        let check = find(&checks, name);
        assert!(check["status"] == "problem" && check["detail"].as_str().unwrap().contains(cure), "{check}");
    }
}
