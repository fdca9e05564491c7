//! Shed's images and instances under Subfloor, and Subfloor's initramfs under another manager.

use std::fs;

use oci::annotation;
use testkit::{Entry, ImageSpec, Layer, busybox_layer, e2fsck, run, tool};

use crate::host::{Background, Host, host_kernel, host_modules, write, write_script};

const SCRIPT_INIT: &str = r#"#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /proc /dev /lower /upper /new
mount -t proc proc /proc; mount -t devtmpfs dev /dev
for module in /modules/*; do insmod $module 2> /dev/null; done
for word in $(cat /proc/cmdline); do case $word in shed.upper=*) upper=${word#*=};; shed.lower=*) lower=${word#*=};; esac; done
mount -t erofs -o ro $lower /lower
mount -t ext4 $upper /upper || { echo "[SHED-INIT-08] no upper"; exec sleep 1000; }
mkdir -p /upper/data /upper/work
mount -t overlay -o lowerdir=/lower,upperdir=/upper/data,workdir=/upper/work overlay /new
echo script > /new/mounted-by
mount --move /dev /new/dev
exec switch_root /new /sbin/init
"#;

/// An image as Shed builds it, made with mkfs.erofs and cpio. Its EROFS has a file that its layer lacks.
fn add_sheds_image(host: &mut Host) {
    write(&host.path("layer.tgz"), busybox_layer().blob);
    write(&host.path("root/etc/inittab"), "::shutdown:/bin/umount -a -r\n");
    write_script(&host.path("initramfs/init"), SCRIPT_INIT);
    for (index, module) in host_modules(&["virtio_blk", "erofs", "overlay"]).iter().enumerate() {
        write(
            &host.path(&format!("initramfs/modules/{index:02}")),
            tool("xz").arg("-dcf").arg(module).output().unwrap().stdout,
        );
    }
    let build = "tar -xzf layer.tgz -C root; mkdir root/sbin root/dev; ln -s /bin/busybox root/sbin/init
                 mkfs.erofs -zlz4 root.erofs root; mkdir initramfs/bin; cp root/bin/busybox initramfs/bin
                 cd initramfs; find . | busybox cpio -o -H newc | gzip -1 > ../initrd";
    run(host.around("sh").args(["-ec", build]));
    let mut image = ImageSpec::busybox();
    let blobs = [host_kernel().0, host.path("initrd"), host.path("root.erofs")];
    for (key, path) in [annotation::KERNEL, annotation::INITRD, annotation::EROFS].into_iter().zip(blobs) {
        image.annotations.insert(key.into(), host.layout.put_blob(&fs::read(path).unwrap()).to_string());
    }
    image.annotations.insert(annotation::SCHEMA_VERSION.into(), "v3".into());
    host.layout.add("image", &image);
}

#[test]
fn sheds_image_and_instance_boot_with_an_agent() {
    let mut host = Host::new();
    add_sheds_image(&mut host);
    let script = "cat /mounted-by /proc/1/comm; test -e /etc/inittab";
    assert_eq!(run(&mut host.run(&["--", "sh", "-ec", script])), "script\ninit\n");

    let digest = host.json(&["image", "tag", &host.image(), "shed"])["digest"].as_str().unwrap().to_owned();
    let mut planted = host.plant_instance("theirs", &digest);
    // While a VMM of Shed's has the upper, it is not ours to start or to kill.
    let mut vmm = Background::start(tool("sleep").arg("1000").stdin(fs::File::open(host.upper("theirs")).unwrap()));
    (planted["status"], planted["pid"]) = ("running".into(), vmm.child.id().into());
    write(&host.metadata_path("theirs"), planted.to_string());
    assert!(host.fails(&["reset", "theirs", "--force"]).contains("theirs is running"));
    assert!(host.fails(&["delete", "theirs", "--force"]).contains("which Subfloor did not start"));
    assert!(vmm.child.try_wait().unwrap().is_none());
    drop(vmm);

    testkit::run(host.command(&["start", "theirs"]).env("PATH", "/usr/bin:/bin"));
    assert_eq!(host.sh("theirs", "cat /mounted-by; hostname"), "script\ntheirs\n");
    host.ok(&["snapshot", "create", "theirs", "live"]);
    assert_eq!(host.json(&["stop", "theirs"])["forced"], false);
    e2fsck(&host.upper("theirs"));
    assert_eq!(host.metadata("theirs")["tap_device"], "shed-tap-1");
}

#[test]
fn our_initramfs_boots_without_us_and_formats_a_fresh_upper() {
    let mkfs = tool("mkfs.ext4").get_program().to_owned();
    let libraries = run(tool("ldd").arg(&mkfs));
    let libraries = libraries.split_whitespace().filter(|word| word.starts_with('/'));
    let mut entries: Vec<_> =
        libraries.map(|path| Entry::file(&path[1..], fs::read(path).unwrap()).mode(0o755)).collect();
    entries.extend([
        Entry::directory("dev"),
        Entry::file("sbin/mkfs.ext4", fs::read(mkfs).unwrap()).mode(0o755),
        Entry::file("sbin/init", "#!/bin/sh\ntouch /written && echo up as $$\nreboot -f\n").mode(0o755),
    ]);
    let host = Host::with(&ImageSpec::new(vec![busybox_layer(), Layer::of(&entries)]));
    host.ok(&["image", "build", "--from", &host.image(), "-t", "ours"]);
    let store = store::Store::open(&host.store(), &store::Places::default()).unwrap();
    let manifest = store.manifest(&store.tag("ours").unwrap().unwrap().digest).unwrap();
    let blob = |key| store.blob_path(&manifest.annotated_blob(key).unwrap().unwrap()).display().to_string();
    host.plant_instance("theirs", &manifest.digest().to_string());

    let mut qemu = tool("timeout");
    qemu.args("300 qemu-system-x86_64 -nodefaults -display none -serial stdio -no-reboot -m 512".split(' '));
    qemu.args(["-kernel", &blob(annotation::KERNEL), "-initrd", &blob(annotation::INITRD)]);
    qemu.args(["-drive", &format!("if=virtio,format=raw,file={}", host.upper("theirs").display())]);
    qemu.args(["-drive", &format!("if=virtio,format=raw,readonly=on,file={}", blob(annotation::EROFS))]);
    qemu.args(["-append", "console=ttyS0 quiet panic=-1 no_timer_check shed.upper=/dev/vda shed.lower=/dev/vdb"]);
    let console = run(&mut qemu);
    assert!(console.contains("up as 1"), "{console}");
}
