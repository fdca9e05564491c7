use std::fs;

use oci::Digest;
use testkit::run;

use crate::host::{Host, host_kernel, write};

#[test]
fn an_update_of_the_hosts_kernel_reaches_new_instances_and_no_old_one() {
    let host = Host::new();
    let (path, release) = host_kernel();
    let original = fs::read(path).unwrap();
    let updated = [&original[..], b"a security update"].concat();
    // Each command sees a /boot of its own, with this kernel in it.
    let with_kernel = |kernel: &[u8], arguments: &[&str]| {
        write(&host.path(&format!("boot/vmlinuz-{release}")), kernel);
        let script = r#"mount --bind boot /boot && exec "$SUBFLOOR" "$@""#;
        run(host.around("unshare").args(["--mount", "sh", "-c", script, "sh"]).args(arguments));
    };
    let kernel_of = |name| {
        let image = host.metadata(name)["lower_digest"].as_str().unwrap().parse().unwrap();
        let manifest = store::Store::open(&host.store(), &store::Places::default()).unwrap().manifest(&image);
        manifest.unwrap().annotated_blob(oci::annotation::KERNEL).unwrap().unwrap()
    };
    with_kernel(&original, &["create", "old", "--image", &host.image(), "--net", "none"]);
    host.ok(&["stop", "old"]);
    with_kernel(&updated, &["create", "new", "--image", &host.image(), "--net", "none"]);
    assert_eq!(kernel_of("new"), Digest::of(&updated));

    host.ok(&["delete", "new", "--force"]);
    host.ok(&["image", "prune", "--all"]);
    with_kernel(&updated, &["start", "old"]);
    assert_eq!(kernel_of("old"), Digest::of(&original));
    let has_updated_kernel = host.store().join("blobs/sha256").join(Digest::of(&updated).hex()).exists();
    assert!(!has_updated_kernel, "the old instance was given the new kernel");
}
