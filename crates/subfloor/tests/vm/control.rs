//! What ends a guest and what does not, and the control handle of each VMM.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use image::{BootOptions, Images, Progress, RootDisk, Settings};
use protocol::agent::{Exec, Output, Request};
use protocol::wire::{Bytes, Wire};
use testkit::{Nested, e2fsck, firecracker};
use vm::vmm::{Launcher, Vmm};
use vm::{Access, Disk, Ending, Identity, Init, Log, Machine, Network, Spec, Vm};

use crate::host::{Host, eventually};

/// All that a kernel or an init says as a guest ends.
pub const FORGE: &str = "for line in 'reboot: Power down' 'reboot: System halted' 'reboot: Restarting system' \
                         SHED-INIT-08 'Kernel panic - not syncing'; do echo \"[ 1.0] $line\" > /dev/console; sleep 1; done";

#[test]
fn a_line_on_the_console_stops_nothing() {
    let host = Host::new();
    let pid = host.create("box", &[])["pid"].clone();
    host.sh("box", &format!("echo unsynced > /data; {FORGE}"));
    assert!(host.ok(&["logs", "box"]).contains("[ 1.0] reboot: Power down"));
    assert_eq!(host.listed("box")["pid"], pid);
    let socket = fs::metadata(host.store().join("instances/box/supervisor.sock")).unwrap();
    assert_eq!(socket.permissions().mode() & 0o777, 0o600);

    // The forged panic does not turn a real restart into a crash.
    host.sh("box", "(sleep 1; reboot) > /dev/null 2>&1 &");
    eventually("it boots again", || host.listed("box")["pid"] != pid);
    assert_eq!(host.sh("box", "cat /data"), "unsynced\n");

    // QEMU runs on after a halt, and only the agent's silence shows that the console is right.
    host.sh("box", "(sleep 1; halt) > /dev/null 2>&1 &");
    eventually("it counts as stopped", || host.listed("box")["status"] == "stopped");
    e2fsck(&host.upper("box"));
}

/// Boots the image `busybox` of `store` with two more disks, and pauses, resumes and stops it.
fn drive(vmm: Vmm, store: &Path) {
    let images =
        Images::open(&Settings { store: Some(store.into()), config_file: None }, Progress::hidden(), vm::kernel::INIT)
            .unwrap();
    let image = image::bootable(&images, "busybox", &BootOptions::default()).unwrap();
    let RootDisk::File(lower) = &image.root else { panic!("the disk is not a file") };
    let directory = tempfile::tempdir().unwrap();
    let [upper, third, fourth] = ["upper", "third", "fourth"].map(|name| directory.path().join(name));
    ext4::format_empty(&fs::File::create_new(&upper).unwrap(), ext4::Options::writable(64 << 20, [1; 16])).unwrap();
    fs::write(&third, [b'3'; 4096]).unwrap();
    fs::write(&fourth, [b'4'; 4096]).unwrap();
    let disks = [
        (&upper, Access::Throwaway),
        (lower, Access::ReadOnly),
        (&third, Access::ReadOnly),
        (&fourth, Access::Durable),
    ];
    let spec = Spec {
        identity: Identity::random(),
        init: Init::Ours,
        forwarded: Vec::new(),
        kernel: image.kernel.clone(),
        initramfs: image.initramfs.clone(),
        disks: disks.map(|(path, access)| Disk::file(path, access)).into(),
        partitions: 0,
        modules_disk: None,
        volumes: Vec::new(),
        mounts: Vec::new(),
        machine: Machine { cpus: 1, memory_mb: 256, network: Network::None, ip: None, ports: Vec::new() },
        cable: None,
        devices: vm::Devices::default(),
        memory: vm::Memory::Empty,
    };
    let launcher = Launcher::new(&images.store, vmm, &spec.kernel).unwrap();
    let log = Log::open(&directory.path().join("log")).unwrap();
    let surroundings = vm::Surroundings {
        store: &images.store,
        directory: &directory.path().join("vmm"),
        log: &log,
        locks: &[],
        clock: &vm::GuestClock::default(),
        start_share_server: &|_, _| unreachable!("it has no share"),
        on_write_failure: Box::new(|failure| panic!("{failure}")),
    };
    let vm = Vm::start(&launcher, &spec, surroundings).unwrap();
    let broker: vm::broker::Broker = Arc::new(|_| vm::broker::Answer::Off(String::new()));
    let link = vm.connect(&broker).unwrap();
    vm.configure(&link, launcher.configuration(&spec)).unwrap();

    vm.pause().unwrap();
    let script = "! echo no > /dev/vdc && dd if=/dev/vdc of=/dev/vdd conv=fsync";
    let command = Exec { argv: ["sh", "-c", script].map(|word| Bytes(word.into())).into(), ..Exec::default() };
    let (agent, (sender, status)) = (link.agent().unwrap(), mpsc::channel());
    std::thread::spawn(move || {
        agent.request(&Request::Exec(command)).unwrap();
        sender
            .send(std::iter::repeat_with(|| Output::receive(&agent).unwrap()).find(|it| matches!(it, Output::Exit(_))))
    });
    assert!(status.recv_timeout(Duration::from_secs(3)).is_err(), "a paused guest ran a command");
    vm.resume().unwrap();
    assert_eq!(status.recv().unwrap(), Some(Output::Exit(0)));
    assert_eq!(fs::read(fourth).unwrap(), [b'3'; 4096]);

    link.ask(&Request::PowerOff).unwrap();
    assert_eq!(vm.wait().unwrap(), Ending::PoweredOff);
}

fn with_busybox() -> Host {
    let host = Host::empty(&testkit::ImageSpec::busybox());
    host.ok(&["image", "build", "--from", &host.image(), "-t", "busybox"]);
    host
}

#[test]
fn qemu_takes_more_disks_pauses_and_resumes() {
    drive(Vmm::Qemu, &with_busybox().store());
}

/// Runs itself again, inside a guest that has a KVM.
#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn firecracker_takes_more_disks_pauses_and_resumes() {
    if std::env::var_os("IS_NESTED").is_some() {
        return drive(Vmm::Firecracker, "/store".as_ref());
    }
    let nested =
        Nested::default().program("tests", std::env::current_exe().unwrap()).program("firecracker", firecracker());
    let script = "IS_NESTED=1 tests --ignored --exact control::firecracker_takes_more_disks_pauses_and_resumes";
    assert!(nested.file("/store", with_busybox().store()).run(script).contains("1 passed"));
}
