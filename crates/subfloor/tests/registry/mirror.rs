//! `registry serve --upstream`, before `docker-registry`.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use testkit::{DockerRegistry, Fault, FaultyRegistry, Secrets, fails, noise, run, tool};

use super::*;

on_both_storages!(a_crowd_costs_the_upstream_one_pull, what_is_held_outlasts_an_outage_and_follows_the_tag);

/// A real registry, behind a proxy that counts requests and injects faults.
pub struct Upstream {
    pub registry: DockerRegistry,
    pub proxy: FaultyRegistry,
    /// Goes around the proxy.
    pub direct: Client,
}

impl Upstream {
    pub fn start() -> Self {
        let registry = DockerRegistry::start();
        Self { proxy: FaultyRegistry::before(registry.host()), direct: Client { host: registry.host() }, registry }
    }

    pub fn flag(&self, name: &str) -> String {
        format!("--upstream={name}=http://{}", self.proxy.host())
    }

    pub fn push(&self, repository: &str, tag: &str, blobs: &[&[u8]]) -> Document {
        blobs.iter().for_each(|blob| _ = self.registry.put_blob(repository, blob));
        self.direct.put(repository, tag, manifest(fields(blobs)))
    }

    fn downloads_of(&self, digest: &Digest) -> usize {
        self.proxy.count(|request| request.method == "GET" && request.path.ends_with(&digest.hex()))
    }
}

fn blob_path(repository: &str, bytes: &[u8]) -> String {
    format!("/v2/{repository}/blobs/{}", Digest::of(bytes))
}

/// Until the root has what the mirror has served, which it copies there afterwards.
fn await_kept(storage: &Storage, repository: &str, blobs: &[&[u8]]) {
    let plain = storage.serve(&["--read-only"]);
    wait_until("the blobs are kept", || blobs.iter().all(|blob| plain.serves(repository, blob)));
}

fn a_crowd_costs_the_upstream_one_pull(storage: Storage) {
    let (upstream, layer) = (Upstream::start(), noise(1, 2 << 20));
    let image = upstream.push("team/app", "1", &[b"config", &layer]);
    let mirror = storage.serve(&[&upstream.flag("up.test")]);
    thread::scope(|scope| {
        for start in 0..10 {
            let (mirror, layer) = (&mirror, &layer);
            scope.spawn(move || mirror.assert_whole("team/app", "1"));
            scope.spawn(move || {
                let (start, request) = (start * 200_000, Request::new("GET", &blob_path("team/app", layer)));
                let answer = mirror.send(request.header("range", format!("bytes={start}-{}", start + 999)));
                assert!(answer.status == 206 && answer.body == layer[start..start + 1000]);
            });
        }
    });
    assert_eq!(upstream.proxy.count(|request| request.method == "GET"), 3, "{:#?}", upstream.proxy.requests());
    assert_eq!(upstream.downloads_of(image.digest()), 1, "a tag is asked for by HEAD");

    // Another server on the root, and another repository with the same layer.
    await_kept(&storage, "up.test/team/app", &[b"config", &layer]);
    upstream.push("other", "1", &[b"other config", &layer]);
    let second = storage.serve(&[&upstream.flag("up.test")]);
    second.assert_whole("team/app", "1");
    second.assert_whole("other", "1");
    assert_eq!(upstream.downloads_of(&Digest::of(&layer)), 1);
    assert_refused(&second.get(&blob_path("lacks-it", &layer)), 404, "BLOB_UNKNOWN");
}

fn what_is_held_outlasts_an_outage_and_follows_the_tag(storage: Storage) {
    let upstream = Upstream::start();
    let first = upstream.push("app", "1", &[b"config", b"first"]);
    let mirror = storage.serve(&[&upstream.flag("up.test")]);
    mirror.assert_whole("app", "1");
    await_kept(&storage, "up.test/app", &[b"config", b"first"]);
    let second = upstream.push("app", "1", &[b"config", b"second"]);
    for (fault, status) in [(Fault::Reset, 502), (Fault::Status(503), 502), (Fault::RetryAfter(0), 429)] {
        upstream.proxy.inject(fault, FaultyRegistry::ALWAYS, |_| true);
        assert_eq!(mirror.assert_whole("app", "1"), *first.digest());
        assert_eq!(mirror.get(&format!("/v2/app/referrers/{}", first.digest())).status, 200);
        assert_eq!(mirror.get("/v2/app/manifests/2").status, status);
        assert_eq!(mirror.get(&blob_path("app", b"second")).status, status);
        upstream.proxy.heal();
    }
    // Docker Hub counts only GETs, and so refuses only those.
    upstream.proxy.inject(Fault::Status(429), FaultyRegistry::ALWAYS, |request| request.method == "GET");
    assert_eq!(mirror.assert_whole("app", "1"), *first.digest());
    upstream.proxy.heal();
    assert_eq!(mirror.assert_whole("app", "1"), *second.digest());

    upstream.direct.delete("app", second.digest());
    assert_refused(&mirror.get("/v2/app/manifests/1"), 404, "MANIFEST_UNKNOWN");
    upstream.proxy.go_down();
    assert_eq!(mirror.get("/v2/app/manifests/1").status, 502, "a withdrawn tag does not come back");
    assert_eq!(storage.gc_now(&["--delete-untagged"])["deleted_manifests"], 2);
}

#[test]
fn an_upstream_that_is_silent_or_asks_for_a_pause_is_left_alone() {
    for fault in [Fault::Stall, Fault::RetryAfter(600)] {
        let (upstream, storage) = (Upstream::start(), Storage::directory());
        upstream.push("app", "1", &[b"config"]);
        let mirror = storage.serve(&[&upstream.flag("up.test")]);
        mirror.assert_whole("app", "1");
        upstream.proxy.forget_requests();
        upstream.proxy.inject(fault, FaultyRegistry::ALWAYS, |_| true);
        (0..3).for_each(|_| _ = mirror.assert_whole("app", "1"));
        assert_eq!(upstream.proxy.requests().len(), 1);
    }
}

#[test]
fn an_answer_follows_the_download_and_ends_only_if_the_digest_is_right() {
    let (upstream, storage, layer) = (Upstream::start(), Storage::directory(), noise(2, 1 << 20));
    upstream.push("app", "1", &[b"config", &layer]);
    let mirror = storage.serve(&[&upstream.flag("up.test")]);
    let path = blob_path("app", &layer);

    // The damage lies outside the range.
    upstream.proxy.inject(Fault::FlipByte(900_000), FaultyRegistry::ALWAYS, Request::reads_blob);
    for request in [Request::new("GET", &path), Request::new("GET", &path).header("range", "bytes=0-99")] {
        let outcome = request.send(&mirror.host);
        assert!(outcome.as_ref().is_ok_and(|answer| answer.status == 502) || outcome.is_err());
    }
    assert!(!storage.path().join("docker/registry/v2/blobs").exists());
    upstream.proxy.heal();

    // The second half never comes, so whatever is read here came while the download ran.
    upstream.proxy.inject(Fault::StallBody(500_000), 1, Request::reads_blob);
    let mut stream = TcpStream::connect(&mirror.host).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nhost: a\r\nrange: bytes=1000-699999\r\n\r\n").unwrap();
    let mut start = vec![0; 400_000];
    stream.read_exact(&mut start).unwrap();
    let body = &start[memchr::memmem::find(&start, b"\r\n\r\n").unwrap() + 4..];
    assert!(start.starts_with(b"HTTP/1.1 206") && layer[1000..].starts_with(body));
    assert_eq!(upstream.proxy.count(|request| request.headers.get("range").is_some()), 0, "it has not resumed yet");

    upstream.proxy.inject(Fault::CutBody(300_000), 1, Request::reads_blob);
    assert!(storage.serve(&[&upstream.flag("up.test")]).serves("app", &layer), "a download that breaks off resumes");
}

#[test]
fn each_client_finds_its_upstream_and_no_upstream_gets_anothers_blob() {
    let ([one, two], storage) = ([(); 2].map(|()| Upstream::start()), Storage::directory());
    let [first, second] =
        [(&one, b"first"), (&two, b"other")].map(|(upstream, blob)| upstream.push("app", "1", &[blob]));
    let mirror = storage.serve(&[&one.flag("one.test"), &two.flag("two.test:5000")]);
    let digest = |path: &str| Digest::of(&mirror.get(path).body);
    assert_eq!(digest("/v2/app/manifests/1"), *first.digest());
    assert_eq!(digest("/v2/one.test/app/manifests/1"), *first.digest());
    assert_eq!(digest("/v2/two.test_5000/app/manifests/1"), *second.digest());
    assert_eq!(digest("/v2/app/manifests/1?ns=two.test%3A5000"), *second.digest());
    assert_refused(&mirror.get("/v2/app/manifests/1?ns=three.test"), 404, "NAME_UNKNOWN");
    assert_eq!(mirror.get("/v2/_catalog").json()["repositories"][1], "two.test_5000/app");

    assert!(mirror.confirm("app", b"first") && !mirror.confirm("app", b"other"));
    assert!(mirror.serves("app", b"first"));
    await_kept(&storage, "one.test/app", &[b"first"]);
    let claim = Fault::custom(|_, _| Response::new(200).body("wrong"));
    two.proxy.inject(claim, FaultyRegistry::ALWAYS, |request| request.path.contains("/blobs/"));
    let answer = Request::new("GET", &blob_path("two.test_5000/app", b"first")).send(&mirror.host);
    assert!(!answer.is_ok_and(|answer| answer.status == 200));
}

#[test]
fn a_mirror_takes_referrers_and_lists_them_with_its_upstreams() {
    let (upstream, storage) = (Upstream::start(), Storage::directory());
    let image = upstream.push("app", "1", &[b"{}"]);
    let theirs = upstream.direct.put("app", "", referrer(&image, "application/theirs", b"{}"));
    upstream.direct.put("app", &format!("sha256-{}", image.digest().hex()), index(&[&theirs]));
    let mirror = storage.serve(&[&upstream.flag("up.test")]);
    let ours = mirror.put("app", "", referrer(&image, "application/ours", b"{}"));
    let listed = mirror.get(&format!("/v2/app/referrers/{}", image.digest()));
    let Ok(Document::Index(listed)) = Document::parse(&listed.body) else { panic!("{listed:?}") };
    assert_eq!(listed.manifests.len(), 2);
    [&ours, &theirs].iter().for_each(|referrer| _ = mirror.assert_whole("app", referrer.digest()));
    assert_refused(&mirror.try_put("app", "1", &ours), 405, "UNSUPPORTED");
    assert_refused(&mirror.try_put("app", "", &image), 405, "UNSUPPORTED");
}

#[test]
fn a_login_for_the_upstream_serves_only_those_with_a_password() {
    let (upstream, storage) = (DockerRegistry::start_secure(), Storage::directory());
    let mut layout = testkit::Layout::default();
    let image = layout.add("app", &testkit::ImageSpec::new(vec![testkit::Layer::of(&[])]));
    let mut skopeo = tool("skopeo");
    skopeo.args(["copy", "--preserve-digests", "--dest-tls-verify=false", "--authfile"]).arg(upstream.auth_file());
    run(skopeo.args([layout.source("app"), format!("docker://{}", upstream.reference("app:1"))]));
    storage.cli.set_config(&format!(
        "registries: {{'{}': {{ca_file: '{}'}}}}",
        upstream.host(),
        upstream.ca_file().display()
    ));
    let (auth_file, passwords) = (storage.cli.path("auth.json"), upstream.secrets().htpasswd());
    let command = |flags: &[&str]| {
        let mut command = storage.serve_command(&storage.root(), flags);
        command.args(["--upstream", &format!("https://{}", upstream.host())]).env("REGISTRY_AUTH_FILE", &auth_file);
        command
    };
    let open = Server::start(command(&[]));
    fs::copy(upstream.auth_file(), &auth_file).unwrap();
    assert_refused(&open.get("/v2/app/manifests/1"), 404, "MANIFEST_UNKNOWN");

    let passwords = format!("--htpasswd={}", passwords.display());
    for flags in [&[][..], &["--no-auth"], &[&passwords, "--anonymous-pull"]] {
        assert!(fails(&mut command(flags)).contains("has a login for"));
    }
    let mirror = Server::start(command(&[&passwords]));
    assert_eq!(mirror.get("/v2/app/manifests/1").status, 401);
    let mut skopeo = tool("skopeo");
    Secrets::write_auth_file(&storage.cli.path("client.json"), &mirror.host);
    skopeo.args(["copy", "--src-tls-verify=false", "--authfile"]).arg(storage.cli.path("client.json"));
    run(skopeo
        .arg(format!("docker://{}/app:1", mirror.host))
        .arg(format!("dir:{}", storage.cli.path("copy").display())));
    assert_eq!(fs::read(storage.cli.path("copy/manifest.json")).unwrap(), image.bytes());
}

#[test]
fn a_wrong_upstream_is_refused_with_the_cause() {
    let storage = Storage::directory();
    for (flags, cause) in [
        (&["--upstream=https://me:hunter2@127.0.0.1:1"][..], "cannot hold credentials"),
        (&["--upstream=ftp://127.0.0.1:1"], "[HOST=]URL"),
        (&["--upstream=a/b=127.0.0.1:1"], "give it a host's name"),
        (&["--upstream=a=127.0.0.1:1", "--upstream=a=127.0.0.1:2"], "two upstreams"),
        (&["--upstream=127.0.0.1:1", "--read-only"], "--read-only"),
    ] {
        let message = fails(&mut storage.serve_command(&storage.root(), flags));
        assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn a_blob_that_rots_in_the_root_is_never_served_whole_and_is_fetched_again() {
    let (upstream, storage, layer) = (Upstream::start(), Storage::directory(), noise(3, 1 << 20));
    upstream.push("app", "1", &[b"config", &layer]);
    let mirror = storage.serve(&[&upstream.flag("up.test")]);
    mirror.assert_whole("app", "1");
    await_kept(&storage, "up.test/app", &[&layer]);
    let hex = Digest::of(&layer).hex();
    let data = storage.path().join(format!("docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2]));
    fs::write(data, noise(4, layer.len())).unwrap();
    assert!(Request::new("GET", &blob_path("app", &layer)).send(&mirror.host).is_err());
    assert!(mirror.serves("app", &layer));
}

/// As `app:1`.
fn put_small_image(upstream: &Upstream) -> testkit::ImageSpec {
    let spec = testkit::ImageSpec::new(vec![testkit::Layer::of(&[testkit::Entry::file("file", noise(5, 9000))])]);
    spec.blobs().for_each(|blob| _ = upstream.registry.put_blob("app", &blob));
    upstream.direct.put("app", "1", Document::Manifest(spec.manifest()));
    spec
}

#[test]
fn a_pull_warns_once_of_a_mirror_that_fails_and_asks_it_for_no_blob() {
    let (upstream, storage) = (Upstream::start(), Storage::directory());
    put_small_image(&upstream);
    let (host, mirror) = (upstream.proxy.host(), FaultyRegistry::before(upstream.registry.host()));
    mirror.inject(Fault::Status(503), FaultyRegistry::ALWAYS, |_| true);
    storage.cli.set_config(&format!("registries: {{'{host}': {{mirrors: ['{}']}}}}", mirror.host()));
    let notes = storage.cli.notes(&["image", "pull", &format!("{host}/app:1")]);
    assert_eq!(notes.matches("passing over a mirror").count(), 1, "{notes}");
    assert_eq!(mirror.count(|request| request.reads_blob()), 0);
}

#[test]
fn a_pull_turns_from_a_mirror_that_breaks_off_or_sends_wrong_bytes() {
    for fault in [Fault::CutBody(0), Fault::FlipByte(100)] {
        let (upstream, storage) = (Upstream::start(), Storage::directory());
        let spec = put_small_image(&upstream);
        let (host, server) =
            (upstream.proxy.host(), storage.serve(&[&format!("--upstream=http://{}", upstream.proxy.host())]));
        let (mirror, layer) = (FaultyRegistry::before(server.host.clone()), spec.manifest().layers[0].digest.hex());
        let is_layer = move |request: &Request| request.reads_blob() && request.path.ends_with(&layer);
        mirror.inject(fault, FaultyRegistry::ALWAYS, is_layer.clone());
        storage.cli.set_config(&format!("registries: {{'{host}': {{mirrors: ['{}/{host}']}}}}", mirror.host()));
        storage.cli.ok(&["image", "pull", &format!("{host}/app:1")]);
        assert!(mirror.count(|request| is_layer(request) && !request.path.contains(&host)) > 0);
    }
}
