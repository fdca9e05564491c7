use std::fs;
use std::io::Read;
use std::process::Stdio;

use oci::Digest;
use rustix::process::{Pid, Signal, kill_process};
use testkit::{Cli, Fault, FaultyRegistry, Nested, Tokens, noise};

use crate::site::{CHUNKED, EROFS, FILE_SIZE, LAYERS, Published, Site, blob_path, cli, wait_until};

fn checksum(seed: u64) -> String {
    Digest::of(&noise(seed, FILE_SIZE)).hex()
}

/// An instance, which is deleted even if the test fails.
struct Guest(Cli);

impl Guest {
    fn create(self, image: &Published, options: &[&str]) -> Self {
        self.0.ok(&[&["create", "guest", "--net", "none", "--lazy", "--image", &image.reference], options].concat());
        self
    }

    #[track_caller]
    fn reads(&self, seed: u64) {
        assert!(self.0.ok(&["exec", "guest", "--", "sha256sum", &format!("/data/{seed}")]).contains(&checksum(seed)));
    }

    fn log(&self) -> String {
        self.0.ok(&["logs", "guest"])
    }

    #[track_caller]
    fn logs(&self, event: &str) {
        wait_until(&format!("the log says {event:?}"), || self.log().contains(event));
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.0.command(&["delete", "guest", "--force"]).output();
    }
}

#[test]
fn a_guest_boots_from_each_source_and_its_boot_set_comes_in_one_request() {
    let site = Site::start();
    let command = ["--net", "none", "--", "sha256sum", "/data/2"];
    for (tag, key, options) in
        [("plain", EROFS, &[][..]), ("chunked", CHUNKED, &["--form=chunked"]), ("layers", LAYERS, &["--form=layers"])]
    {
        site.publish(tag, &[1, 2, 3, 4], options);
        site.builder.ok(&[&["image", "profile", tag, "-t", "profiled"], &command[..]].concat());
        let (image, reader) = (site.push("profiled"), cli());
        site.proxy.forget_requests();
        assert!(reader.ok(&[&["run", "--lazy", &image.reference], &command[..]].concat()).contains(&checksum(2)));
        let pack = key.replace("io.shed", "io.subfloor").replace(".digest", ".boot-pack.digest");
        assert_eq!(site.proxy.count(image.asks_for(&pack)), 1);
        assert!(site.proxy.count(image.asks_for(key)) <= 2 && site.ranged_bytes() < 3 * FILE_SIZE);
        assert!(!blob_path(&reader, &image.blob(key)).exists());
    }
    let error = site.builder.fails(&["image", "profile", "chunked", "-t", "failed", "--net", "none", "--", "false"]);
    assert!(error.contains("exited with status 1") && !site.builder.store().join("tags/failed.json").exists());
}

#[test]
fn the_kernels_modules_are_stored_once_and_streamed_when_they_are_needed() {
    const MODULES: &str = oci::annotation::MODULES;
    let (site, guest) = (Site::start(), Guest(cli()));
    let image = site.publish("app", &[1], &["--form=chunked"]);
    assert_eq!(site.publish("other", &[2], &[]).blob(MODULES), image.blob(MODULES));
    let guest = guest.create(&image, &["--no-fill"]);
    guest.0.ok(&["exec", "guest", "--", "ip", "link", "add", "b0", "type", "bridge"]);
    assert!(site.proxy.count(image.asks_for(MODULES)) > 0 && !blob_path(&guest.0, &image.blob(MODULES)).exists());
    assert!(site.ranged_bytes() < site.bytes(&image.blob(MODULES)).len() / 3, "{}", site.ranged_bytes());

    let pooled =
        site.builder.ok(&["pool", "--url", site.builder.path("pool").to_str().unwrap(), "publish", "app", "app"]);
    let reader = cli();
    reader.ok(&["run", pooled.trim(), "--net", "none", "--", "ip", "link", "add", "b0", "type", "bridge"]);
    assert!(!blob_path(&reader, &image.blob(MODULES)).exists());
}

#[test]
fn an_instance_carries_on_through_failures_and_logs_them() {
    let (site, guest) = (Site::start(), Guest(cli()));
    let image = site.publish("app", &[1, 2, 3, 4, 5, 6, 7], &["--form=chunked"]);
    site.proxy.require_tokens(Tokens::default());
    site.proxy.sign_urls();
    guest.0.set_config("lazy_read_timeout: 120s");
    let guest = guest.create(&image, &["--no-fill"]);

    site.proxy.expire_tokens();
    site.proxy.expire_urls();
    guest.reads(1);
    guest.logs("asking the registry again");

    site.proxy.go_down();
    let mut waiting = guest.0.command(&["exec", "guest", "--", "sha256sum", "/data/4"]);
    let waiting = waiting.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    guest.logs("reads wait and retry");
    wait_until("it says why it is held up", || guest.0.json(&["inspect", "guest"])["held_up_by"].is_string());
    // The supervisor and its helpers have all that they need of the config.
    guest.0.set_config("]broken");
    let log = fs::read_to_string(guest.0.store().join("instances/guest/console.log")).unwrap();
    let server = log.split("disk: process ").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok());
    kill_process(Pid::from_raw(server.unwrap()).unwrap(), Signal::KILL).unwrap();
    site.proxy.heal();
    let output = waiting.wait_with_output().unwrap();
    assert!(String::from_utf8(output.stdout).unwrap().contains(&checksum(4)));
    assert!(String::from_utf8(output.stderr).unwrap().contains("the guest is waiting for its disk"));
    guest.0.set_config("");
    guest.logs("starting another");
    wait_until("the counters show it", || guest.0.json(&["disk", "stats", "guest"])["stalls"].as_u64() > Some(0));
    assert!(guest.0.ok(&["disk", "stats", "guest", "--prometheus"]).contains("\nsubfloor_disk_hits_total "));

    // In an outage an interrupted suspend is called off, and a stop keeps to its time.
    site.proxy.go_down();
    let mut waiting =
        guest.0.command(&["exec", "guest", "--", "cat", "/data/6"]).stdout(Stdio::null()).spawn().unwrap();
    wait_until("it is held up again", || guest.0.json(&["inspect", "guest"])["held_up_by"].is_string());
    let mut suspending = guest.0.command(&["suspend", "guest"]).stderr(Stdio::piped()).spawn().unwrap();
    suspending.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    suspending.kill().and_then(|()| suspending.wait()).unwrap();
    guest.0.ok(&["stop", "guest", "--timeout", "1s"]);
    assert!(!waiting.wait().unwrap().success() && !guest.log().contains("fails with EIO"));
    assert_eq!(guest.0.json(&["inspect", "guest"])["status"], "stopped");

    guest.0.set_config("lazy_read_timeout: 2s");
    guest.0.ok(&["start", "guest"]);
    guest.reads(4);
    assert!(guest.0.fails(&["exec", "guest", "--", "cat", "/data/7"]).contains("Input/output error"));
    guest.logs("fails with EIO");

    site.proxy.heal();
    site.proxy.inject(Fault::FlipByte(14_500_000), 1, image.asks_for(CHUNKED));
    let chunks = guest.0.store().join("cache/chunks");
    fs::remove_dir_all(&chunks).and_then(|()| fs::write(&chunks, "")).unwrap();
    guest.reads(7);
    guest.logs("reads bypass it");
    assert!(!blob_path(&guest.0, &image.blob(CHUNKED)).exists());
}

#[test]
fn an_instance_that_has_filled_needs_no_network() {
    let site = Site::start();
    let image = site.publish("app", &[1, 2], &["--form=chunked"]);
    site.proxy.inject(Fault::IgnoreRange, FaultyRegistry::ALWAYS, |_| true);
    let guest = Guest(cli()).create(&image, &[]);
    guest.logs("needs no network");
    guest.logs("ignores Range");
    assert_eq!(site.proxy.count(image.asks_for(CHUNKED)), 1);
    site.proxy.go_down();
    guest.0.ok(&["image", "prune", "--all"]);
    guest.reads(1);
    guest.0.ok(&["stop", "guest"]);
    site.proxy.forget_requests();
    guest.0.ok(&["start", "guest"]);
    guest.reads(2);
    assert_eq!(site.proxy.requests().len(), 0);
}

#[test]
fn an_instance_that_has_filled_its_layers_does_not_want_the_erofs() {
    let site = Site::start();
    let guest = Guest(cli()).create(&site.publish("app", &[1], &["--form=erofs,layers"]), &[]);
    guest.logs("needs no network");
    guest.0.ok(&["stop", "guest"]);
    site.proxy.go_down();
    guest.0.ok(&["start", "guest"]);
    guest.reads(1);
}

#[test]
fn a_run_ends_at_once_when_its_disk_is_gone_and_the_next_asks_for_the_tag_again() {
    let (site, reader) = (Site::start(), cli());
    let old = site.publish("app", &[1, 2, 3], &["--form=chunked"]);
    let run = |script| ["run", "-i", "--lazy", &old.reference, "--net", "none", "--", "sh", "-c", script];
    let mut running = reader.command(&run("echo up; read go; cat /data/* >/dev/null; sleep 1000"));
    let mut running = running.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    running.stdout.as_mut().unwrap().read_exact(&mut [0; 3]).unwrap();

    site.publish("app", &[4], &["--form=chunked"]);
    fs::remove_file(site.registry.blob_path(&old.blob(CHUNKED))).unwrap();
    drop(running.stdin.take());
    let output = running.wait_with_output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && error.contains("is lost: the image is gone"), "{error}");
    assert!(!error.contains("wait and retry"), "{error}");
    assert!(reader.ok(&run("sha256sum /data/4")).contains(&checksum(4)));
}

#[test]
fn a_run_whose_read_has_timed_out_does_not_give_its_commands_status() {
    let (site, reader) = (Site::start(), cli());
    let image = site.publish("app", &[1, 2, 3], &["--form=chunked"]);
    reader.set_config("lazy_read_timeout: 2s");
    let script = "echo up; read go; cat /data/* >/dev/null; true";
    let mut running =
        reader.command(&["run", "-i", "--lazy", &image.reference, "--net", "none", "--", "sh", "-c", script]);
    let mut running = running.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    running.stdout.as_mut().unwrap().read_exact(&mut [0; 3]).unwrap();

    site.proxy.go_down();
    drop(running.stdin.take());
    let output = running.wait_with_output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(125) && error.contains("is lost: gave up on blob"), "{error}");
}

#[test]
fn an_instance_on_an_unverified_disk_is_stopped_by_a_mismatch() {
    let site = Site::start();
    let image = site.publish_as_shed(&site.publish("app", &[1, 2, 3], &[]));
    let (blob, offset) = (image.blob(EROFS), 5_000_000);
    site.flip(&blob, offset);
    // The fill cannot end before the guest is up.
    let covers = move |range: &str| {
        let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
        Some((first.parse().ok()?..=last.parse().ok()?).contains(&offset))
    };
    let holds_the_byte =
        move |request: &testkit::http::Request| request.headers.get("range").and_then(covers) == Some(true);
    site.proxy.inject(Fault::Status(503), FaultyRegistry::ALWAYS, holds_the_byte);
    let guest = Guest(cli()).create(&image, &["--allow-unverified"]);
    guest.0.ok(&["exec", "guest", "--", "true"]);
    site.proxy.heal();
    guest.logs("its root disk is lost: digest mismatch");
    wait_until("it has stopped", || guest.0.json(&["ls"])[0]["status"] == "stopped");
}

fn nested(site: &Site) -> Nested {
    let port = site.proxy.host().rsplit(':').next().unwrap().parse().unwrap();
    Nested::default().program("subfloor", env!("CARGO_BIN_EXE_subfloor")).host_port(port)
}

#[test]
fn ublk_gives_the_exact_bytes_and_outlives_its_server() {
    let site = Site::start();
    let image = site.publish("app", &[1], &["--form=chunked"]);
    let script = format!(
        "serve() {{ subfloor disk serve --lazy {} --ublk >/$1 & until [ -s /$1 ]; do kill -0 $!; sleep 0.2; done; }}
         serve first; first=$!; device=$(cat /first)
         dd if=$device of=/dev/null bs=4k count=1 2>/dev/null
         if dd if=/dev/zero of=$device count=1 2>/dev/null; then exit 1; fi
         kill -9 $first; wait $first || true
         sha256sum $device & reader=$!
         serve second; second=$!
         wait $reader
         cmp /first /second
         kill $second; wait $second
         test ! -e $device",
        image.reference
    );
    let output = nested(&site).run(&script);
    assert!(output.contains(&Digest::of(&site.disk(&image)).hex()), "{output}");
}

#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn firecracker_boots_from_a_lazy_disk_by_ublk_and_by_fuse() {
    let (site, reader) = (Site::start(), cli());
    let image = site.publish("app", &[1, 2], &["--form=chunked"]);
    reader.ok(&["image", "pull", "--lazy", &image.reference, "-t", "app"]);
    let script = "export SUBFLOOR_LOG=info
         subfloor create guest --image app --vmm firecracker --memory 256M --no-fill
         kill -9 $(subfloor logs guest | sed -n 's/.*disk: process \\([0-9]*\\) .*by ublk.*/\\1/p')
         subfloor exec guest -- sha256sum /data/1
         subfloor delete guest --force
         test ! -e /dev/ublkc0
         rm /dev/ublk-control
         subfloor run app --vmm firecracker --memory 256M -- sha256sum /data/2";
    let output =
        nested(&site).program("firecracker", testkit::firecracker()).file("/store", reader.store()).run(script);
    assert!([&checksum(1), &checksum(2), "by fuse"].iter().all(|expected| output.contains(expected)), "{output}");
}
