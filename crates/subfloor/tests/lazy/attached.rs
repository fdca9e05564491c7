//! Images that nobody prepared: attached indexes, the mirror that makes them, and `image publish`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use oci::{Descriptor, Digest, Document, Index, IndexFields, Manifest, ManifestFields};
use testkit::http::Request;
use testkit::{Cli, Entry, FaultyRegistry, ImageSpec, Layer, Mount, noise, run, tool};

use crate::site::{FILE_SIZE, Served, Site, cli, wait_until};

const BUNDLE: &str = "io.subfloor.index.bundle";

/// Makes NAME.key and NAME.pub in the builder's home, and gives the second.
fn new_key(site: &Site, name: &str, algorithm: &str) -> PathBuf {
    let script = format!("openssl genpkey -algorithm {algorithm} | tee {name}.key | openssl pkey -pubout >{name}.pub");
    run(tool("sh").args(["-c", &script]).current_dir(site.builder.path("")));
    site.builder.path(&format!("{name}.pub"))
}

fn spec(seeds: &[u64]) -> ImageSpec {
    let mut spec = ImageSpec::busybox();
    let layers =
        seeds.iter().map(|&seed| Layer::of(&[Entry::file(format!("data/{seed}"), noise(seed, 4 * FILE_SIZE))]));
    let config = spec.config["config"].take();
    spec = ImageSpec::new(spec.layers.into_iter().chain(layers).collect());
    spec.config["config"] = config;
    spec
}

fn put(site: &Site, target: &str, document: &Document) {
    let request = Request::new("PUT", &format!("/v2/app/manifests/{target}")).body(document.bytes());
    let answer = request.header("content-type", document.descriptor().media_type).send(&site.registry.host());
    assert_eq!(answer.unwrap().status, 201);
}

fn get(host: &str, path: &str) -> Document {
    let request = Request::new("GET", &format!("/v2/{path}")).header("accept", oci::media_type::DOCUMENTS.join(","));
    Document::parse(&request.send(host).unwrap().body).unwrap()
}

/// As any other tool would push it.
fn push_plain(site: &Site, tag: &str, spec: &ImageSpec) -> Manifest {
    spec.blobs().for_each(|blob| _ = site.registry.put_blob("app", &blob));
    put(site, tag, &Document::Manifest(spec.manifest()));
    spec.manifest()
}

fn entries(list: Document) -> Vec<Descriptor> {
    let Document::Index(list) = list else { panic!("it is no list") };
    list.manifests.clone()
}

fn list_tag(image: &Manifest) -> String {
    format!("sha256-{}", image.digest().hex())
}

fn host_with(config: &str) -> Cli {
    let host = cli();
    host.set_config(config);
    host
}

fn indexers(site: &Site, key: &std::path::Path) -> String {
    format!("indexers: {{'{}': ['{}']}}\n", site.proxy.host(), key.display())
}

fn content(host: &Cli, image: &str) -> String {
    host.json(&["image", "inspect", image])["content"].as_str().unwrap().to_owned()
}

fn is_whole_download(request: &Request, blob: &Digest) -> bool {
    request.reads_blob() && request.path.ends_with(&blob.hex()) && request.headers.get("range").is_none()
}

#[test]
fn only_an_index_that_a_named_key_signed_for_this_image_is_used() {
    let site = Site::start();
    let (key, _) = (new_key(&site, "ours", "RSA"), new_key(&site, "other", "ed25519"));
    let small = |name: &str| ImageSpec::new(vec![Layer::of(&[Entry::file(name, noise(1, 100_000))])]);
    let [image, other] = ["a", "b"].map(|tag| push_plain(&site, tag, &small(tag)));
    let (reference, config) = (site.proxy.reference("app:a"), indexers(&site, &key));
    let pulls_whole = |config: &str, cause: &str| {
        let host = host_with(config);
        let notes = host.notes(&["image", "pull", "--lazy", &reference]);
        assert!(notes.contains("pulling the whole image") && notes.contains(cause), "{notes}");
        assert_eq!(content(&host, &reference), "full");
    };
    pulls_whole(&config, "no index is attached");
    site.builder.ok(&["image", "index", &reference, "--key=other.key"]);
    pulls_whole(&config, "not by a trusted key");

    // The other image's good index, attached to this one: as it is, and with no signature.
    site.builder.ok(&["image", "index", &site.proxy.reference("app:b"), "--key=ours.key"]);
    let listed = |image| entries(get(&site.registry.host(), &format!("app/manifests/{}", list_tag(image))));
    let good = get(&site.registry.host(), &format!("app/manifests/{}", listed(&other)[0].digest));
    let moved =
        ManifestFields { subject: Some(image.descriptor()), ..(*Manifest::parse(good.bytes()).unwrap()).clone() };
    let unsigned = ManifestFields { annotations: Default::default(), ..moved.clone() };
    for (fields, cause) in [(moved, "for another image"), (unsigned, "the index has none")] {
        let referrer = Document::Manifest(Manifest::new(fields));
        put(&site, &referrer.digest().to_string(), &referrer);
        put(&site, &list_tag(&image), &Document::Index(Index::new(IndexFields::new(vec![referrer.as_referrer()]))));
        pulls_whole(&config, cause);
    }

    (0..2).for_each(|_| _ = site.builder.ok(&["image", "index", &reference, "--key=ours.key"]));
    assert_eq!(listed(&image).len(), 2, "the same index is attached once");
    assert_eq!(get(&site.registry.host(), "app/manifests/a").digest(), image.digest());
    pulls_whole("", "indexers in the config names no key");
    let host = host_with(&config);
    assert_eq!(host.notes(&["image", "pull", &reference]).matches("with --lazy it would stream").count(), 1);

    // The image's own policy holds, and the signature of an index is none of the image.
    let strict = host_with(&format!("{config}trust: {{'{}': ['{}']}}", site.proxy.host(), key.display()));
    assert!(strict.fails(&["image", "pull", "--lazy", &reference]).contains("is not trusted"));
    site.builder.ok(&["image", "sign", &reference, "--key=ours.key"]);
    assert_eq!(strict.json(&["image", "pull", "--lazy", &reference])["digest"], image.digest().to_string());
    strict.ok(&["image", "prune"]);
    strict.ok(&["image", "verify"]);
    assert_eq!(content(&strict, &reference), "lazy");
    let served = Served::start(&strict, &reference, "fuse", &[]);
    assert_eq!(fs::read(Mount::erofs(&served.path).path().join("a")).unwrap(), noise(1, 100_000));
    assert_ne!(served.stop().0["fetched_bytes"], 0);
    assert_eq!(strict.json(&["image", "verify", "--rebuild", &reference])["rebuilt"][0]["derived"][0], "layers");

    strict.ok(&["image", "pull", &reference]);
    site.proxy.go_down();
    assert_eq!(
        Served::start(&strict, &reference, "fuse", &[]).stop().0["requests"],
        0,
        "a whole pull needs no network"
    );
    assert!(site.builder.fails(&["image", "index", &reference, "--key=ours.key", "-m", "2G"]).contains("--boot"));
}

#[test]
fn a_rebuild_finds_an_index_whose_signer_lied() {
    let site = Site::start();
    let key = new_key(&site, "ours", "ed25519");
    let small = |text: &str| ImageSpec::new(vec![Layer::of(&[Entry::file("file", text)])]);
    let [image, other] = ["a", "b"].map(|tag| push_plain(&site, tag, &small(tag)));
    site.builder.ok(&["image", "index", &site.proxy.reference("app:b"), "--key=ours.key"]);
    let mut entry = entries(get(&site.registry.host(), &format!("app/manifests/{}", list_tag(&other)))).remove(0);
    let honest = signature::bundle::parse(entry.annotations[BUNDLE].as_bytes()).unwrap();
    let statement: serde_json::Value = serde_json::from_slice(honest.payload()).unwrap();
    let signer =
        signature::SigningKey::parse(&fs::read_to_string(site.builder.path("ours.key")).unwrap(), None).unwrap();
    let lie =
        signature::bundle::attest(&signer, image.digest(), "urn:subfloor:index:v1", statement["predicate"].clone());
    entry.annotations.insert(BUNDLE.into(), signature::bundle::to_json(&lie, None));
    put(&site, &list_tag(&image), &Document::Index(Index::new(IndexFields::new(vec![entry]))));
    let host = host_with(&indexers(&site, &key));
    let output = host.command(&["image", "verify", "--rebuild", &site.proxy.reference("app:a")]).output().unwrap();
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stdout).contains("not what the layers give"),
        "{output:?}"
    );
}

#[test]
fn a_guest_streams_an_unchanged_image_and_its_instance_pins_the_index() {
    let site = Site::start();
    let (key, other_key) = (new_key(&site, "ours", "ed25519"), new_key(&site, "other", "ed25519"));
    let (image, reference) = (push_plain(&site, "1", &spec(&[1, 2])), site.proxy.reference("app:1"));
    let read = ["sha256sum", "/data/1"];
    let index = ["image", "index", &reference, "--key=ours.key", "--net=none", "--"];
    let indexed = site.builder.ok(&[&index[..], &read].concat());
    assert!(indexed.contains(&format!("Indexed {reference} ({})", image.digest())), "{indexed}");
    assert_eq!(fs::read_dir(site.builder.store().join("tags")).unwrap().count(), 0);

    let host = host_with(&indexers(&site, &key));
    site.proxy.forget_requests();
    host.ok(&["create", "vm", "--image", &reference, "--lazy", "--no-fill", "--net=none"]);
    assert!(
        host.ok(&[&["exec", "vm", "--"][..], &read].concat()).contains(&Digest::of(&noise(1, 4 * FILE_SIZE)).hex())
    );
    host.ok(&["stop", "vm"]);
    let [_, in_boot_set, unread] = &image.layers[..] else { panic!() };
    let fetched = |layer: &Descriptor| site.proxy.count(|request| request.path.ends_with(&layer.digest.hex()));
    assert!(fetched(in_boot_set) <= 2 && fetched(unread) <= 2, "{:#?}", site.proxy.requests());
    assert_eq!(site.proxy.count(|request| image.layers.iter().any(|it| is_whole_download(request, &it.digest))), 0);

    host.set_config(&indexers(&site, &other_key));
    assert!(host.fails(&["start", "vm"]).contains("is not trusted: a signature is not by a trusted key"));
    host.set_config(&indexers(&site, &key));
    put(&site, &list_tag(&image), &Document::Index(Index::new(IndexFields::new(Vec::new()))));
    host.ok(&["image", "prune", "--all"]);
    host.ok(&["start", "vm"]);
    assert!(
        host.ok(&["exec", "vm", "--", "sha256sum", "/data/2"]).contains(&Digest::of(&noise(2, 4 * FILE_SIZE)).hex())
    );
    host.ok(&["delete", "--force", "vm"]);
}

/// Killed when dropped.
struct Mirror(Child);

impl Mirror {
    /// Also gives its host.
    fn start(cli: &Cli, flags: &[&str]) -> (Self, String) {
        let mut command = cli.command(&[&["registry", "serve", "--root=root", "--listen=127.0.0.1:0"], flags].concat());
        let mut mirror = Self(command.stdout(Stdio::piped()).spawn().unwrap());
        let line = BufReader::new(mirror.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        (mirror, line.split_once("://").unwrap().1.to_owned())
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn once_one_host_has_asked_a_mirror_the_next_streams() {
    let site = Site::start();
    let key = new_key(&site, "mirror", "EC -pkeyopt ec_paramgen_curve:P-256");
    let (image, reference) = (push_plain(&site, "1", &spec(&[1])), site.proxy.reference("app:1"));
    let (_mirror, address) =
        Mirror::start(&site.builder, &["--index-key=mirror.key", "--upstream", &site.proxy.host()]);
    let link = FaultyRegistry::before(address);
    let config =
        format!("{}registries: {{'{}': {{mirrors: ['{}']}}}}", indexers(&site, &key), site.proxy.host(), link.host());

    host_with(&config).ok(&["image", "pull", &reference]);
    wait_until("it is indexed", || {
        !entries(get(&link.host(), &format!("app/referrers/{}", image.digest()))).is_empty()
    });
    for layer in &image.layers {
        assert_eq!(site.proxy.count(|request| is_whole_download(request, &layer.digest)), 1);
    }

    site.proxy.go_down();
    link.forget_requests();
    let host = host_with(&config);
    let served = Served::start(&host, &reference, "fuse", &["--lazy"]);
    let mount = Mount::erofs(&served.path);
    assert!(fs::read_to_string(mount.path().join("etc/passwd")).unwrap().starts_with("root:"));
    assert_eq!(link.count(|request| image.layers.iter().any(|it| is_whole_download(request, &it.digest))), 0);
    assert_eq!(fs::read(mount.path().join("data/1")).unwrap(), noise(1, 4 * FILE_SIZE));
    drop(mount);
    served.stop();

    // The registry never had the index's blobs, so its 404 must not make a mirror's hiccup final.
    site.proxy.heal();
    let host = host_with(&config);
    host.ok(&["image", "pull", "--lazy", &reference]);
    link.inject(testkit::Fault::Status(503), 3, Request::reads_blob);
    let served = Served::start(&host, &reference, "fuse", &[]);
    assert_eq!(served.read(0).unwrap().len(), 4096);
    assert!(link.faults_are_spent());
}

/// The archive holds a mirror's root with version 1 of its records and of an index. Never change it.
#[test]
fn a_stored_mirror_serves_its_index_without_its_upstream() {
    let (host, upstream) = (cli(), FaultyRegistry::before(""));
    upstream.go_down();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lazy/mirror-1.tar.gz");
    run(tool("tar").args(["-xf", archive, "-C"]).arg(host.path("")));
    let (_mirror, address) = Mirror::start(&host, &[&format!("--upstream=upstream.test={}", upstream.host())]);
    host.set_config(&format!("indexers: {{'{address}': [index.pub]}}"));
    let served = Served::start(&host, &format!("{address}/app:1"), "fuse", &["--lazy"]);
    assert_eq!(fs::read_to_string(Mount::erofs(&served.path).path().join("file")).unwrap(), "stored\n");
    assert_ne!(served.stop().0["fetched_bytes"], 0);
}

#[test]
fn one_command_publishes_and_an_update_uploads_only_what_changed() {
    let site = Site::start();
    let key = new_key(&site, "ours", "ed25519");
    let mut layout = testkit::Layout::default();
    layout.add("1", &spec(&[1, 2]));
    layout.add("2", &spec(&[1, 3]));
    let publish = |tag: &str| {
        let (source, target) = (layout.source(tag), site.proxy.reference(&format!("app:{tag}")));
        site.builder.json(&["image", "publish", &source, &target, "--key=ours.key", "--net=none", "--", "true"])
    };
    let first = publish("1");
    let puts: Vec<_> = site.proxy.requests().into_iter().filter(|request| request.method == "PUT").collect();
    assert_eq!(puts.last().unwrap().path, "/v2/app/manifests/1", "the tag never names an unsigned image");
    let update = publish("2")["uploaded_bytes"].as_u64().unwrap();
    let layer = 4 * FILE_SIZE as u64;
    assert!((layer..2 * layer).contains(&update) && first["uploaded_bytes"].as_u64().unwrap() > 2 * layer, "{update}");
    assert_eq!(fs::read_dir(site.builder.store().join("tags")).unwrap().count(), 0);

    let reference = site.proxy.reference("app:2");
    let image = Manifest::parse(get(&site.registry.host(), "app/manifests/2").bytes()).unwrap();
    assert!(image.annotations.contains_key("io.subfloor.rootfs.layers.boot-pack.digest"));
    let config = format!("trust: {{'{}': ['{}']}}", site.proxy.host(), key.display());
    let host = host_with(&config);
    assert_eq!(host.notes(&["image", "pull", "--lazy", &reference]), "");
    assert_eq!(content(&host, &reference), "lazy");
    let host = host_with(&config);
    assert_eq!(host.notes(&["image", "pull", &reference]).matches("with --lazy it would stream").count(), 1);
    assert_eq!(host.notes(&["image", "pull", &reference]), "");
}

#[test]
fn a_push_copies_both_forms_of_each_signature() {
    let site = Site::start();
    let key = new_key(&site, "ours", "ed25519");
    let image = push_plain(&site, "1", &ImageSpec::new(vec![Layer::of(&[])]));
    let (source, trust) =
        (site.proxy.reference("app:1"), format!("trust: {{'{}': ['{}']}}", site.proxy.host(), key.display()));
    (0..2).for_each(|_| _ = site.builder.ok(&["image", "sign", &source, "--key=ours.key"]));
    let courier = cli();
    courier.ok(&["image", "pull", &source]);
    (0..2).for_each(|_| _ = courier.ok(&["image", "push", &source, &site.proxy.reference("copy:1")]));
    for tag in [list_tag(&image), list_tag(&image) + ".sig"] {
        let [before, after] =
            ["app", "copy"].map(|name| get(&site.registry.host(), &format!("{name}/manifests/{tag}")));
        assert_eq!(before.digest(), after.digest());
    }
    assert_eq!(entries(get(&site.registry.host(), &format!("copy/manifests/{}", list_tag(&image)))).len(), 1);
    site.proxy.inject(testkit::Fault::Status(404), FaultyRegistry::ALWAYS, |request| request.path.ends_with(".sig"));
    host_with(&trust).ok(&["image", "pull", &site.proxy.reference("copy:1")]);
    site.proxy.heal();

    // Across an air gap, the signatures come from the archive.
    let (archive, inside) = (courier.path("image.tar").display().to_string(), host_with("pull_policy: never"));
    courier.ok(&["image", "save", &source, "-o", &archive]);
    inside.ok(&["image", "load", "-i", &archive]);
    inside.ok(&["image", "push", &image.digest().to_string(), &site.proxy.reference("inside:1")]);
    host_with(&trust).ok(&["image", "pull", &site.proxy.reference("inside:1")]);
}
