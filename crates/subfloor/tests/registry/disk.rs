//! A directory on a filesystem of its own, which can fill up or lose power.

use std::fs;
use std::path::Path;

use testkit::{Mount, noise, run, tool};

use super::*;

fn serve(storage: &Storage, image: &Path) -> (Server, Mount) {
    // No commit but those that are asked for.
    let mount = Mount::new(image, "ext4", "loop,commit=600,noauto_da_alloc");
    (storage.serve_from(mount.path().to_str().unwrap(), &[]), mount)
}

#[test]
fn what_was_acknowledged_survives_a_full_disk_and_a_power_cut() {
    let storage = Storage::directory();
    let [disk, after_cut] = ["disk", "after cut"].map(|name| storage.cli.path(name));
    run(tool("mkfs.ext4").args(["-q", "-m", "0"]).arg(&disk).arg("8M"));
    let (server, _mount) = serve(&storage, &disk);
    assert_refused(&server.try_upload("a", &noise(1, 8 << 20)), 507, "UNKNOWN");

    let bytes = noise(2, 1 << 20);
    server.push("a", "t", &[b"{}", &bytes]);
    let location = server.start_upload("b");
    assert_eq!(server.send(Request::new("PATCH", &location).body(&bytes[..1000])).status, 202);
    // The copy has what reached the device, and nothing that is only in the filesystem's cache.
    fs::copy(&disk, &after_cut).unwrap();

    let (server, _mount) = serve(&storage, &after_cut);
    server.assert_whole("a", "t");
    let rest = Request::new("PUT", &format!("{location}?digest={}", Digest::of(&bytes))).body(&bytes[1000..]);
    assert_eq!(server.send(rest).status, 201);
    assert!(server.serves("b", &bytes));
}
