//! TLS, proxies and mirrors. Names that are not loopback only ever reach a proxy on loopback.

use subfloor_remote::{Proxies, RegistryOptions};
use tempfile::TempDir;
use testkit::{Fault, Secrets, Tokens};

use super::*;

fn with_registry(host: &str, registry: RegistryOptions, options: Options) -> Options {
    Options { registries: [(host.to_owned(), registry)].into(), ..options }
}

fn through(proxy: &FaultyRegistry) -> Options {
    let url = Some(format!("http://{}:{}@{}", Secrets::USER, Secrets::PASSWORD, proxy.host()));
    Options { proxies: Proxies { http: url.clone(), https: url, bypass: String::new() }, ..options() }
}

#[tokio::test]
async fn a_private_ca_is_trusted_only_when_named() {
    let (registry, certs) = (DockerRegistry::start_secure(), TempDir::new().unwrap());
    let digest = registry.put_blob("app", b"abc");
    let size = async |options| repository(options, &registry.reference("app")).blob_size(&digest).await;
    let logged_in = Options { auth_files: vec![registry.auth_file()], ..options() };
    let error = size(logged_in.clone()).await.unwrap_err();
    assert_says(&error, "ca_file");
    assert!(!error.is_retryable());

    let named = |path| RegistryOptions { ca_file: Some(path), ..RegistryOptions::default() };
    let trusting = |path, options| with_registry(&registry.host(), named(path), options);
    assert_eq!(size(trusting(registry.ca_file(), logged_in.clone())).await.unwrap(), Some(3));
    assert_says(&size(trusting(registry.ca_file(), options())).await.unwrap_err(), "denied access to app");
    assert_says(&size(trusting(registry.auth_file(), options())).await.unwrap_err(), "holds no PEM certificate");

    std::os::unix::fs::symlink(registry.secrets().cert_dir(), certs.path().join(registry.host())).unwrap();
    assert_eq!(size(Options { cert_dirs: vec![certs.path().into()], ..logged_in }).await.unwrap(), Some(3));
}

#[tokio::test]
async fn tls_is_tunnelled_through_a_proxy() {
    let registry = DockerRegistry::start_secure();
    let (digest, proxy) = (registry.put_blob("app", b"abc"), FaultyRegistry::before(registry.host()));
    Secrets::write_auth_file(&registry.auth_file(), "registry.invalid");
    let trust = RegistryOptions { ca_file: Some(registry.ca_file()), ..RegistryOptions::default() };
    let options =
        with_registry("registry.invalid", trust, Options { auth_files: vec![registry.auth_file()], ..through(&proxy) });
    let blob = repository(options, "registry.invalid/app").blob(&digest, 0).await.unwrap();
    assert_eq!(read_all(blob).await.unwrap(), b"abc");
    let tunnel = &proxy.requests()[0];
    assert_eq!((&*tunnel.method, &*tunnel.path), ("CONNECT", "registry.invalid:443"));
    assert_eq!(tunnel.headers.get("proxy-authorization").unwrap(), format!("Basic {}", Secrets::ENCODED));
}

#[tokio::test]
async fn only_loopback_and_named_registries_speak_plain_http() {
    let fixture = Fixture::start();
    let error = fixture.download(&repository(through(&fixture.faulty), "registry.invalid/app")).await.unwrap_err();
    assert_says(&error, "plain_http");
    assert_eq!(fixture.faulty.count(|request| request.method != "CONNECT"), 0);

    let plain = RegistryOptions { plain_http: true, ..RegistryOptions::default() };
    let options = with_registry("registry.invalid", plain, through(&fixture.faulty));
    fixture.download(&repository(options, "registry.invalid/app")).await.unwrap();

    fixture.faulty.forget_requests();
    fixture.download(&repository(through(&fixture.faulty), &fixture.registry.reference("app"))).await.unwrap();
    assert!(fixture.faulty.requests().is_empty(), "loopback went through the proxy");
}

#[tokio::test]
async fn mirrors_serve_reads_and_never_pushes() {
    let (origin, mirror) = (Fixture::start(), Fixture::start());
    let only_at_origin = origin.registry.put_blob("app", b"abc");
    let only_at_mirror = mirror.registry.put_blob("cache/app", b"abcd");
    mirror.registry.put_blob("cache/app", &mirror.blob);
    mirror.faulty.require_tokens(Tokens::default());
    let mirrors = vec![format!("http://{}/cache/", mirror.faulty.host())];
    let app = origin.app_with(with_registry(
        &origin.faulty.host(),
        RegistryOptions { mirrors, ..RegistryOptions::default() },
        options(),
    ));
    origin.download(&app).await.unwrap();
    assert!(origin.faulty.requests().is_empty());
    assert_eq!(app.blob_size(&only_at_origin).await.unwrap(), Some(3));
    assert!(!app.has_blob(&only_at_mirror).await.unwrap());
    origin.upload(&app, 1, 10).await.unwrap();

    mirror.faulty.forget_requests();
    mirror.faulty.inject(Fault::Status(503), 1, |_| true);
    for _ in 0..3 {
        origin.download(&app).await.unwrap();
    }
    assert_eq!(mirror.faulty.requests().len(), 1, "a failing mirror is passed over");
    origin.faulty.go_down();
    origin.download(&app).await.unwrap();
}

#[tokio::test]
async fn a_short_name_reaches_a_mirror_of_docker_hub_in_full() {
    let fixture = Fixture::start();
    fixture.registry.put_blob("library/debian", &fixture.blob);
    let mirror = RegistryOptions { mirrors: vec![fixture.registry.host()], ..RegistryOptions::default() };
    let options = with_registry("index.docker.io", mirror, through(&fixture.faulty));
    fixture.download(&repository(options, "debian")).await.unwrap();
    assert!(fixture.faulty.requests().is_empty());
}
