//! VMMs on KVM, in an outer guest whose emulated CPU has one that works on any host.

use testkit::{ImageSpec, Nested, firecracker, run, tool};

use crate::host::{BINARY, Host, write};

#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn an_instance_lives_on_real_firecracker() {
    let host = Host::new();
    host.ok(&["image", "build", "--from", &host.image(), "-t", "busybox"]);
    let script = r#"
        say() { echo "\$ subfloor $*"; subfloor "$@"; }
        firecracker --version | head -n 1
        tunctl -t tap0 > /dev/null; ip address add 192.0.2.1/24 dev tap0; ip link set tap0 up
        say create web --image busybox --vmm firecracker --memory 256M --net tap:tap0 --ip 192.0.2.2/24
        say exec web -- sh -c 'echo kept > /data; uname -r; hostname; ping -c 1 192.0.2.1 | grep received'
        say exec web -- sh -c "$(cat /forge)"
        say exec web -- echo still running
        say stop web
        say ls
        say start web
        say exec web -- cat /data
        say snapshot create web live
        say exec web -- sh -c 'exit 7' || echo "status $?"
        say stop web
        say logs web -n 2
    "#;
    let nested = Nested::default().program("subfloor", BINARY).program("firecracker", firecracker());
    std::fs::write(host.path("forge"), crate::control::FORGE).unwrap();
    let output = nested.file("/store", host.store()).file("/forge", host.path("forge")).run(script);
    println!("{output}");
    for expected in [
        "\nweb\n1 packets transmitted, 1 packets received",
        "stopped  busybox  firecracker",
        "/data\nkept\n",
        "status 7",
        "\nstill running\n",
    ] {
        assert!(output.contains(expected), "no {expected:?}");
    }
    assert!(!output.contains("warning"));
}

#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn a_user_builds_in_a_share_on_real_firecracker() {
    let host = Host::with(&ImageSpec::from_layout(&testkit::corpus(), "base"));
    host.ok(&["image", "build", "--from", &host.image(), "-t", "base"]);
    // The outer guest keeps its files in memory, and needs no layers.
    for layer in ImageSpec::from_layout(&testkit::corpus(), "base").manifest().layers.iter() {
        std::fs::remove_file(host.store().join("blobs/sha256").join(layer.digest.hex())).unwrap();
    }
    let git = "git -c user.name=Tester -c user.email=tester@example.invalid";
    write(&host.path("work/origin/main.c"), "int puts(const char *);\nint main(void) { puts(\"built\"); }\n");
    let commit = format!("git init -q; git add .; {git} commit -qm First");
    run(tool("sh").args(["-ec", &commit]).current_dir(host.path("work/origin")));
    let in_guest = format!(
        "git clone -q origin clone; cd clone; make -s main; ./main; git add main; {git} commit -qm Second; cp main /cache"
    );
    write(&host.path("work/build"), in_guest);
    let script = r#"
        mkdir -p /etc; echo user:x:1000:1000::/tmp:/bin/sh > /etc/passwd
        chown -R 1000 /store /work /tmp; chmod 755 /; chmod 666 /dev/kvm /dev/null /dev/urandom
        su user -c 'PATH=/bin; subfloor run base --vmm firecracker -m 512M --local-dir /work -v cache:/cache -- sh -e build
                    git -C /work/clone fsck --strict --no-progress && git --no-pager -C /work/clone log --format=%s; subfloor volume ls'
    "#;
    let nested = Nested::default().program("subfloor", BINARY).program("firecracker", firecracker());
    let nested = nested.program("git", "/usr/bin/git").file("/store", host.store()).file("/work", host.path("work"));
    let output = nested.run(script);
    assert!(output.contains("built\nSecond\nFirst\n") && output.contains("cache  10.0 GiB"), "{output}");
}

#[test]
#[ignore = "slow, since both levels are emulated"]
fn qemu_runs_a_guest_on_a_real_kvm() {
    let host = Host::new();
    host.ok(&["image", "build", "--from", &host.image(), "-t", "busybox"]);
    let qemu = "qemu-system-x86_64";
    let mut nested = Nested::default().program("subfloor", BINARY).program(qemu, tool(qemu).get_program());
    for firmware in ["seabios/bios-256k.bin", "qemu/pvh.bin", "qemu/kvmvapic.bin"] {
        nested = nested
            .file(&format!("/share/qemu/{}", firmware.rsplit('/').next().unwrap()), format!("/usr/share/{firmware}"));
    }
    let script = "SUBFLOOR_ACCEL=hardware subfloor run busybox --net none --memory 256M -- dmesg | grep Hypervisor";
    assert!(nested.file("/store", host.store()).run(script).contains("Hypervisor detected: KVM"));
}
