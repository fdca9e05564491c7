//! The init and its protocol, in a real guest. The test is the host, so that it can send what no command does.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{Child, Stdio};
use std::thread;
use std::time::{Duration, SystemTime};

use guest::boot::{Address, Addressing, Channel, Configuration, INIT_PATH, Init, Mount, MountSource, PORT_NAME};
use guest::mux::{Mux, Side, Stream};
use guest::protocol::{Exec, GREETING, Output, Reply, Request, VERSION};
use guest::wire::{Bytes, Wire};
use testkit::{busybox_layer, run, tool};

use crate::kernel::Kernel;

const TIMEOUT: Duration = Duration::from_secs(300);

struct Qemu(Child);

impl Qemu {
    /// It connects to the socket `agent` whenever it has no connection. Its network leads nowhere.
    fn start(directory: &Path) -> Self {
        let kernel = Kernel::host().unwrap().unwrap();
        fs::write(directory.join("kernel"), kernel.bytes()).unwrap();
        fs::write(directory.join("initramfs"), super::with_agent(kernel.initramfs(), Channel::Serial)).unwrap();
        fs::write(directory.join("layer.tgz"), busybox_layer().blob).unwrap();
        let disks = "mkdir root more; tar -xzf layer.tgz -C root; mkfs.erofs lower root; mkfs.ext4 -q upper 16M
                     echo further > more/file; mkfs.ext4 -q -d more third 16M";
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
        run(tool("sh").args(["-ec", disks]).env("PATH", path).current_dir(directory));
        let arguments = format!(
            "-nodefaults -display none -serial file:console -no-reboot -m 256 -kernel kernel -initrd initramfs \
             -drive if=virtio,format=raw,file=upper -drive if=virtio,format=raw,file=lower \
             -drive if=virtio,format=raw,file=third -nic user,restrict=on,model=virtio-net-pci \
             -chardev socket,id=agent,path=agent,reconnect=1 \
             -device virtio-serial-pci -device virtserialport,chardev=agent,name={PORT_NAME}"
        );
        let command_line = format!("console=ttyS0 quiet panic=-1 no_timer_check cryptomgr.notests rdinit={INIT_PATH}");
        let mut qemu = tool("qemu-system-x86_64");
        qemu.args(arguments.split_whitespace()).args(["-append", &command_line]);
        Self(qemu.current_dir(directory).stdin(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Connection(UnixStream, Mux);

impl Connection {
    fn accept(listener: &UnixListener) -> Self {
        let (mut socket, _) = listener.accept().unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut greeting = [0; GREETING.len()];
        socket.read_exact(&mut greeting).unwrap();
        assert_eq!(&greeting, GREETING);
        let mux = Mux::new(Side::Host, socket.try_clone().unwrap());
        let (served, reader) = (mux.clone(), socket.try_clone().unwrap());
        thread::spawn(move || served.serve(reader, drop));
        Self(socket, mux)
    }

    fn send(&self, request: Request) -> Stream {
        let stream = self.1.open().unwrap();
        VERSION.send(&stream).unwrap();
        request.send(&stream).unwrap();
        stream
    }

    fn ask(&self, request: Request) -> Reply {
        Reply::receive(&self.send(request)).unwrap()
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let stream = self.send(shell(script));
        assert_eq!(Reply::receive(&stream).unwrap(), Reply::Done);
        let mut text = String::new();
        loop {
            match Output::receive(&stream).unwrap() {
                Output::Stdout(data) | Output::Stderr(data) => text += &String::from_utf8_lossy(&data.0),
                Output::Exit(0) => return text.split_whitespace().collect::<Vec<_>>().join(" "),
                other => panic!("{other:?} after {text}"),
            }
        }
    }
}

fn shell(script: &str) -> Request {
    Request::Exec(Exec { argv: ["sh", "-ec", script].map(|word| Bytes(word.into())).into(), ..Exec::default() })
}

fn middle_of(year: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_hours((year - 1970) * 8766 + 4383)
}

/// Everything in it follows from `number`.
fn configuration(number: u8) -> Request {
    let ip = |last| Ipv4Addr::new(192, 0, 2, 10 * number + last);
    let source = MountSource::Disk { index: 2, filesystem: "ext4".into() };
    Request::Configure(Configuration {
        hostname: format!("guest{number}"),
        machine_id: number.to_string().repeat(32),
        entropy: Bytes(vec![number; 48]),
        clock: middle_of(2040 + u64::from(number)),
        mac: Some([6, 0, 0, 0, 0, number]),
        addressing: Addressing::Fixed(Address { ip: ip(0), prefix: 24, gateway: Some(ip(1)), dns: vec![ip(2)] }),
        forwarded: Vec::new(),
        init: Init::Ours,
        lasting: true,
        layers: 0,
        mounts: vec![Mount { source, path: "/made/for/it".into(), read_only: true }],
    })
}

#[track_caller]
fn assert_is_configured(host: &Connection, n: u8) {
    let script = "hostname; cat /etc/hostname /etc/machine-id /sys/class/net/eth0/address; date +%Y; ip route
                  tail -n 1 /etc/resolv.conf";
    let expected = format!(
        "guest{n} guest{n} {} 06:00:00:00:00:0{n} 204{n} default via 192.0.2.{n}1 dev eth0 \
         192.0.2.0/24 dev eth0 scope link src 192.0.2.{n}0 nameserver 192.0.2.{n}2",
        n.to_string().repeat(32)
    );
    assert_eq!(host.sh(script), expected);
}

#[test]
fn a_guest_greets_without_an_identity_and_takes_one_again_and_again() {
    let directory = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(directory.path().join("agent")).unwrap();
    let mut qemu = Qemu::start(directory.path());
    let upper = || fs::read(directory.path().join("upper")).unwrap();
    let untouched = upper();

    let host = Connection::accept(&listener);
    assert_eq!(host.ask(Request::Ping), Reply::Done);
    assert_eq!(host.ask(shell("true")), Reply::Failed(125, "the guest has not been configured".into()));
    assert!(upper() == untouched);

    host.0.shutdown(Shutdown::Both).unwrap();
    let host = Connection::accept(&listener);
    assert_eq!(host.ask(configuration(1)), Reply::Done);
    assert_is_configured(&host, 1);
    assert_eq!(host.sh("cat /made/for/it/file; grep -c 'vdc /made/for/it ext4 ro' /proc/mounts"), "further 1");

    // A command that is still writing must not get into the next connection.
    let flood = host.send(shell("trap '' HUP; yes"));
    (&flood).read_exact(&mut vec![0; 1 << 20]).unwrap();
    host.0.shutdown(Shutdown::Both).unwrap();
    let host = Connection::accept(&listener);

    // The new identity cannot be written to a frozen upper, so the configuration stays pending.
    let frozen = host.send(Request::Freeze);
    assert_eq!(Reply::receive(&frozen).unwrap(), Reply::Done);
    let pending = host.send(configuration(2));
    for _ in 0..20 {
        assert_eq!(host.ask(Request::Ping), Reply::Done);
    }
    (&frozen).write_all(&[0]).unwrap();
    assert_eq!([&frozen, &pending].map(|stream| Reply::receive(stream).unwrap()), [Reply::Done, Reply::Done]);
    assert_is_configured(&host, 2);

    assert_eq!(host.ask(Request::SetClock(middle_of(2050))), Reply::Done);
    assert_eq!(host.sh("date +%Y"), "2050");
    assert_eq!(host.ask(Request::PowerOff), Reply::Done);
    assert!(qemu.0.wait().unwrap().success());
    testkit::e2fsck(&directory.path().join("upper"));
}

#[test]
fn the_init_holds_no_path_of_this_machine() {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap().join("crates");
    assert!(super::INIT.starts_with(b"\x7fELF"));
    for path in [checkout.to_str().unwrap(), env!("OUT_DIR"), "/registry/src/"] {
        assert_eq!(memchr::memmem::find(super::INIT, path.as_bytes()), None, "{path}");
    }
}
