//! `--vmm vz`, with QEMU giving the guest the devices that a Mac would. Debian's 6.1 has their drivers as modules.

use testkit::run;

use crate::host::{Host, write_script};
use crate::tools::{LIFE, after_life, kernel_options, provide, shell};

/// With a space in the store's path, as in a Mac's `Application Support`.
fn on_vz(script: &str) -> String {
    let host = Host::new();
    write_script(&host.path("bin/vfkit"), include_str!("vfkit.py"));
    provide(&host, "qemu-10", "bin/qemu-system-x86_64");
    provide(&host, "qemu-10", "libexec/virtiofsd");
    provide(&host, "vsock", "bin/vhost-device-vsock");
    let kernel = kernel_options(&host, "linux-6.1");
    let prelude = format!(
        "export SUBFLOOR_STORE=\"$PWD/a, b\"; ln -s 'a, b' store; OPTIONS='--vmm vz'
         subfloor image build --from $IMAGE -t app {kernel} > /dev/null; IMAGE=app"
    );
    run(&mut shell(&host, &format!("{prelude}\n{script}")))
}

#[test]
fn an_instance_has_a_console_a_share_and_an_address() {
    let script = r#"
        subfloor start guest > /dev/null
        subfloor exec guest -- sh -ec 'readlink /proc/1/fd/2; cat /sys/class/tty/console/active; echo said > /proc/1/fd/2
                                       grep -o ^virtio_console /proc/modules'
        subfloor stop guest > /dev/null
        subfloor logs guest --console | grep -o ^said
    "#;
    let output = on_vz(&format!("{LIFE}{script}"));
    assert_eq!(after_life(&output).1, "/dev/console\nhvc0\nvirtio_console\nsaid\n");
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
