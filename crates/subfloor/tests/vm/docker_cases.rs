//! Tiny images that behave as real ones do, each with what `run` must print and its status.
//!
//! The expectations are model-written, after public reports. `./dev containers` runs those that Podman can meet under
//! Podman too. The others are what Docker or a real machine is reported to do.

use std::process::Command;

use serde_json::{Value, json};
use testkit::{Entry, ImageSpec, Layer, busybox_layer};

pub struct Case {
    config: Value,
    files: Vec<Entry>,
    pub options: &'static [&'static str],
    /// Without one, the image's own runs.
    pub command: Vec<String>,
    output: String,
    status: i32,
}

impl Case {
    pub fn image(&self) -> ImageSpec {
        let mut image = ImageSpec::new(vec![busybox_layer(), Layer::of(&self.files)]);
        image.config["config"] = self.config.clone();
        image
    }

    #[track_caller]
    pub fn assert_met_by(&self, run: &mut Command) {
        let output = run.output().unwrap();
        let seen = (String::from_utf8_lossy(&output.stdout), output.status.code());
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(seen == (self.output.as_str().into(), Some(self.status)), "{:?}\n{}\n{errors}", seen.1, seen.0);
    }

    /// Runs each script in turn, in one guest. Each has a name, and the one line that it must print.
    fn of_scripts(scripts: &[(&str, &str, &str)]) -> Self {
        let script = scripts.iter().map(|(name, script, _)| format!("printf '{name}: '; {script}\n")).collect();
        let output = scripts.iter().map(|(name, _, line)| format!("{name}: {line}\n")).collect();
        let command = vec!["sh".into(), "-c".into(), script];
        Self { config: json!({}), files: Vec::new(), options: &[], command, output, status: 0 }
    }
}

fn script(path: &str, text: &str) -> Entry {
    Entry::file(path, format!("#!/bin/sh\n{text}\n")).mode(0o755)
}

pub fn surroundings() -> Case {
    let scripts = [
        ("log-to-pid-1", "echo job >> /job.log", "job"),
        ("mtab", "grep -q ' /proc ' /etc/mtab && echo listed", "listed"),
        ("mqueue", "grep -q ' /dev/mqueue mqueue ' /proc/mounts && echo mounted", "mounted"),
        ("links", "echo $(readlink /dev/fd; readlink /dev/stdin)", "/proc/self/fd /proc/self/fd/0"),
        ("devices", "cd /dev; stat -Lc %a null zero full random urandom tty ptmx | uniq", "666"),
        ("shm", "stat -c %a /dev/shm /dev/mqueue | uniq", "1777"),
        ("cgroups", "test -n \"$(ls /sys/fs/cgroup)\" && echo mounted", "mounted"),
        ("umask", "umask", "0022"),
        ("hostname", "echo $(hostname) $HOSTNAME $(cat /etc/hostname)", "named named named"),
        ("added-hosts", "echo $(awk '$2 ~ /^db/ { print $1 }' /etc/hosts)", "192.0.2.7 2001:db8::7"),
        (
            "volume-starts-with-the-images-files",
            "cd /data; echo $(cat file; stat -c '%u:%g %a' . file; stat -c %Y file; readlink in/link)",
            "seed 1000:50 2750 1000:50 640 1234567890 ../file",
        ),
        ("volume-is-a-mount", "grep -c ' /data \\| /not/in/image ' /proc/mounts", "2"),
        ("parent-is-pid-1", "echo $PPID", "1"),
        (
            "orphans-are-collected",
            "orphan=$(sleep 0.1 > /dev/null & echo $!); timeout 60 sh -c \"while test -e /proc/$orphan; do :; done\"; echo $?",
            "0",
        ),
        ("kill-1-reaches-it", "trap 'echo reached; exit 7' TERM; kill 1; sleep 60 & wait", "reached"),
    ];
    Case {
        config: json!({ "Volumes": { "/data": {}, "/not/in/image/": {} } }),
        files: vec![
            Entry::symlink("job.log", "/proc/1/fd/1"),
            Entry::directory("data").owner(1000, 50).mode(0o2750),
            Entry::file("data/file", "seed\n").owner(1000, 50).mode(0o640).mtime(1_234_567_890),
            Entry::symlink("data/in/link", "../file"),
        ],
        options: &["--init", "--hostname", "named", "--add-host", "db:192.0.2.7", "--add-host", "db6:2001:db8::7"],
        status: 7,
        ..Case::of_scripts(&scripts)
    }
}

/// With a wrapper that passes itself on, as most Entrypoints are.
pub fn entrypoint_is_pid_1() -> Case {
    let scripts = [
        ("pid", "echo $$", "1"),
        ("alone", "echo /proc/[0-9]*", "/proc/1"),
        ("log-to-pid-1", "sh -c 'echo job >> /proc/1/fd/1'", "job"),
        ("kill-1-reaches-it", "trap 'echo reached; exit 7' TERM; sh -c 'kill 1'; sleep 60 & wait", "reached"),
    ];
    let case = Case::of_scripts(&scripts);
    Case {
        config: json!({ "Entrypoint": ["/start"], "Cmd": case.command, "User": "1000:1000" }),
        files: vec![script("start", "[ $$ = 1 ] && exec \"$@\"\necho \"PID $$\"; exit 100")],
        command: Vec::new(),
        status: 7,
        ..case
    }
}

/// Podman gives 130 for the power-off.
pub fn init_by_another_path() -> Case {
    Case {
        config: json!({ "Cmd": ["/usr/sbin/init"] }),
        files: vec![
            Entry::symlink("usr/sbin/init", "/bin/busybox"),
            Entry::symlink("sbin", "usr/sbin"),
            Entry::file("etc/inittab", "::once:/bin/poweroff\n"),
        ],
        command: Vec::new(),
        ..Case::of_scripts(&[])
    }
}

pub fn beyond_podman() -> Case {
    let scripts = [
        ("low-port-as-user", "su user -c 'httpd -p 80 -h /tmp' && echo listening", "listening"),
        ("ping-for-all", "echo $(cat /proc/sys/net/ipv4/ping_group_range)", "0 2147483647"),
        ("devices-for-all", "stat -c %a /dev/fuse /dev/net/tun | uniq", "666"),
        ("modules-of-the-hosts-kernel", "true <> /dev/net/tun && ip link add b0 type bridge && echo ok", "ok"),
        (
            "modules-with-what-they-need",
            "true <> /dev/loop-control; modprobe nf_nat; grep -c '^loop \\|^nf_conntrack ' /proc/modules",
            "2",
        ),
        ("stdout-after-dropping-root", "su user -c 'echo reopened > /dev/stdout'", "reopened"),
        ("stale-mtab", "grep -q ' /proc ' /etc/mtab && echo listed", "listed"),
        ("core", "readlink /dev/core", "/proc/kcore"),
        ("name-without-a-network", "hostname -i", "127.0.1.1"),
        (
            "volume-holds-an-overlay",
            "cd /engine; mkdir l u w m; mount -t overlay x -o lowerdir=l,upperdir=u,workdir=w m && echo mounted",
            "mounted",
        ),
        ("volume-keeps-links-and-nodes", "echo $(stat -c '%h %F' one pipe)", "2 regular file 1 fifo"),
        ("volume-by-a-link-and-inside-another", "grep -c ' /engine/inner ext4 ' /proc/mounts", "1"),
        ("volume-leaves-cgroups-alone", "grep ' /sys/fs/cgroup ' /proc/mounts | cut -d ' ' -f 3", "cgroup2"),
        (
            "rename-an-image-directory",
            "a=$(stat -c %i /opt/p/f); mv /opt/p /opt/q; [ $a = $(stat -c %i /opt/q/f) ] && echo renamed",
            "renamed",
        ),
        ("killed-by-its-own-signal", "echo now; kill -9 $$; echo alive", "now"),
    ];
    Case {
        config: json!({ "Volumes": { "/engine": {}, "/link": {}, "/sys/fs/cgroup": {}, "/": {} } }),
        files: vec![
            Entry::file("etc/mtab", "stale\n"),
            Entry::directory("engine/inner"),
            Entry::file("engine/one", "x"),
            Entry::hard_link("engine/two", "engine/one"),
            Entry::fifo("engine/pipe"),
            Entry::symlink("link", "engine/inner"),
            Entry::file("opt/p/f", "x"),
        ],
        status: 137,
        ..Case::of_scripts(&scripts)
    }
}
