//! An outer guest, for what the host's kernel may lack: a KVM that works, and ublk.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;

use crate::process::find;
use crate::{run, tool};

const MODULES: [&str; 6] = ["kvm_amd", "ublk_drv", "tun", "veth", "virtio_net", "fuse"];
const PASSED: &str = "NESTED-SCRIPT-PASSED";
/// Where QEMU's closed network lets the guest reach the ports that we choose.
const HOST_ADDRESS: &str = "10.0.2.100";

/// Runs a shell script as root under the host's installed kernel, on an emulated CPU that can itself run guests.
///
/// The guest has BusyBox and whatever is added, all in memory, and no network but the ports of [`Self::host_port`].
pub struct Nested {
    directory: TempDir,
    release: String,
    ports: Vec<u16>,
    devices: Vec<String>,
    exports: String,
    timeout: Duration,
}

impl Default for Nested {
    fn default() -> Self {
        let releases =
            fs::read_dir("/lib/modules").unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let with_ublk = |release: &String| {
            let modules = fs::read_to_string(format!("/lib/modules/{release}/modules.dep")).unwrap_or_default();
            modules.contains("ublk_drv") && Path::new(&format!("/boot/vmlinuz-{release}")).exists()
        };
        let release = releases.filter(with_ublk).max().expect("no kernel with ublk is installed: run ./dev test");
        let (directory, timeout) = (TempDir::new().unwrap(), Duration::from_secs(1800));
        Self { directory, release, ports: Vec::new(), devices: Vec::new(), exports: String::new(), timeout }
            .program("busybox", find("busybox"))
    }
}

impl Nested {
    fn place(&self, path: &str) -> PathBuf {
        let path = self.directory.path().join("root").join(path.trim_start_matches('/'));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    /// Copies a file or a directory of the host to `path` in the guest.
    pub fn file(self, path: &str, source: impl AsRef<Path>) -> Self {
        run(tool("cp").arg("-rL").arg(source.as_ref()).arg(self.place(path)));
        self
    }

    /// Puts a program on the guest's `PATH`, with the libraries that it needs.
    pub fn program(self, name: &str, source: impl AsRef<Path>) -> Self {
        let libraries = String::from_utf8(tool("ldd").arg(source.as_ref()).output().unwrap().stdout).unwrap();
        let libraries = libraries.split_whitespace().filter(|word| word.starts_with('/'));
        libraries.fold(self, |nested, library| nested.file(library, library)).file(&format!("/bin/{name}"), source)
    }

    /// Sets a variable for the script. `value` is a word of the shell's.
    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.exports += &format!("export {name}={value}\n");
        self
    }

    /// In place of half an hour.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Makes this port of the host's loopback the same port of the guest's.
    pub fn host_port(mut self, port: u16) -> Self {
        self.ports.push(port);
        self
    }

    /// Adds a virtio-fs device with this tag, whose vhost-user server listens on `socket`.
    pub fn virtio_fs(mut self, tag: &str, socket: &Path) -> Self {
        if self.devices.is_empty() {
            let shared_memory = ["-object", "memory-backend-memfd,id=ram,size=3G,share=on", "-M", "memory-backend=ram"];
            self.devices.extend(shared_memory.map(String::from));
        }
        self.devices.extend(["-chardev".into(), format!("socket,id={tag},path={}", socket.display())]);
        self.devices.extend(["-device".into(), format!("vhost-user-fs-pci,chardev={tag},tag={tag},queue-size=1024")]);
        self
    }

    /// Runs `script` with `sh -e`, and returns its output. Panics if it fails.
    ///
    /// `SUBFLOOR_STORE` is /store. Convert images on the host and copy the store there, since the guest is slow.
    #[track_caller]
    pub fn run(self, script: &str) -> String {
        let mut init = String::from(
            "#!/bin/busybox sh\n/bin/busybox --install -s /bin\nexport PATH=/bin HOME=/root TERM=dumb SUBFLOOR_STORE=/store\n\
             mkdir -p /proc /sys /tmp /root\nmount -t proc proc /proc\nmount -t sysfs sys /sys\nmount -t devtmpfs dev /dev\n\
             ln -s /proc/self/fd /dev/fd\nip link set lo up\n",
        );
        let wanted = run(tool("modprobe").args(["--show-depends", "-a", "-S", &self.release]).args(MODULES));
        for module in wanted.lines().filter_map(|line| line.strip_prefix("insmod ")?.split(' ').next()) {
            let path = format!("/modules/{}", Path::new(module).file_prefix().unwrap().display());
            if !self.place(&path).exists() {
                let unpacker = if module.ends_with(".zst") { "zstd" } else { "xz" };
                run(tool(unpacker).args(["-dcf", module]).stdout(fs::File::create(self.place(&path)).unwrap()));
                init += &format!("insmod {path} 2>/dev/null\n");
            }
        }
        init += "ip link set eth0 up\nip address add 10.0.2.15/24 dev eth0\n";
        let mut network = String::from("user,restrict=on,ipv6=off,model=virtio-net-pci");
        for port in &self.ports {
            network += &format!(",guestfwd=tcp:{HOST_ADDRESS}:{port}-cmd:busybox nc 127.0.0.1 {port}");
            init += &format!("nc -ll -p {port} -e nc {HOST_ADDRESS} {port} &\n");
            init += &format!("until netstat -ltn 2>/dev/null | grep -q :{port}; do sleep 0.1; done\n");
        }
        init += &self.exports;
        init += &format!("sh -e /script </dev/null && echo {PASSED}\nreboot -f\n");
        fs::write(self.place("/script"), script).unwrap();
        fs::write(self.place("/init"), init).unwrap();
        let pack = "chmod +x init && find . | busybox cpio -o -H newc -R 0:0 > ../initramfs";
        run(tool("sh").args(["-c", pack]).current_dir(self.place("/")));

        // On a busy host the kernel would time its own clock wrongly.
        let cpus = fs::read_to_string("/proc/cpuinfo").unwrap();
        let bogomips =
            cpus.lines().find_map(|line| line.strip_prefix("bogomips")?.split(':').nth(1)?.trim().parse().ok());
        let khz = bogomips.map_or(0.0, |bogomips: f64| (bogomips * 500.0).round());
        let clock = format!("no_timer_check tsc=reliable tsc_early_khz={khz}");
        // Under nesting, QEMU 7.2 may leave the CPU halted with an interrupt pending. A periodic timer raises it again.
        let command_line =
            format!("console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off {clock} nohz=off highres=off");
        let mut qemu = tool("timeout");
        qemu.args(["--foreground", &self.timeout.as_secs().to_string()]);
        qemu.args(["qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot"]);
        qemu.args("-serial stdio -M q35 -accel tcg -cpu EPYC,+svm,+npt -m 3G -initrd initramfs".split(' '));
        qemu.args(["-nic", &network, "-kernel", &format!("/boot/vmlinuz-{}", self.release), "-append", &command_line]);
        let output = run(qemu.args(&self.devices).current_dir(self.directory.path())).replace('\r', "");
        output.split_once(PASSED).unwrap_or_else(|| panic!("the script failed:\n{output}")).0.to_owned()
    }
}

/// The Firecracker binary that `SUBFLOOR_TEST_FIRECRACKER` names. A test that calls this is marked `#[ignore]`.
pub fn firecracker() -> PathBuf {
    std::env::var_os("SUBFLOOR_TEST_FIRECRACKER").expect("SUBFLOOR_TEST_FIRECRACKER is not set").into()
}
