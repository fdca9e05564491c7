//! VMMs on KVM, in an outer guest whose emulated CPU has one that works on any host.

use testkit::{DockerRegistry, ImageSpec, Nested, firecracker, run, tool};

use crate::host::{BINARY, Host, IDENTITY, assert_nothing_in_common, write};

#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn an_instance_lives_on_real_firecracker() {
    let host = Host::empty(&ImageSpec::busybox());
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
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn memory_is_saved_and_restored_on_real_firecracker() {
    let host = Host::empty(&ImageSpec::busybox());
    host.ok(&["image", "build", "--from", &host.image(), "-t", "busybox"]);
    write(&host.path("identity"), format!("echo identity: $({IDENTITY})"));
    let script = r#"
        for n in 0 1; do tunctl -t tap$n > /dev/null; ip address add 192.0.$n.1/24 dev tap$n; ip link set tap$n up; done
        on="--vmm firecracker -m 160M --upper-size 64M --net tap:tap0 --ip 192.0.0.2/24"; identity=$(cat /identity)
        for n in $(seq 21); do
            subfloor run busybox $on -- sh -ec "$identity \$(cat /proc/sys/kernel/random/boot_id); test ! -e /left; touch /left
                                                echo boot: \$(dmesg | grep 'Run /subfloor/init')"
        done
        subfloor system prune > /dev/null

        subfloor run -d --name web busybox $on -- sh -c 'while :; do echo $((i += 1)); sleep 1; done'
        subfloor exec web -- sh -c 'echo in memory > /dev/shm/mark'
        subfloor suspend web; subfloor ls; subfloor start web
        subfloor fork web copy --net tap:tap1 --ip 192.0.1.2/24
        subfloor exec copy -- sh -ec "$identity; echo fork: \$(cat /dev/shm/mark; ping -c 1 192.0.1.1 | grep -o '1 packets r')"
        subfloor exec web -- sh -ec "$identity; echo source: \$(cat /dev/shm/mark)"
        sleep 3; subfloor logs web | awk '$1 != NR { print "a line is lost" }'
        subfloor rm -f copy; subfloor snapshot create web snap --memory; subfloor rm -f web
        subfloor create clone --from-snapshot snap --net tap:tap0
        subfloor exec clone -- sh -ec "$identity; echo clone: \$(cat /dev/shm/mark)"
        subfloor rm -f clone; subfloor snapshot delete -f snap

        subfloor image warm busybox -t warm $on -- sh -c 'echo in memory > /dev/shm/mark'
        subfloor run --warm warm $on -- sh -ec "$identity; echo warm: \$(cat /dev/shm/mark)"
        subfloor image push warm 127.0.0.1:PORT/app:warm
        subfloor --store /empty run --warm --lazy 127.0.0.1:PORT/app:warm $on -- sh -ec "$identity; echo lazy: \$(cat /dev/shm/mark)"

        mkdir /registry; subfloor registry serve --root /registry --listen 127.0.0.1:5000 > /ready &
        until [ -s /ready ]; do sleep 0.2; done; subfloor image push warm 127.0.0.1:5000/app:warm
        for hex in $(subfloor image inspect warm | sed -n 's/.*warm.memory.\(boot-pack.\)\?digest=sha256://p'); do
            blob=$(find /registry -path "*/$hex/data"); chmod u+w $blob; echo spoiling: $hex
            for at in $(seq 999 50000 $(stat -c %s $blob)); do printf xy | dd of=$blob bs=1 seek=$at conv=notrunc 2> /dev/null; done
        done
        echo 'lazy_read_timeout: 3s' > /hasty
        subfloor --store /other --config /hasty run --warm --lazy 127.0.0.1:5000/app:warm $on -- \
            sh -c 'echo spoiled: $(cat /dev/shm/mark)' 2>&1 | sed 's/booting from/fell back to/; s/app:warm:/it:/'
    "#;
    let registry = DockerRegistry::start();
    let port = registry.host().rsplit(':').next().unwrap().to_owned();
    let nested = Nested::default().program("subfloor", BINARY).program("firecracker", firecracker());
    let nested =
        nested.host_port(port.parse().unwrap()).file("/store", host.store()).file("/identity", host.path("identity"));
    let output = nested.run(&script.replace("PORT", &port));
    println!("{output}");
    let after =
        |label| output.lines().filter_map(|line| Some(line.split_once(label)?.1)).map(String::from).collect::<Vec<_>>();
    let boots = after("boot: ");
    assert!(boots.len() == 21 && boots.iter().all(|boot| *boot == boots[0]));
    assert_eq!(after("identity: ").len(), 26);
    assert_nothing_in_common(&after("identity: "));
    assert_eq!(after("fork: "), ["in memory 1 packets r"]);
    assert_eq!(["source: ", "clone: ", "warm: ", "lazy: "].map(after), [["in memory"]; 4]);
    assert!(after("spoiling: ").len() == 2 && output.contains("does not match its hash"));
    assert!(!after("spoiled: ").iter().any(|mark| mark == "in memory"));
    assert!(output.contains("suspended") && !output.contains("a line is lost") && !output.contains("booting from"));
}

#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn instances_with_mounts_start_from_a_template_on_real_firecracker() {
    let host = Host::empty(&ImageSpec::busybox());
    host.ok(&["image", "build", "--from", &host.image(), "-t", "busybox"]);
    let script = r#"
        mkdir /shared; echo shared > /shared/file; subfloor volume create data --size 32M
        on="--image busybox --vmm firecracker -m 160M --upper-size 64M --net none -v data:/v"
        subfloor create first $on; subfloor exec first -- sh -c 'echo kept > /v/file'; subfloor rm -f first
        subfloor create second $on -v /shared:/w; grep '"kind"' /store/instances/second/subfloor.json
        subfloor exec second -- sh -c 'hostname; cat /v/file /w/file'; subfloor stop second
    "#;
    let nested = Nested::default().program("subfloor", BINARY).program("firecracker", firecracker());
    let output = nested.file("/store", host.store()).run(script);
    assert!(output.contains("\"template\"") && output.contains("second\nkept\nshared\n"), "{output}");
}

/// The outer guest is here only for its /dev/kvm.
#[test]
fn a_firecracker_without_acpi_is_refused_for_a_kernel_that_needs_it() {
    let host = Host::empty(&ImageSpec::busybox());
    host.ok(&["image", "build", "--from", &host.image(), "-t", "busybox"]);
    let script = "printf '#!/bin/sh\necho Firecracker v1.7.0' > /bin/firecracker; chmod +x /bin/firecracker
                  ! subfloor run busybox --vmm firecracker";
    let output = Nested::default().program("subfloor", BINARY).file("/store", host.store()).run(script);
    assert!(output.contains("is version 1.7.0, and must be 1.8.0 or later for this kernel"), "{output}");
}

#[test]
#[ignore = "slow, since both levels are emulated"]
fn qemu_runs_a_guest_on_a_real_kvm() {
    let host = Host::empty(&ImageSpec::busybox());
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
