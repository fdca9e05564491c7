use oci::{Algorithm, Hasher};
use serde_json::json;
use testkit::noise;

use super::*;

on_both_storages!(blobs, an_upload_goes_on_at_any_server, manifests, lists);

fn sha512(bytes: &[u8]) -> Digest {
    let mut hasher = Hasher::new(Algorithm::Sha512);
    hasher.update(bytes);
    hasher.finish()
}

fn blobs(storage: Storage) {
    let (server, bytes) = (storage.serve(&[]), noise(1, 1_200_000));
    let path = format!("/v2/a/blobs/blobs/{}", server.upload("a/blobs", &bytes));
    assert!(server.serves("a/blobs", &bytes));
    assert_eq!(server.call("HEAD", &path).headers.get("content-length"), Some("1200000"));
    let part = server.send(Request::new("GET", &path).header("range", "bytes=7-600006"));
    assert_eq!((part.status, part.headers.get("content-range")), (206, Some("bytes 7-600006/1200000")));
    assert!(part.body == bytes[7..600_007]);
    assert_refused(&server.send(Request::new("GET", &path).header("range", "bytes=1200000-")), 416, "SIZE_INVALID");

    assert!(
        !server.serves("b", &bytes) && !server.confirm("b", &bytes),
        "only a repository that links a blob serves it"
    );
    assert!(!server.mount("b", "c", &bytes));
    assert!(server.mount("b", "a/blobs", &bytes));
    assert_eq!(server.call("DELETE", &path).status, 202);
    assert_refused(&server.get(&path), 404, "BLOB_UNKNOWN");
    assert!(server.serves("b", &bytes));

    server.upload("a", b"");
    assert!(server.serves("a", b""));
    let wrong = Request::new("POST", &format!("/v2/a/blobs/uploads/?digest={}", Digest::of(b"right"))).body("wrong");
    assert_refused(&server.send(wrong), 400, "DIGEST_INVALID");
    assert!(!server.confirm("a", b"right") && !server.confirm("a", b"wrong"));
}

fn an_upload_goes_on_at_any_server(storage: Storage) {
    let ([one, two], bytes) = ([(); 2].map(|()| storage.serve(&[])), noise(1, 11_000_001));
    for (length, digest) in [(bytes.len(), Digest::of(&bytes)), (9001, sha512(&bytes[..9001]))] {
        let location = one.start_upload("a");
        let chunk = |method: &str, start: usize, end: usize| {
            let request = Request::new(method, &format!("{location}?digest={digest}"));
            request.header("content-range", format!("{start}-{}", end - 1)).body(&bytes[start..end])
        };
        assert_eq!(two.send(chunk("PATCH", 0, 1001)).headers.get("range"), Some("0-1000"));
        assert_refused(&one.send(chunk("PATCH", 2000, 3000)), 416, "BLOB_UPLOAD_INVALID");

        let received = one.metric("received_bytes");
        let broken = one.begin("PATCH", &location, 5000, &bytes[1001..3001]);
        wait_until("the bytes arrive", || one.metric("received_bytes") == received + 2000);
        drop(broken);
        wait_until("what arrived is kept", || two.get(&location).headers.get("range") == Some("0-3000"));

        assert_eq!(two.send(chunk("PUT", 3001, length)).status, 201);
        assert!(one.get(&format!("/v2/a/blobs/{digest}")).body == bytes[..length]);
        assert_refused(&one.get(&location), 404, "BLOB_UPLOAD_UNKNOWN");
    }
    let location = one.start_upload("a");
    assert_refused(&two.get(&location.replace("/a/", "/b/")), 404, "BLOB_UPLOAD_UNKNOWN");
    assert_eq!(two.call("DELETE", &location).status, 204);
    assert_refused(&one.call("PATCH", &location), 404, "BLOB_UPLOAD_UNKNOWN");
}

fn manifests(storage: Storage) {
    let server = storage.serve(&[]);
    let config = Descriptor::of(media_type::DOCKER_CONFIG, b"{}");
    let spaced = format!(
        "{{ \"x\": 1,\n\"schemaVersion\": 2, \"mediaType\": {:?}, \"config\": {} }}",
        media_type::DOCKER_MANIFEST,
        json!(config)
    );
    let image = Document::parse(spaced.as_bytes()).unwrap();
    let list =
        IndexFields { media_type: Some(media_type::DOCKER_LIST.into()), ..IndexFields::new(vec![image.descriptor()]) };
    let list = Document::Index(Index::new(list));
    server.upload("other", b"{}");
    assert_refused(&server.try_put("a", "v1", &image), 400, "MANIFEST_BLOB_UNKNOWN");
    assert_refused(&server.try_put("a", "all", &list), 400, "MANIFEST_BLOB_UNKNOWN");
    server.upload("a", b"{}");
    for (tag, document) in [("v1", &image), ("v2", &image), ("all", &list)] {
        server.put("a", tag, document.clone());
        let response = server.get(&format!("/v2/a/manifests/{tag}"));
        assert_eq!(response.body, document.bytes());
        assert_eq!(response.headers.get("content-type").unwrap(), document.descriptor().media_type);
        assert_eq!(response.headers.get("docker-content-digest").unwrap(), document.digest().to_string());
    }
    assert!(!server.has("other", &image));

    let put =
        |target: &str, body: &[u8]| server.send(Request::new("PUT", &format!("/v2/a/manifests/{target}")).body(body));
    assert_refused(&put(&Digest::of(b"").to_string(), image.bytes()), 400, "DIGEST_INVALID");
    for body in [
        "",
        "{}",
        r#"{"schemaVersion":1}"#,
        &spaced.replace("\"size\":2", "\"size\":3"),
        &spaced.replace(media_type::DOCKER_MANIFEST, "text/html"),
    ] {
        assert_refused(&put("bad", body.as_bytes()), 400, "MANIFEST_INVALID");
    }
    let long = sha512(image.bytes());
    assert_eq!(put(&format!("{long}?tag=long"), image.bytes()).headers.get("oci-tag"), Some("long"));
    assert_eq!(server.get("/v2/a/manifests/long").headers.get("docker-content-digest").unwrap(), long.to_string());

    let mut without_boot_blobs = fields(&[b"{}"]);
    without_boot_blobs.annotations.insert(oci::annotation::EROFS.into(), Digest::of(b"left behind").to_string());
    server.put("a", "copied", manifest(without_boot_blobs));

    server.delete("a", "v1");
    assert_refused(&server.get("/v2/a/manifests/v1"), 404, "MANIFEST_UNKNOWN");
    assert!(server.has("a", &image));
    server.delete("a", image.digest());
    assert!(!server.has("a", &image));
    assert_eq!(server.get("/v2/a/tags/list").json()["tags"], json!(["all", "copied", "long"]));
}

/// The values of `key` on each page, following the links.
fn pages(server: &Server, first: &str, key: &str) -> serde_json::Value {
    let next = |page: &Response| Some(server.get(page.headers.get("link")?.strip_prefix('<')?.split_once('>')?.0));
    std::iter::successors(Some(server.get(first)), next).map(|page| page.json()[key].take()).collect()
}

fn lists(storage: Storage) {
    let server = storage.serve(&[]);
    let image = ["a", "a/b", "a-b"].map(|name| server.push(name, "t", &[b"{}"])).into_iter().next().unwrap();
    for tag in ["t-1", "t.0", "Z", "t_"] {
        server.put("a", tag, image.clone());
    }
    assert_eq!(pages(&server, "/v2/_catalog?n=2", "repositories"), json!([["a", "a-b"], ["a/b"]]));
    assert_eq!(pages(&server, "/v2/a/tags/list?n=2", "tags"), json!([["Z", "t"], ["t-1", "t.0"], ["t_"]]));
    assert_eq!(pages(&server, "/v2/a/tags/list?n=0", "tags"), json!([[]]));
    assert_refused(&server.get("/v2/absent/tags/list"), 404, "NAME_UNKNOWN");
    assert_refused(&server.get("/v2/a/tags/list?n=-1"), 400, "UNSUPPORTED");

    let path = format!("/v2/a/referrers/{}", image.digest());
    let count = |path: &str| {
        pages(&server, path, "manifests")
            .as_array()
            .unwrap()
            .iter()
            .map(|page| page.as_array().unwrap().len())
            .collect::<Vec<_>>()
    };
    assert_eq!(count(&path), [0]);
    let [signature, _] = ["a/sig+json", "a/sbom"].map(|kind| server.put("a", "", referrer(&image, kind, b"{}")));
    let filtered = server.get(&format!("{path}?artifactType=a/sig+json"));
    assert_eq!(filtered.headers.get("oci-filters-applied"), Some("artifactType"));
    assert_eq!(
        filtered.json()["manifests"],
        json!([Descriptor { artifact_type: Some("a/sig+json".into()), ..signature.descriptor() }])
    );
    server.delete("a", signature.digest());
    assert_eq!(count(&path), [1]);

    let subject = index(&[]);
    for filler in ["x", "y"] {
        let annotations = [("note".to_owned(), filler.repeat(2_200_000))].into();
        server.put(
            "a",
            "",
            manifest(ManifestFields { subject: Some(subject.descriptor()), annotations, ..fields(&[b"{}"]) }),
        );
    }
    assert_eq!(count(&format!("/v2/a/referrers/{}", subject.digest())), [1, 1]);
}
