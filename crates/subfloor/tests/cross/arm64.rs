//! The arm64 build under QEMU's user-mode emulation, and its guests on QEMU 10's `virt` board.

use std::fs;

use testkit::{Entry, ImageSpec, Layer, busybox_layer, run};

use crate::host::{Host, write};
use crate::tools::{LIFE, after_life, fetched, kernel_options, provide, shell};

/// Has the kernel run arm64 programs, in a user namespace: the rule is that namespace's own, since Linux 6.7.
const EMULATE: &str = r#"
    mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
    printf %s ":arm64:M:16:\x03\x00\xb7\x00::$EMULATOR:F" > /proc/sys/fs/binfmt_misc/register
    # A confined helper would lose the emulator's variable.
    export QEMU_LD_PREFIX=/usr/aarch64-linux-gnu SUBFLOOR_CONFINEMENT=off
"#;

fn on_arm64(kernel: &str, script: &str) -> String {
    let busybox = Entry::file("bin/busybox", fs::read(fetched("busybox-arm64/usr/bin/busybox")).unwrap()).mode(0o755);
    let mut image = ImageSpec::new(vec![busybox_layer(), Layer::of(&[busybox])]);
    image.config["architecture"] = "arm64".into();
    let host = Host::with(&image);
    provide(&host, "qemu-10", "bin/qemu-system-aarch64");
    std::os::unix::fs::symlink(fetched("subfloor-arm64"), host.path("bin/subfloor")).unwrap();
    write(&host.path("emulated"), format!("{EMULATE}{script}"));
    let mut command = shell(&host, "unshare --map-root-user --mount sh -e emulated");
    run(command.env("EMULATOR", fetched("qemu-10/usr/bin/qemu-aarch64")).env("OPTIONS", kernel_options(&host, kernel)))
}

#[test]
fn an_instance_lives() {
    let script = "subfloor run $IMAGE --net none -- true 2>&1 | grep -om 1 'is a kernel for x86_64, not for aarch64'";
    let output = on_arm64("linux-arm64", &format!("{LIFE}{script}"));
    let (system, rest) = after_life(&output);
    assert!(system.ends_with(" aarch64") && rest.starts_with("is a kernel for x86_64"), "{output}");
}

#[test]
fn a_kernel_with_large_pages_reads_the_image_and_is_restored() {
    let script = "for _ in 1 2; do
                    subfloor run $IMAGE $OPTIONS --net none -m 256M -- sh -ec \
                      'grep -m 1 KernelPageSize /proc/self/smaps; sha256sum < /bin/busybox; dmesg | grep Run./subfloor'
                  done";
    let output = on_arm64("linux-arm64-16k", script);
    let busybox = oci::Digest::of(&fs::read(fetched("busybox-arm64/usr/bin/busybox")).unwrap());
    assert!(output.contains(" 16 kB") && output.contains(&busybox.hex()), "{output}");
    // Only a guest from the same template has logged the same time.
    let (first, second) = output.split_at(output.len() / 2);
    assert_eq!(first, second);
}
