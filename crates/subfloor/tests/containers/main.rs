//! Real programs and the cases of `vm/docker_cases.rs`, here and under Podman. Run by `./dev containers`.
#![cfg(target_os = "linux")]

#[allow(dead_code, reason = "the tests of guests use the rest")]
#[path = "../vm/docker_cases.rs"]
mod docker_cases;
#[allow(dead_code, reason = "the tests of guests use the rest")]
#[path = "../vm/host.rs"]
mod host;

use serde_json::{Value, json};
use testkit::{Entry, ImageSpec, Layer, run};

use self::host::{Host, write_script};

/// With a store in the test's home. `crun` and large limits do not work on every host.
const PODMAN: &str = r#"#!/bin/sh
verb=$1; shift
[ $verb != run ] || set -- -q --ulimit nofile=4096:4096 --ulimit nproc=4096:4096 "$@"
exec podman --root $HOME/podman --runroot $HOME/podman-run --tmpdir $HOME/podman-tmp --runtime runc \
  --cgroup-manager cgroupfs --events-backend none $verb "$@"
"#;

/// Tries a command until it succeeds.
const PRELUDE: &str = r#"
PATH=$PATH:/usr/sbin:/sbin
ip link set lo up
soon() { for _ in $(seq 600); do "$@" 2> /dev/null && return; sleep 0.5; done; "$@"; }
"#;

/// In a namespace that has only loopback, and whose processes and mounts end with the script.
fn in_namespace(host: &Host, script: &str) -> std::process::Command {
    write_script(&host.path("engine"), PODMAN);
    let mut unshare = host.around("unshare");
    unshare.args(["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec"]);
    // Podman takes a layout's path for a name, which may have no capitals.
    let link = format!("ln -sfn {} layout", host.layout.path().display());
    unshare.arg(format!("{PRELUDE}{link}\n{script}")).env("IMAGE", "oci:layout:image");
    unshare
}

/// Debian with its packages of several servers, and `files` on top.
fn services(config: Value, files: &[Entry]) -> Host {
    let mut image = ImageSpec::from_layout(&testkit::corpus(), "services");
    let top = Layer::of(files);
    image.config["rootfs"]["diff_ids"].as_array_mut().unwrap().push(top.diff_id.to_string().into());
    image.config["history"] = Value::Null;
    image.config["config"] = config;
    image.layers.push(top);
    Host::with(&image)
}

/// Runs `script` with each engine. `$PUBLISH` makes the image's `port` that same port of the namespace.
#[track_caller]
fn assert_both_print(host: &Host, port: u16, script: &str, expected: &str) {
    // Podman's own networks need a firewall, which not every host's kernel has.
    let podman = "--network host --cap-add NET_BIND_SERVICE".to_owned();
    for (engine, publish) in [("./engine", podman), (host::BINARY, format!("-p {port}:{port}"))] {
        let output = run(in_namespace(host, script).env("ENGINE", engine).env("PUBLISH", publish));
        assert_eq!(output, expected, "under {engine}");
    }
}

fn script(path: &str, text: &str) -> Entry {
    Entry::file(path, format!("#!/bin/sh -e\n{text}\n")).mode(0o755)
}

#[test]
fn podman_meets_the_cases_that_we_do() {
    for case in [docker_cases::surroundings(), docker_cases::entrypoint_is_pid_1()] {
        let host = Host::with(&case.image());
        let mut podman = in_namespace(&host, r#"exec ./engine run --rm --network none "$@""#);
        case.assert_met_by(podman.arg("sh").args(case.options).arg("oci:layout:image").args(&case.command));
    }
}

#[test]
fn nginx_serves_port_80_as_a_user_and_logs_to_stdout() {
    let config = "pid /tmp/nginx.pid; daemon off; error_log /dev/stderr; events {}
        http { access_log /dev/stdout; client_body_temp_path /tmp/1; proxy_temp_path /tmp/2; fastcgi_temp_path /tmp/3;
               uwsgi_temp_path /tmp/4; scgi_temp_path /tmp/5; server { listen 80; return 200 'served\\n'; } }";
    let image = json!({ "Cmd": ["nginx", "-e", "/dev/stderr"], "User": "www-data", "StopSignal": "SIGQUIT" });
    let host = services(image, &[Entry::file("etc/nginx/nginx.conf", config)]);
    let script = r#"
        $ENGINE run -d --name web $PUBLISH $IMAGE > /dev/null
        soon busybox wget -qO- http://127.0.0.1/page
        $ENGINE stop web > /dev/null
        $ENGINE logs web | grep -o 'GET /page HTTP/1.1" 200'
        $ENGINE ps -a | grep -io 'exited (0)' | tr E e
    "#;
    assert_both_print(&host, 80, script, "served\nGET /page HTTP/1.1\" 200\nexited (0)\n");
}

#[test]
fn postgresql_keeps_its_rows_through_a_stop() {
    // As the usual image's: it prepares its VOLUME as root, and then becomes the server as another user.
    let start = r#"PATH=$(echo /usr/lib/postgresql/*/bin):$PATH
        if [ $(id -u) = 0 ]; then chown postgres $PGDATA; chmod 700 $PGDATA; exec chpst -u postgres $0 "$@"; fi
        [ -e $PGDATA/PG_VERSION ] || { initdb > /dev/null; echo 'host all all all trust' >> $PGDATA/pg_hba.conf; }
        exec "$@""#;
    let image = json!({
        "Entrypoint": ["/start"], "Cmd": ["postgres", "-h", "*"], "Env": ["PGDATA=/data", "PATH=/usr/bin:/usr/sbin"],
        "Volumes": { "/data": {} }, "StopSignal": "SIGINT",
    });
    let host = services(image, &[script("start", start)]);
    let script = r#"
        sql() { psql -h 127.0.0.1 -U postgres -qAtc "$1"; }
        $ENGINE run -d --name db $PUBLISH $IMAGE > /dev/null
        soon sql 'create table rows as select generate_series(1, 10000) as n'
        $ENGINE stop -t 60 db > /dev/null; $ENGINE start db > /dev/null
        soon sql 'select sum(n) from rows'
        $ENGINE stop -t 60 db > /dev/null
        $ENGINE logs db 2>&1 | grep -c 'database system is shut down'
    "#;
    assert_both_print(&host, 5432, script, "50005000\n2\n");
}

#[test]
fn redis_saves_when_it_is_stopped() {
    let command = ["redis-server", "--protected-mode", "no", "--dir", "/data"];
    let host = services(json!({ "Cmd": command, "Volumes": { "/data": {} } }), &[]);
    let script = r#"
        ask() { (echo "$1"; sleep 1) | busybox nc 127.0.0.1 6379 | tr -d '\r' | grep .; }
        $ENGINE run -d --name cache $PUBLISH $IMAGE > /dev/null
        soon ask 'SET key kept'
        $ENGINE restart cache > /dev/null
        soon $ENGINE exec cache redis-cli get key
        $ENGINE stop cache > /dev/null
    "#;
    assert_both_print(&host, 6379, script, "+OK\nkept\n");
}

#[test]
fn runit_is_pid_1_and_restarts_its_service() {
    let stages = [
        script("etc/runit/1", "true"),
        script("etc/runit/2", "exec runsvdir /srv/services"),
        script("etc/runit/3", "sv -w 30 force-stop /srv/services/*; echo stage 3"),
        script("etc/runit/stopit", "true"),
        script("srv/services/web/run", "echo $$ > /tmp/index.html; exec busybox httpd -f -p 8080 -h /tmp"),
        Entry::file("etc/runit/nosync", ""),
    ];
    let host = services(json!({ "Entrypoint": ["/sbin/runit"], "Env": ["PATH=/usr/bin:/usr/sbin:/sbin"] }), &stages);
    let script = r#"
        get() { busybox wget -qO- http://127.0.0.1:8080; }
        differs() { now=$(get) && [ $now != $first ]; }
        $ENGINE run -d --name init $PUBLISH $IMAGE > /dev/null
        first=$(soon get)
        $ENGINE exec init sh -c "cat /proc/1/comm; kill $first"
        soon differs; echo restarted
        $ENGINE stop -t 1 init > /dev/null 2>&1
    "#;
    assert_both_print(&host, 8080, script, "runit\nrestarted\n");
}

/// It needs a real filesystem for its layers, and the kernel's modules for its bridge and its firewall.
#[test]
fn podman_runs_a_container_in_an_image_with_no_kernel() {
    let host = services(json!({ "Volumes": { "/var/lib/containers": {} } }), &[]);
    let inner = "mkdir -p /tmp/root/bin; cp /bin/busybox /tmp/root/bin; tar -C /tmp/root -c . | podman import -q - tiny > /dev/null
                 podman run --rm --runtime runc --cgroup-manager cgroupfs --events-backend none tiny \\
                   /bin/busybox sh -c 'echo $$; busybox ip -o -4 address show eth0 | busybox grep -o 10.88.0.'
                 podman info --format '{{.Store.GraphDriverName}}'";
    assert_eq!(run(&mut host.run(&["--", "sh", "-ec", inner])), "1\n10.88.0.\noverlay\n");
}
