use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use testkit::{Fault, FaultyRegistry, Secrets, fails, noise, run, tool};

use super::client::answer;
use super::*;

fn files(storage: &Storage) -> String {
    run(tool("find").arg(storage.cli.path("")).args(["-printf", "%p %T@\n"]))
}

#[test]
fn only_loopback_is_open_by_default() {
    let storage = Storage::directory();
    // The root is unusable, so that nothing would listen even if the check were gone.
    let error = fails(&mut storage.command("serve", "/dev/null/none", &["--listen", "0.0.0.0:0"]));
    assert!(error.contains("--htpasswd, or --no-auth"), "{error}");
    assert!(storage.cli.ok(&["registry", "serve", "--help"]).contains("127.0.0.1:5000"));
}

#[test]
fn bad_settings_are_named() {
    let storage = Storage::directory();
    fs::write(storage.cli.path("md5"), "# users\nme:$apr1$secret\n").unwrap();
    let serve = |flags: &[&str]| {
        fails(&mut storage.command("serve", &storage.root(), &[&["--listen", "127.0.0.1:0"], flags].concat()))
    };
    let error = serve(&["--htpasswd", "md5"]);
    assert!(error.contains("line 2") && error.contains("htpasswd -B") && !error.contains("secret"), "{error}");
    assert!(serve(&["--tls-cert", "absent.pem", "--tls-key", "md5"]).contains("cannot use absent.pem"));
    assert!(fails(&mut storage.command("gc", "absent", &[])).contains("No such file"));
    fs::create_dir_all(storage.path().join("subfloor/registry/v2")).unwrap();
    assert!(serve(&[]).contains("format version 2"));
    assert!(fails(&mut storage.command("gc", &storage.root(), &[])).contains("format version 2"));
}

#[test]
fn no_name_reaches_outside_the_root() {
    let storage = Storage::directory();
    let server = storage.serve(&[]);
    let image = server.push("a", "t", &[b"{}"]);
    let (digest, before) = (Digest::of(b"{}"), files(&storage));
    let long = "a".repeat(300);
    for bad in ["..", "../../../../../../x", "%2e%2e%2f%2e%2e%2fx", "a/../a", "a%00", "a\\..", ".", "_layers/..", &long]
    {
        for path in [
            format!("/v2/{bad}/blobs/uploads/"),
            format!("/v2/{bad}/blobs/{digest}"),
            format!("/v2/{bad}/manifests/t"),
            format!("/v2/{bad}/tags/list"),
            format!("/v2/a/manifests/{bad}"),
            format!("/v2/a/manifests/sha256:{bad}"),
            format!("/v2/a/manifests/{}?tag={bad}&x=/PUT", image.digest()),
            format!("/v2/a/blobs/sha256:{bad}"),
            format!("/v2/a/blobs/{bad}:{}", digest.hex()),
            format!("/v2/a/blobs/uploads/{bad}"),
            format!("/v2/a/blobs/uploads/?digest=sha256:{bad}"),
            format!("/v2/a/blobs/uploads/?mount=sha256:{bad}&from=a"),
            format!("/v2/a/referrers/{bad}"),
        ] {
            let methods = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"];
            for method in methods.iter().filter(|method| !path.contains("?tag=") || path.ends_with(*method)) {
                let status = server.send(Request::new(method, &path).body(image.bytes())).status;
                assert!(matches!(status, 400 | 404 | 405), "{method} {path}: {status}");
            }
        }
    }
    assert_eq!(files(&storage), before);
    assert!(!server.mount("b", "b/../a", b"{}"));
}

#[test]
fn a_read_only_server_writes_nothing() {
    let storage = Storage::directory();
    let image = storage.serve(&[]).push("a", "t", &[b"{}"]);
    let (before, server) = (files(&storage), storage.serve(&["--read-only"]));
    server.assert_whole("a", "t");
    assert!(server.confirm("a", b"{}"));
    assert_eq!(server.get(&format!("/v2/a/referrers/{}", image.digest())).status, 200);
    for response in
        [server.try_upload("a", b"new"), server.try_put("a", "u", &image), server.call("DELETE", "/v2/a/manifests/t")]
    {
        assert_refused(&response, 405, "UNSUPPORTED");
    }
    assert_eq!(files(&storage), before);
}

#[test]
fn passwords_guard_all_but_health_and_follow_their_file() {
    let (storage, secrets) = (Storage::directory(), Secrets::generate());
    storage.serve(&[]).push("a", "t", &[b"{}"]);
    let htpasswd = secrets.htpasswd().display().to_string();
    let (closed, public) =
        (storage.serve(&["--htpasswd", &htpasswd]), storage.serve(&["--htpasswd", &htpasswd, "--anonymous-pull"]));
    let status = |server: &Server, method, path, login: &str| {
        server.send(Request::new(method, path).header("authorization", login)).status
    };
    let user = format!("Basic {}", Secrets::ENCODED);
    // Nothing; nobody; the right user with a wrong password; a stranger with the right one; nonsense.
    for login in ["", "Bearer Og==", "Basic dGVzdGVyOng=", "Basic eDpwYTU1OncwcmQ=", "Basic !"] {
        for path in ["/v2/", "/v2/_catalog", "/v2/a/manifests/t", "/metrics", "/token"] {
            assert_eq!(status(&closed, "GET", path, login), 401, "{path} {login}");
        }
        assert_eq!(status(&public, "POST", "/v2/a/blobs/uploads/", login), 401);
        assert_eq!(status(&public, "DELETE", "/v2/a/manifests/t", login), 401);
    }
    assert_eq!(closed.get("/healthz").status, 200);
    public.assert_whole("a", "t");
    assert_eq!(status(&closed, "POST", "/v2/a/blobs/uploads/", &user), 202);
    run(tool("htpasswd").args(["-bB", "-C", "4", &htpasswd, Secrets::USER, "x"]));
    wait_until("the old password is refused", || status(&closed, "GET", "/v2/", &user) == 401);
    assert_eq!(status(&closed, "GET", "/v2/", "Basic dGVzdGVyOng="), 200);
}

#[test]
fn too_much_is_refused_before_it_is_sent() {
    let storage = Storage::directory();
    let server = storage.serve(&["--max-uploads", "1", "--stall-timeout", "10m"]);
    assert_refused(&answer(&server.begin("PUT", "/v2/a/manifests/t", 5 << 20, b"")), 413, "MANIFEST_INVALID");

    let mut unsized_body = TcpStream::connect(&server.host).unwrap();
    write!(unsized_body, "PUT /v2/a/manifests/t HTTP/1.1\r\nhost: x\r\ntransfer-encoding: chunked\r\n\r\nffffff\r\n")
        .unwrap();
    unsized_body.write_all(&vec![b' '; (4 << 20) + 1]).unwrap();
    assert_refused(&answer(&unsized_body), 413, "MANIFEST_INVALID");

    let (location, received) = (server.start_upload("a"), server.metric("received_bytes"));
    let mut first = server.begin("PATCH", &location, 2, b"a");
    wait_until("the first upload is under way", || server.metric("received_bytes") > received);
    let second = server.try_upload("a", b"");
    assert_refused(&second, 429, "TOOMANYREQUESTS");
    assert!(second.headers.get("retry-after").is_some());
    assert_eq!(server.get("/v2/").status, 200);
    first.write_all(b"b").unwrap();
    assert_eq!(answer(&first).status, 202);
    server.upload("a", b"");
    assert_eq!(server.metric(r#"requests_total{route="upload",method="POST",status="429"}"#), 1);
}

#[test]
fn stalled_clients_are_dropped() {
    let storage = Storage::directory();
    let patient = storage.serve(&[]);
    let (location, large) = (patient.start_upload("a"), patient.upload("a", &noise(1, 24 << 20)));
    let server = storage.serve(&["--stall-timeout", "1s"]);
    let mut silent = TcpStream::connect(&server.host).unwrap();
    let deaf = server.begin("GET", &format!("/v2/a/blobs/{large}"), 0, b"");
    assert_refused(&answer(&server.begin("PATCH", &location, 100, b"abc")), 408, "SIZE_INVALID");
    wait_until("only the asking connection is left", || server.metric("connections") == 1);
    assert!(!silent.read(&mut [0; 5]).is_ok_and(|count| count > 0));
    assert!(!std::io::copy(&mut &deaf, &mut std::io::sink()).is_ok_and(|count| count > 24 << 20));
}

#[test]
fn a_signal_lets_uploads_finish() {
    let storage = Storage::directory();
    let mut server = storage.serve(&[]);
    let mut upload = server.begin("POST", &format!("/v2/a/blobs/uploads/?digest={}", Digest::of(b"ab")), 2, b"a");
    wait_until("the upload is under way", || server.metric("received_bytes") == 1);
    rustix::process::kill_process(rustix::process::Pid::from_child(&server.child), rustix::process::Signal::TERM)
        .unwrap();
    wait_until("it stops listening", || TcpStream::connect(&server.host).is_err());
    upload.write_all(b"b").unwrap();
    assert_eq!(answer(&upload).status, 201);
    assert!(server.child.wait().unwrap().success());
    assert!(storage.serve(&[]).serves("a", b"ab"));
}

#[test]
fn a_failing_bucket_shows_in_health_and_is_never_taken_for_absence() {
    let storage = Storage::s3();
    let (proxy, root) = storage.proxy();
    let server = storage.serve_from(&root, &[]);
    let image = server.push("a", "t", &[b"{}"]);
    assert_eq!(server.get("/healthz").status, 200);
    proxy.inject(Fault::Status(403), FaultyRegistry::ALWAYS, |request| request.method == "PUT");
    assert!(server.confirm("a", b"{}"), "pulls go on when nothing can be written");
    assert_refused(&server.try_upload("a", b"new"), 500, "UNKNOWN");
    proxy.inject(Fault::Status(403), FaultyRegistry::ALWAYS, |_| true);
    assert_eq!(server.get("/healthz").status, 503);
    assert_eq!(server.call("HEAD", &format!("/v2/a/manifests/{}", image.digest())).status, 500);
}
