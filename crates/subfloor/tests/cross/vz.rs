//! `--vmm vz`, with QEMU giving the guest the devices that a Mac would. Debian's 6.1 has their drivers as modules.

use testkit::run;
use testkit::world::World;

use crate::host::{Host, write_script};
use crate::tools::{LIFE, after_life, kernel_options, provide, shell};

/// With a space in the store's path, as in a Mac's `Application Support`.
fn on_vz(script: &str) -> String {
    let host = Host::new();
    run(&mut shell(&host, &format!("{}\n{script}", prepare(&host))))
}

/// Gives the start of a script. As on a Mac, the VMM is not confined.
fn prepare(host: &Host) -> String {
    write_script(&host.path("bin/vfkit"), include_str!("vfkit.py"));
    provide(host, "qemu-10", "bin/qemu-system-x86_64");
    provide(host, "qemu-10", "libexec/virtiofsd");
    provide(host, "vsock", "bin/vhost-device-vsock");
    let kernel = kernel_options(host, "linux-6.1");
    format!(
        "export SUBFLOOR_CONFINEMENT=off SUBFLOOR_STORE=\"$PWD/a, b\"; ln -s 'a, b' store; OPTIONS='--vmm vz'
         subfloor image build --from $IMAGE -t app {kernel} > /dev/null; IMAGE=app"
    )
}

#[test]
fn an_instance_has_a_console_a_share_and_an_address() {
    let script = r#"
        subfloor start guest > /dev/null
        subfloor exec guest -- sh -ec 'cat /sys/class/tty/console/active; echo said > /dev/console
                                       grep -o ^virtio_console /proc/modules'
        subfloor stop guest > /dev/null
        subfloor logs guest --console | grep -o ^said
    "#;
    let output = on_vz(&format!("{LIFE}{script}"));
    assert_eq!(after_life(&output).1, "hvc0\nvirtio_console\nsaid\n");
}

#[test]
fn a_lazy_disk_comes_by_nbd_and_a_failure_by_the_console() {
    let script = r#"
        subfloor registry serve --root registry >&2 &
        until busybox wget -qO /dev/null http://127.0.0.1:5000/healthz 2> /dev/null; do sleep 0.1; done
        subfloor image push app localhost:5000/app > /dev/null
        subfloor --store empty run --lazy localhost:5000/app $OPTIONS --net none -- cat /sys/block/vdb/serial; echo
        subfloor run app $OPTIONS --net none -- sh -c 'echo c > /proc/sysrq-trigger' 2>&1 | grep -o 'Kernel panic - not syncing'
    "#;
    assert_eq!(on_vz(script), "lower\nKernel panic - not syncing\n");
}

#[test]
fn the_gateway_gives_it_rules_ports_and_named_networks() {
    let (_world, host) = (World::enter(), Host::new());
    let script = r#"
        trap 'subfloor rm -f web' EXIT
        subfloor network create shop > /dev/null
        subfloor create web --image $IMAGE $OPTIONS -m 256M --net shop -p 80 > /dev/null
        subfloor exec web -- sh -ec 'cat /sys/class/net/eth0/mtu; wget -qO /tmp/index.html web.test; httpd -h /tmp
                                     ping -c 1 -s 4000 -W 60 web.test | grep -o "1 packets r"; wget lan.test 2>&1 | grep -o refused'
        curl -s $(subfloor port web 80)
        subfloor run $IMAGE $OPTIONS -m 256M --net shop -- wget -qO- web
    "#;
    let mut command = host.around("sh");
    command.args(["-ec", &format!("{}\n{script}", prepare(&host))]).env("IMAGE", host.image());
    write_script(&host.path("bin/subfloor"), "#!/bin/sh\nexec \"$SUBFLOOR\" \"$@\"\n");
    command.env("PATH", format!("{}:/usr/bin:/bin", host.path("bin").display()));
    let page = "web.test for 203.0.113.2\n";
    assert_eq!(run(&mut command), format!("1500\n1 packets r\nrefused\n{page}{page}"));
}
