//! Other people's clients, and `docker-registry` on the same data.

use std::fs;
use std::process::Command;

use oci::{Algorithm, Hasher};
use serde_json::json;
use testkit::{DockerRegistry, Entry, ImageSpec, Layer, Layout, Secrets, fails, noise, run, tool};

use super::*;

on_both_storages!(skopeo_pushes_and_pulls);

fn layout() -> (Layout, Digest) {
    let mut layout = Layout::default();
    let layers = [1, 2].map(|seed| Layer::of(&[Entry::file(format!("file{seed}"), noise(seed, 500_000))]));
    let digest = layout.add("image", &ImageSpec::new(layers.into())).digest().clone();
    (layout, digest)
}

/// `skopeo copy`, with no logins but those in `flags`.
fn copy(storage: &Storage, from: &str, to: &str, flags: &[&str]) -> Command {
    let mut command = tool("skopeo");
    command.env("HOME", storage.cli.path("")).env("REGISTRY_AUTH_FILE", storage.cli.path("no logins"));
    command.args(["--insecure-policy", "copy"]).args(flags).args([from, to]);
    command
}

const PLAIN: [&str; 2] = ["--src-tls-verify=false", "--dest-tls-verify=false"];

fn skopeo_pushes_and_pulls(storage: Storage) {
    let (server, (source, digest), pulled) = (storage.serve(&[]), layout(), Layout::default());
    let at = |name: &str| format!("docker://{}/{name}", server.host);
    run(&mut copy(&storage, &source.source("image"), &at("a:oci"), &PLAIN));
    run(copy(&storage, &at("a:oci"), &at("team/b:docker"), &PLAIN).arg("--format=v2s2"));
    run(&mut copy(&storage, &at("a:oci"), &pulled.source("image"), &PLAIN));
    assert!(pulled.blob_path(&digest).exists());
    server.assert_whole("team/b", "docker");
    run(tool("skopeo").args(["delete", "--tls-verify=false", &at("a:oci")]));
    assert_eq!(server.get("/v2/a/tags/list").json()["tags"], json!([]));
}

#[test]
fn clients_log_in_over_tls_and_pull_anonymously() {
    let (storage, secrets, (source, digest)) = (Storage::directory(), Secrets::generate(), layout());
    let [certificate, key, htpasswd, trust] =
        [secrets.certificate(), secrets.key(), secrets.htpasswd(), secrets.cert_dir()]
            .map(|path| path.display().to_string());
    let login = format!("--dest-creds={}:{}", Secrets::USER, Secrets::PASSWORD);
    for (name, extra) in [("closed", None), ("public", Some("--anonymous-pull"))] {
        let server = storage.serve(
            &[&["--tls-cert", &certificate, "--tls-key", &key, "--htpasswd", &htpasswd], extra.as_slice()].concat(),
        );
        let (reference, pulled) = (format!("{}/{name}:t", server.host), Layout::default());
        let mut push =
            copy(&storage, &source.source("image"), &format!("docker://{reference}"), &["--dest-cert-dir", &trust]);
        assert!(fails(&mut push).contains("unauthorized"));
        run(push.arg(&login));
        let mut pull =
            copy(&storage, &format!("docker://{reference}"), &pulled.source("image"), &["--src-cert-dir", &trust]);
        assert_eq!(pull.output().unwrap().status.success(), extra.is_some());
        run(pull.arg(login.replace("dest", "src")));
        assert!(pulled.blob_path(&digest).exists());
    }
}

#[test]
fn buildah_pushes_and_pulls() {
    let storage = Storage::directory();
    let server = storage.serve(&[]);
    let buildah = |store: &str, arguments: &[&str]| {
        let mut command = tool("buildah");
        command.current_dir(storage.cli.path("")).env("HOME", storage.cli.path("")).args(["--storage-driver", "vfs"]);
        command
            .arg("--root")
            .arg(storage.cli.path(store))
            .arg("--runroot")
            .arg(storage.cli.path(&format!("{store}-run")));
        run(command.args(arguments)).trim().to_owned()
    };
    fs::write(storage.cli.path("greeting"), "hello").unwrap();
    let container = buildah("one", &["from", "scratch"]);
    buildah("one", &["copy", &container, "greeting", "/greeting"]);
    buildah("one", &["commit", "--manifest", "list", &container, "built"]);
    let reference = format!("docker://{}/built:t", server.host);
    buildah("one", &["manifest", "push", "--all", "--tls-verify=false", "list", &reference]);
    server.assert_whole("built", "t");
    let container = buildah("two", &["from", "--tls-verify=false", &reference]);
    assert_eq!(fs::read_to_string(buildah("two", &["mount", &container]) + "/greeting").unwrap(), "hello");
}

#[test]
fn it_serves_and_collects_a_tree_that_docker_registry_wrote() {
    let (storage, (source, digest)) = (Storage::directory(), layout());
    let mut theirs = DockerRegistry::start_on(&storage.path());
    let client = Client { host: theirs.host() };
    run(&mut copy(&storage, &source.source("image"), &format!("docker://{}", theirs.reference("team/a:t")), &PLAIN));
    let upload = |bytes: &[u8], digest: &Digest| {
        let location = client.start_upload("team/a").replace(&format!("http://{}", client.host), "");
        assert_eq!(client.send(Request::new("PUT", &format!("{location}&digest={digest}")).body(bytes)).status, 201);
    };
    // It keeps this one under its SHA-256 digest.
    let mut hasher = Hasher::new(Algorithm::Sha512);
    hasher.update(b"long");
    let long = Descriptor::new(media_type::CONFIG, hasher.finish(), 4);
    upload(b"long", &long.digest);
    upload(b"orphan", &Digest::of(b"orphan"));
    client.start_upload("team/a");
    let image = Document::parse(&fs::read(source.blob_path(&digest)).unwrap()).unwrap();
    let sign = |note: &str| {
        let annotations = [("note".to_owned(), note.to_owned())].into();
        manifest(ManifestFields {
            subject: Some(image.descriptor()),
            annotations,
            ..ManifestFields::new(long.clone(), Vec::new())
        })
    };
    client.put("team/a", "", sign("first"));
    theirs.stop();

    let ours = storage.serve(&[]);
    let referrers =
        || ours.get(&format!("/v2/team/a/referrers/{digest}")).json()["manifests"].as_array().unwrap().len();
    assert_eq!((ours.assert_whole("team/a", "t"), referrers()), (digest.clone(), 1));
    assert_eq!(ours.get("/v2/_catalog").json()["repositories"], json!(["team/a"]));
    theirs.restart();
    client.put("team/a", "", sign("second"));
    let report = storage.gc_now(&["--delete-untagged"]);
    assert_eq!([&report["deleted_blobs"], &report["deleted_uploads"]], [1, 1]);
    assert_eq!(ours.get(&format!("/v2/team/a/blobs/{}", long.digest)).body, b"long");
    assert_eq!(referrers(), 2, "the collector mends the index");
    fs::remove_dir_all(storage.path().join("subfloor")).unwrap();
    assert_eq!(referrers(), 2, "all that we add can be rebuilt");
    assert_eq!(client.get(&format!("/v2/team/a/blobs/{}", Digest::of(b"orphan"))).status, 404);
}

#[test]
fn docker_registry_serves_and_collects_our_tree() {
    let (storage, (source, digest), pulled) = (Storage::directory(), layout(), Layout::default());
    let ours = storage.serve(&[]);
    run(&mut copy(&storage, &source.source("image"), &format!("docker://{}/team/a:t", ours.host), &PLAIN));
    ours.push("team/a", "deleted", &[b"{}"]);
    ours.delete("team/a", "deleted");
    storage.gc_now(&["--delete-untagged"]);
    ours.upload("team/a", b"orphan");
    ours.start_upload("team/a");
    drop(ours);

    let mut theirs = DockerRegistry::start_on(&storage.path());
    assert!(theirs.garbage_collect().contains(&format!("eligible for deletion: {}", Digest::of(b"orphan"))));
    let client = Client { host: theirs.host() };
    assert_eq!(client.get("/v2/team/a/tags/list").json()["tags"], json!(["t"]));
    assert_eq!(client.get("/v2/_catalog").json()["repositories"], json!(["team/a"]));
    run(&mut copy(&storage, &format!("docker://{}", theirs.reference("team/a:t")), &pulled.source("image"), &PLAIN));
    assert!(pulled.blob_path(&digest).exists());
    assert!(!storage.serve(&[]).confirm("team/a", b"orphan"), "its collector leaves the link behind");
}
