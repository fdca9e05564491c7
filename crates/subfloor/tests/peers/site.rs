//! A root with the peers' programs and nothing of the host's: no socket, no config, and no network but loopback.

use std::fs;
use std::path::Path;

use serde_json::json;
use testkit::{ImageSpec, run, tool};

use crate::host::{BINARY, Host, host_kernel, host_modules, write};

pub enum Place {
    Namespace,
    /// For a daemon, which wants the cgroups and the firewall of a whole machine.
    Guest,
}

/// Runs in namespaces of its own, with the peers' files at `$1`, the test's at `$2`, and an empty directory at `$3`.
const ENTER: &str = r#"
    mount --bind "$3" "$3"; cd "$3"
    mkdir -p usr proc sys dev run var/lib var/tmp tmp root work given bin old
    cp -a "$1/etc" etc; ln -s usr/lib usr/lib64 usr/sbin .; ln -s ../run var/run
    mount --bind "$1/usr" usr; mount -o remount,bind,ro usr
    mount --bind "$2" given; mount -t proc proc proc; mount --rbind /sys sys; mount --rbind /dev dev
    mount -t tmpfs run run; mount -t tmpfs shm dev/shm
    usr/bin/busybox cp -a given/. work
    pivot_root . old; cd /work
    /usr/bin/busybox --install -s /bin
    exec /bin/env -i PATH=/work/bin:/bin:/usr/bin:/usr/sbin HOME=/root /bin/sh -ec 'umount -l /old; . ./common.sh; . ./test.sh'
"#;
const PASSED: &str = "the script has passed";

/// Runs `script` after `common.sh`, with the bootable image `app` in the store.
pub fn check(place: Place, script: &str) {
    let peers = Path::new(&std::env::var_os("SUBFLOOR_TEST_TOOLS").unwrap_or_default()).join("peers");
    assert!(peers.exists(), "there is no {}: run ./dev peers", peers.display());
    let host = prepared(script);
    let output = match place {
        Place::Namespace => {
            fs::create_dir(host.path("root")).unwrap();
            let mut unshare = tool("unshare");
            unshare.args(["--net", "--mount", "--pid", "--uts", "--ipc", "--fork", "--kill-child"]);
            run(unshare.args(["sh", "-ec", ENTER, "sh"]).args([peers, host.path("given"), host.path("root")]))
        }
        Place::Guest => {
            let mut guest = host.run(&["-m", "2G", "-v", "./given:/given:ro", "-v", "root:/scratch", "-v"]);
            guest.arg(format!("{}:/peers:ro", peers.display()));
            let cgroups = "grep -q cgroup2 /proc/mounts || mount -t cgroup2 none /sys/fs/cgroup";
            guest.args(["--", "unshare", "-m", "sh", "-ec", &format!("{cgroups}\n{ENTER}")]);
            run(guest.args(["sh", "/peers", "/given", "/scratch"]))
        }
    };
    println!("{output}");
    assert!(output.trim_end().ends_with(PASSED));
}

fn prepared(script: &str) -> Host {
    let mut image = ImageSpec::busybox();
    // Buildah cannot build on an image that has no history.
    image.config["history"] = json!([{ "created": "2026-01-01T00:00:00Z", "created_by": "ADD busybox" }]);
    image.config["config"]["Cmd"] = json!(["echo", "it runs"]);
    let host = Host::with(&image);
    let given = |name: &str| host.path("given").join(name);
    write(&given("common.sh"), include_str!("common.sh"));
    write(&given("test.sh"), format!("{script}\necho {PASSED}"));
    write(&given("bin/subfloor"), "");
    run(tool("strip").arg("-o").arg(given("bin/subfloor")).arg(BINARY));
    run(tool("chmod").arg("+x").arg(given("bin/subfloor")));
    write(&given("htpasswd"), run(tool("htpasswd").args(["-nbB", "-C", "4", "user", "secret"])));

    // Only the modules that a boot needs, which keeps the image small.
    fs::copy(host_kernel().0, given("vmlinuz")).unwrap();
    for module in host_modules(&["virtio_blk", "erofs", "overlay"]) {
        write(&given("modules").join(module.file_name().unwrap()), fs::read(&module).unwrap());
    }
    let kernel = ["--kernel", "given/vmlinuz", "--modules", "given/modules"];
    host.ok(
        &[&["--store", "given/store", "image", "build", "--from", &host.image(), "-t", "app"], &kernel[..]].concat()
    );
    host
}
