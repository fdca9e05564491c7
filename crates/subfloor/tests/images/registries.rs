//! Pull and push, against Debian's `docker-registry`.

use std::fs;
use std::time::{Duration, Instant};

use oci::{Descriptor, Digest, Document, Index, IndexFields, Manifest, annotation};
use testkit::http::{Request, Response};
use testkit::{Cli, DockerRegistry, Entry, Fault, FaultyRegistry, ImageSpec, Layer, Layout, fails, noise, run, tar};

use crate::support::*;

fn docker(reference: &str) -> String {
    format!("docker://{reference}")
}

fn remote_digest(reference: &str) -> Digest {
    skopeo_digest(&["--tls-verify=false", &docker(reference)])
}

fn downloads(proxy: &FaultyRegistry, blob: &Digest) -> usize {
    proxy.count(|request| request.reads_blob() && request.path.contains(&blob.hex()))
}

fn erofs(manifest: &Manifest) -> Digest {
    manifest.annotated_blob(annotation::EROFS).unwrap().unwrap()
}

/// A registry with a bootable image at `app:1`, and a proxy before it.
fn serve_bootable() -> (DockerRegistry, FaultyRegistry, Manifest) {
    let (registry, mut layout) = (DockerRegistry::start(), Layout::default());
    let manifest = add_bootable(&mut layout, "app", 1);
    cli().ok(&["image", "push", &layout.source("app"), &registry.reference("app:1")]);
    let proxy = FaultyRegistry::before(registry.host());
    (registry, proxy, manifest)
}

fn serve(image: &ImageSpec) -> (DockerRegistry, FaultyRegistry, Manifest) {
    let (registry, mut layout) = (DockerRegistry::start(), Layout::default());
    let manifest = layout.add("app", image);
    cli().ok(&["image", "push", &layout.source("app"), &registry.reference("app:1")]);
    let proxy = FaultyRegistry::before(registry.host());
    (registry, proxy, manifest)
}

/// Starts a pull, waits until it `has_got_there`, does `meanwhile`, and kills it.
fn pull_until(cli: &Cli, reference: &str, has_got_there: impl Fn() -> bool, meanwhile: impl FnOnce()) {
    let (mut pull, start) = (cli.command(&["image", "pull", reference]).spawn().unwrap(), Instant::now());
    while !has_got_there() {
        assert!(pull.try_wait().unwrap().is_none() && start.elapsed() < Duration::from_secs(300), "it never got there");
        std::thread::sleep(Duration::from_millis(10));
    }
    meanwhile();
    pull.kill().unwrap();
    pull.wait().unwrap();
}

#[test]
fn digests_survive_push_skopeo_pull_save_and_load() {
    for is_secure in [false, true] {
        let registry = if is_secure { DockerRegistry::start_secure() } else { DockerRegistry::start() };
        let (first, second, third, mut layout) = (cli(), cli(), cli(), Layout::default());
        let manifest = add_bootable(&mut layout, "app", 1);
        let (reference, again) = (registry.reference("team/app:1"), registry.reference("again:1"));
        let auth = if is_secure { registry.auth_file() } else { first.path("auth.json") };
        write(&first.path("auth.json"), "{}");
        let ok = |cli: &Cli, arguments: &[&str]| {
            if is_secure {
                cli.set_config(&format!(
                    "registries:\n  {}:\n    ca_file: {}\n",
                    registry.host(),
                    registry.ca_file().display()
                ));
            }
            run(cli.command(arguments).env("REGISTRY_AUTH_FILE", &auth))
        };
        ok(&first, &["image", "tag", &layout.source("app"), "app"]);
        ok(&first, &["image", "push", "app", &reference]);
        ok(&second, &["image", "pull", &reference]);
        ok(&second, &["image", "save", "app-1", "-o", &third.path("app.tar").display().to_string()]);
        ok(&third, &["image", "load", "-i", "app.tar"]);
        ok(&third, &["image", "push", "app-1", &again]);

        assert!(manifest.blobs().all(|blob| store(&third).has_blob(&blob)));
        let auth = format!("--authfile={}", auth.display());
        for source in [
            docker(&reference),
            docker(&again),
            format!("oci:{}:app-1", second.store().display()),
            format!("oci-archive:{}", third.path("app.tar").display()),
        ] {
            assert_eq!(skopeo_digest(&["--tls-verify=false", &auth, &source]), *manifest.digest(), "{source}");
        }
        if is_secure {
            let error = fails(&mut second.command(&["image", "pull", &reference]));
            assert!(error.contains("authentication required"), "{error}");
            assert!(cli().fails(&["image", "pull", &reference]).contains("certificate"));
        }
    }
}

#[test]
fn docker_manifests_and_indexes_keep_their_digests() {
    let (registry, elsewhere, mut layout) = (DockerRegistry::start(), DockerRegistry::start(), Layout::default());
    layout.add("single", &tiny(1));
    add_index(&mut layout, "multi");
    for (tag, format) in [("single", "v2s2"), ("multi", "v2s2"), ("multi", "oci")] {
        let (first, second, name) = (cli(), cli(), format!("{tag}:{format}"));
        skopeo_copy(&["--all", "--format", format], &layout.source(tag), &docker(&registry.reference(&name)));
        let digest = remote_digest(&registry.reference(&name));
        first.ok(&["image", "pull", &registry.reference(&name), "-t", "t"]);
        first.ok(&["image", "save", "t", "-o", &second.path("t.tar").display().to_string()]);
        second.ok(&["image", "load", "-i", "t.tar"]);
        assert_eq!([tagged(&first, "t"), tagged(&second, "t")], [digest.clone(), digest.clone()]);

        // Only the store that knows where the other platforms are can push an index to a registry that lacks them.
        if tag == "multi" {
            let error = second.fails(&["image", "push", "t", &elsewhere.reference(&name)]);
            assert!(error.contains("push one platform alone"), "{error}");
        }
        first.ok(&["image", "push", "t", &elsewhere.reference(&name)]);
        second.ok(&["image", "push", "t", &elsewhere.reference(&name)]);
        assert_eq!(remote_digest(&elsewhere.reference(&name)), digest);
        skopeo_copy(&["--all"], &docker(&elsewhere.reference(&name)), &format!("dir:{}", first.path("copy").display()));
        first.ok(&["image", "verify"]);
    }
}

#[test]
fn pulls_the_platform_that_is_asked_for() {
    let (registry, cli, mut layout) = (DockerRegistry::start(), cli(), Layout::default());
    let (index, [_, foreign, host]) = add_index(&mut layout, "multi");
    let reference = registry.reference("multi");
    cli.ok(&["image", "push", &layout.source("multi"), &reference]);
    cli.ok(&["image", "prune"]);
    cli.ok(&["image", "pull", &reference, "--platform", "linux/s390x", "-t", "foreign"]);
    assert_eq!(tagged(&cli, "foreign"), *foreign.digest());
    assert!(!store(&cli).has_blob(host.digest()));
    cli.set_config("pull_policy: never");
    assert!(cli.fails(&["image", "build", "--from", "foreign", "-t", "t"]).contains("linux/s390x"));

    cli.ok(&["image", "pull", &reference]);
    assert_eq!(tagged(&cli, "multi"), *index.digest());
    assert_eq!(cli.json(&["image", "inspect", "multi"])["manifest_digest"], host.digest().to_string());
    assert!(cli.fails(&["image", "pull", &reference, "--platform", "linux/mips"]).contains("only: linux/s390x"));
    let by_digest = format!("{reference}@{}", foreign.digest());
    assert!(cli.fails(&["image", "pull", &by_digest]).contains("`--platform linux/s390x` pulls it"));
}

#[test]
fn a_bootable_image_comes_without_layers_until_they_are_needed() {
    let (_registry, proxy, manifest) = serve_bootable();
    let (cli, reference, layer) = (cli(), proxy.reference("app:1"), &manifest.layers[0].digest);
    cli.ok(&["image", "pull", &reference]);
    assert_eq!(downloads(&proxy, layer), 0);
    assert_eq!(listed(&cli, manifest.digest())["content"], "boot_only");
    cli.ok(&["image", "verify"]);

    cli.set_config("pull_policy: never");
    assert!(cli.fails(&["image", "save", "app-1", "-o", "a.tar"]).contains("--with-layers"));
    assert!(!cli.path("a.tar").exists());
    let elsewhere = DockerRegistry::start();
    assert!(cli.fails(&["image", "push", "app-1", &elsewhere.reference("app")]).contains("--with-layers"));

    cli.ok(&["image", "pull", &reference, "--with-layers"]);
    assert_eq!(listed(&cli, manifest.digest())["content"], "full");
    assert!(manifest.blobs().all(|blob| downloads(&proxy, &blob) == 1), "each blob is fetched once");
}

#[test]
fn a_push_mounts_what_the_registry_has_and_fetches_what_another_needs() {
    let (_registry, proxy, manifest) = serve_bootable();
    let (cli, layer) = (cli(), &manifest.layers[0].digest);
    cli.ok(&["image", "pull", &proxy.reference("app:1")]);
    let counts = |target: &str| {
        let pushed = cli.json(&["image", "push", "app-1", target]);
        ["uploaded_blobs", "mounted_blobs", "existing_blobs"].map(|key| pushed[key].as_u64().unwrap())
    };
    assert_eq!(counts(&proxy.reference("copy:1")), [0, 5, 0]);
    assert_eq!(counts(&proxy.reference("copy:2")), [0, 0, 5]);
    assert_eq!(downloads(&proxy, layer), 0);
    let elsewhere = DockerRegistry::start();
    assert_eq!(counts(&elsewhere.reference("app")), [5, 0, 0]);
    assert_eq!(downloads(&proxy, layer), 1);
    let wrong = format!("{}@{}", elsewhere.reference("app"), Digest::of(b""));
    assert!(cli.fails(&["image", "push", "app-1", &wrong]).contains(&format!("digest is {}", manifest.digest())));
}

#[test]
fn a_registry_that_refuses_the_companion_still_gets_the_image() {
    let (_registry, proxy, manifest) = serve_bootable();
    proxy.inject(Fault::Status(400), 1, |request| request.method == "PUT" && request.path.ends_with(".boot"));
    let warning = cli().notes(&["image", "push", &docker(&proxy.reference("app:1")), &proxy.reference("copy:1")]);
    assert!(warning.contains("garbage collector may delete the boot blobs"), "{warning}");
    assert!(warning.contains("kernel and root disk") && warning.contains("get I/O errors"), "{warning}");
    assert_eq!(remote_digest(&proxy.reference("copy:1")), *manifest.digest());
}

#[test]
fn the_companion_follows_its_image_and_comes_before_the_tag() {
    let (registry, mut layout) = (DockerRegistry::start(), Layout::default());
    let manifest = add_bootable(&mut layout, "single", 1);
    let index = Index::new(IndexFields::new(vec![Descriptor {
        platform: Some(oci::Platform::host()),
        ..manifest.descriptor()
    }]));
    layout.put_blob(index.bytes());
    layout.tag("multi", index.descriptor());
    // As GitLab does, refuses a manifest whose subject is not there yet.
    let gitlab = Fault::custom(|request, forward| {
        let repository = request.path.rsplit_once('/').unwrap().0;
        let is_missing = |subject: &Descriptor| {
            let ask = Request::new("HEAD", &format!("{repository}/{}", subject.digest));
            forward(ask.header("accept", &subject.media_type)).status != 200
        };
        match Document::parse(&request.body).unwrap().subject().is_some_and(is_missing) {
            true => Response::new(400).body(r#"{"errors":[{"code":"MANIFEST_BLOB_UNKNOWN"}]}"#),
            false => forward(request),
        }
    });
    let is_put = |request: &Request| request.method == "PUT" && request.path.contains("/manifests/");
    for name in ["single", "multi"] {
        let proxy = FaultyRegistry::before(registry.host());
        proxy.inject(gitlab.clone(), FaultyRegistry::ALWAYS, is_put);
        let news = cli().notes(&["image", "push", &layout.source(name), &proxy.reference(&format!("{name}:1"))]);
        assert!(!news.contains("garbage collector"), "{news}");
        let puts: Vec<_> = proxy.requests().into_iter().filter(is_put).map(|request| request.path).collect();
        let targets: Vec<_> = puts.iter().map(|path| path.rsplit('/').next().unwrap()).collect();
        let (digest, hex) = (manifest.digest().to_string(), manifest.digest().hex());
        assert_eq!(targets, [digest, format!("sha256-{hex}.boot"), format!("sha256-{hex}"), "1".to_owned()]);
    }
}

#[test]
fn a_held_image_is_asked_for_by_head() {
    let (registry, proxy, manifest) = serve_bootable();
    let (cli, mut layout) = (cli(), Layout::default());
    let pull = |name: &str| {
        proxy.forget_requests();
        let digest = cli.json(&["image", "pull", &proxy.reference(name)])["digest"].as_str().unwrap().to_owned();
        let count = |method| proxy.count(|request| request.method == method && request.path.contains("/manifests/"));
        (digest.parse::<Digest>().unwrap(), count("HEAD"), count("GET"))
    };
    let first = manifest.digest().clone();
    assert_eq!(pull("app:1"), (first.clone(), 0, 1));
    assert_eq!(pull("app:1"), (first.clone(), 1, 0));
    assert_eq!(pull(&format!("app@{first}")), (first.clone(), 1, 0));
    proxy.inject(Fault::Status(405), 1, |request| request.method == "HEAD");
    assert_eq!(pull("app:1"), (first.clone(), 1, 1));

    let (index, _) = add_index(&mut layout, "moved");
    for name in ["app:1", "other:1"] {
        crate::support::cli().ok(&["image", "push", &layout.source("moved"), &registry.reference(name)]);
    }
    assert_eq!(pull("app:1"), (index.digest().clone(), 1, 2));
    assert_eq!(pull("app:1"), (index.digest().clone(), 1, 0));

    // Naming the digest of an image from elsewhere does not make it this repository's.
    pull("other:1");
    let claim = Fault::custom(move |request, forward| forward(request).header("docker-content-digest", &first));
    proxy.inject(claim, 1, |request| request.method == "HEAD");
    assert_eq!(pull("other:1"), (index.digest().clone(), 1, 1));
}

#[test]
fn a_platform_is_found_past_attestations_with_or_without_its_variant() {
    let (registry, mut layout) = (DockerRegistry::start(), Layout::default());
    let reference = registry.reference("all");
    for (offered, wanted) in [("linux/arm64/v8", "linux/arm64"), ("linux/arm64", "linux/arm64/v8")] {
        let entries = ["unknown/unknown", "linux/amd64", offered].map(|platform| {
            let (platform, mut image): (oci::Platform, _) = (platform.parse().unwrap(), tiny(1));
            image.config["architecture"] = platform.architecture.clone().into();
            Descriptor { platform: Some(platform), ..layout.add("all", &image).descriptor() }
        });
        let index = Index::new(IndexFields::new(entries.to_vec()));
        layout.put_blob(index.bytes());
        layout.tag("all", index.descriptor());
        cli().ok(&["image", "push", &layout.source("all"), &reference]);
        let pulled = cli().json(&["image", "pull", &reference, "--platform", wanted]);
        assert_eq!(pulled["digest"], entries[2].digest.to_string());
    }
    let error = cli().fails(&["image", "pull", &reference, "--platform", "linux/riscv64"]);
    assert!(error.contains("there is only: linux/amd64, linux/arm64"), "{error}");
}

#[test]
fn an_ordinary_image_is_converted_by_the_pull_and_stays_so() {
    let (_registry, proxy, manifest) = serve(&ordinary(1));
    let cli = cli();
    cli.ok(&["image", "pull", &proxy.reference("app:1")]);
    cli.ok(&["image", "prune"]);
    cli.set_config("pull_policy: never");
    cli.ok(&["image", "export", "app-1", "-o", "disk"]);
    let exported = Digest::of(&fs::read(cli.path("disk")).unwrap());
    assert_eq!(store(&cli).converted(manifest.digest()).unwrap(), Some(exported));
    assert_eq!(tagged(&cli, "app-1"), *manifest.digest());
    assert!(manifest.blobs().all(|blob| downloads(&proxy, &blob) == 1));
}

#[test]
fn a_layer_is_converted_before_its_download_ends() {
    let files: Vec<_> = (0..24).map(|seed| Entry::file(seed.to_string(), noise(seed, 1 << 20))).collect();
    let (_registry, proxy, manifest) = serve(&ImageSpec::new(vec![Layer::plain(&tar(&files))]));
    let (cli, layer) = (cli(), manifest.layers[0].digest.hex());
    // The end never comes, so only a reader that follows the download can write anything.
    let is_layer = move |request: &Request| request.path.contains(&layer);
    proxy.inject(Fault::StallBody(23 << 20), 1, is_layer.clone());
    proxy.inject(Fault::Stall, FaultyRegistry::ALWAYS, is_layer);
    let scratch = store(&cli).scratch_dir().to_owned();
    let is_disk = |file: fs::DirEntry| {
        file.path().extension() == Some("new".as_ref()) && file.metadata().is_ok_and(|file| file.len() > 1 << 20)
    };
    pull_until(&cli, &proxy.reference("app:1"), || fs::read_dir(&scratch).unwrap().flatten().any(is_disk), || ());
}

/// Where a download for `app` lies until it is whole.
fn partial_path(cli: &Cli, proxy: &FaultyRegistry, blob: &Digest) -> std::path::PathBuf {
    let group = Digest::of(format!("owner {}", proxy.reference("app")).as_bytes()).hex();
    store(cli).scratch_dir().join(format!("{}-{}.partial", blob.hex(), &group[..32]))
}

#[test]
fn a_killed_download_goes_on_where_it_stopped() {
    let (_registry, proxy, manifest) = serve_bootable();
    let (cli, disk) = (cli(), erofs(&manifest));
    let is_disk = {
        let hex = disk.hex();
        move |request: &Request| request.reads_blob() && request.path.contains(&hex)
    };
    proxy.inject(Fault::StallBody(100_000), 1, is_disk.clone());
    let partial = partial_path(&cli, &proxy, &disk);
    let is_stalled = || fs::metadata(&partial).is_ok_and(|file| file.len() == 100_000);
    pull_until(&cli, &proxy.reference("app:1"), is_stalled, || {
        assert_eq!(cli.json(&["image", "prune", "--all"])["freed_bytes"], 0, "a running pull keeps what it has");
    });

    cli.ok(&["image", "pull", &proxy.reference("app:1")]);
    let ranges =
        proxy.requests().into_iter().filter(is_disk).map(|request| request.headers.get("range").map(String::from));
    assert_eq!(ranges.collect::<Vec<_>>(), [None, Some("bytes=100000-".to_owned())]);
    cli.ok(&["image", "verify"]);
}

#[test]
fn bad_bytes_of_an_earlier_run_are_fetched_again() {
    let (_registry, proxy, manifest) = serve_bootable();
    for length in [1000, 300_000, 400_000] {
        let cli = cli();
        fs::write(partial_path(&cli, &proxy, &erofs(&manifest)), vec![7; length]).unwrap();
        assert!(cli.notes(&["image", "pull", &proxy.reference("app:1")]).contains("again"), "{length}");
        cli.ok(&["image", "verify"]);
    }
}

#[test]
fn a_damaged_layer_is_fetched_once_more_and_never_stored() {
    let (_registry, proxy, manifest) = serve(&ordinary(1));
    let damage = |times| {
        let layer = manifest.layers[0].digest.hex();
        proxy.inject(Fault::FlipByte(5), times, move |request| request.path.contains(&layer));
    };
    damage(1);
    cli().ok(&["image", "pull", &proxy.reference("app:1")]);
    damage(FaultyRegistry::ALWAYS);
    let cli = cli();
    let error = cli.fails(&["image", "pull", &proxy.reference("app:1")]);
    assert!(error.contains("digest mismatch"), "{error}");
    assert_no_trace(&cli);
}

#[test]
fn a_pull_never_takes_the_tag_of_another_image() {
    let (registry, cli, mut layout) = (DockerRegistry::start(), cli(), Layout::default());
    let mut publish_and_pull = |name: &str, seed| {
        let manifest = layout.add("new", &tiny(seed));
        crate::support::cli().ok(&["image", "push", &layout.source("new"), &registry.reference(name)]);
        let tag = cli.json(&["image", "pull", &registry.reference(name)])["tag"].as_str().unwrap().to_owned();
        assert_eq!(tagged(&cli, &tag), *manifest.digest());
        tag
    };
    assert_eq!(publish_and_pull("a/app", 1), "app");
    assert_eq!(publish_and_pull("b/app", 2), store::tag_from(&registry.reference("b/app")));
    assert_eq!(publish_and_pull("a/app", 3), "app");
    cli.ok(&["image", "rm", &registry.reference("b/app")]);
    assert_eq!(store(&cli).tag_names().unwrap(), ["app"]);
    assert!(cli.fails(&["image", "pull", &registry.reference("a/app:absent")]).contains("a/app:absent"));
}

#[test]
fn a_second_reference_to_a_held_image_is_remembered() {
    let (registry, proxy, manifest) = serve_bootable();
    let cli = cli();
    cli.ok(&["image", "pull", &registry.reference("app:1")]);
    cli.ok(&["image", "history", &docker(&proxy.reference("app:1"))]);
    proxy.go_down();
    assert_eq!(cli.json(&["image", "inspect", &proxy.reference("app:1")])["digest"], manifest.digest().to_string());
}

#[test]
fn a_host_needs_no_ca_bundle_for_plain_http_and_may_trust_a_self_signed_certificate() {
    let ((_registry, proxy, manifest), cli) = (serve_bootable(), cli());
    let trusting = |bundle: &std::path::Path, arguments: &[&str]| {
        let mut command = cli.command(arguments);
        command.env("SSL_CERT_FILE", bundle).env_remove("SSL_CERT_DIR");
        command
    };
    let no_bundle = cli.path("empty.pem");
    write(&no_bundle, "");
    cli.set_config("registries: {registry.invalid: {plain_http: true}}");
    let mut pull = trusting(&no_bundle, &["image", "pull", "registry.invalid/app:1"]);
    run(pull.envs(["HTTP_PROXY", "HTTPS_PROXY"].map(|name| (name, proxy.host()))).env("NO_PROXY", "other.invalid"));
    assert_eq!(tagged(&cli, "app-1"), *manifest.digest());

    let secure = DockerRegistry::start_with(testkit::Secrets::self_signed());
    let push = ["image", "push", "app-1", &secure.reference("app")];
    assert!(fails(&mut trusting(&no_bundle, &push)).contains("install ca-certificates"));
    cli.ok(&["image", "pull", &proxy.reference("app:1"), "--with-layers"]);
    run(trusting(&secure.ca_file(), &push).env("REGISTRY_AUTH_FILE", secure.auth_file()));
}

#[test]
fn the_library_pulls() {
    let (registry, _proxy, manifest) = serve_bootable();
    let cli = cli();
    let subfloor = subfloor::Subfloor::open(cli.store()).unwrap();
    assert_eq!(subfloor.pull(&registry.reference("app:1")).unwrap(), manifest.digest().to_string());
    assert_eq!(tagged(&cli, "app-1"), *manifest.digest());
    let error = subfloor.pull(&registry.reference("absent")).unwrap_err();
    assert!(error.to_string().starts_with("cannot pull") && std::error::Error::source(&error).is_some());
}
