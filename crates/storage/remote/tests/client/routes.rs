//! TLS, proxies and mirrors. Names that are not loopback only ever reach a proxy on loopback.

use subfloor_remote::{Proxies, RegistryOptions};
use tempfile::TempDir;
use testkit::http::Response;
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

/// The options to reach a secure `registry` as `registry.invalid`.
fn trusting_and_logged_in(registry: &DockerRegistry, options: Options) -> Options {
    Secrets::write_auth_file(&registry.auth_file(), "registry.invalid");
    let trust = RegistryOptions { ca_file: Some(registry.ca_file()), ..RegistryOptions::default() };
    with_registry("registry.invalid", trust, Options { auth_files: vec![registry.auth_file()], ..options })
}

#[tokio::test]
async fn a_self_signed_certificate_is_trusted_only_when_it_is_the_one_named() {
    let (registry, certs) = (DockerRegistry::start_with(Secrets::self_signed()), TempDir::new().unwrap());
    let digest = registry.put_blob("app", b"abc");
    let size = async |ca_file| {
        let options =
            Options { auth_files: vec![registry.auth_file()], cert_dirs: vec![certs.path().into()], ..options() };
        let options =
            with_registry(&registry.host(), RegistryOptions { ca_file, ..RegistryOptions::default() }, options);
        repository(options, &registry.reference("app")).blob_size(&digest).await
    };
    assert_says(&size(None).await.unwrap_err(), "ca_file");
    assert_says(&size(Some(Secrets::self_signed().ca_file())).await.unwrap_err(), "ca_file");
    assert_eq!(size(Some(registry.ca_file())).await.unwrap(), Some(3));
    std::os::unix::fs::symlink(registry.secrets().cert_dir(), certs.path().join(registry.host())).unwrap();
    assert_eq!(size(None).await.unwrap(), Some(3));
}

#[tokio::test]
async fn a_retry_leaves_a_silent_connection_though_the_registry_offers_http2() {
    let registry = DockerRegistry::start_secure();
    let (digest, proxy) = (registry.put_blob("app", b"abc"), FaultyRegistry::before(registry.host()));
    let impatient = Options { stall_timeout: Duration::from_secs(1), retry: trying(20).retry, ..through(&proxy) };
    let app = repository(trusting_and_logged_in(&registry, impatient), "registry.invalid/app");
    assert_eq!(app.blob_size(&digest).await.unwrap(), Some(3));
    proxy.silence_tunnels();
    assert_eq!(app.blob_size(&digest).await.unwrap(), Some(3));
    assert!(proxy.requests().len() > 1);
}

#[tokio::test]
async fn a_socks_proxy_gets_its_password_and_looks_the_name_up() {
    let registry = DockerRegistry::start_secure();
    let (digest, proxy) = (registry.put_blob("app", b"abc"), FaultyRegistry::before(registry.host()));
    for scheme in ["socks5", "socks5h"] {
        let proxies = Proxies { https: Some(format!("{scheme}://user:p%40ss@{}", proxy.host())), ..Proxies::default() };
        let app =
            repository(trusting_and_logged_in(&registry, Options { proxies, ..options() }), "registry.invalid/app");
        assert_eq!(app.blob_size(&digest).await.unwrap(), Some(3));
        let tunnel = proxy.requests().pop().unwrap();
        assert_eq!((&*tunnel.method, &*tunnel.path), ("SOCKS", "registry.invalid:443"));
        assert_eq!(tunnel.headers.get("login"), Some("user:p@ss"));
    }
}

/// Sends what is asked of `from` on to `base`.
fn redirect(from: &FaultyRegistry, base: String) {
    let fault = Fault::custom(move |request, forward| match forward(request.clone()) {
        challenge if challenge.status == 401 => challenge,
        _ => Response::new(307).header("location", format!("{base}{}", request.path)),
    });
    from.inject(fault, ALWAYS, |request| request.path.starts_with("/v2/"));
}

#[tokio::test]
async fn a_registry_that_is_redirected_to_gets_no_login() {
    let (first, second, directory) = (Fixture::start(), Fixture::start(), TempDir::new().unwrap());
    let manifest = second.manifest("a");
    second.app().put_manifest("a", &manifest).await.unwrap();
    second.faulty.forget_requests();
    for fixture in [&first, &second] {
        fixture.faulty.require_tokens(Tokens { needs_login: true, ..Tokens::default() });
    }
    redirect(&first.faulty, format!("http://{}", second.faulty.host()));
    let logged_in_to = |fixtures: &[&Fixture]| {
        let write = |fixture: &&Fixture| {
            let path = directory.path().join(fixture.faulty.host());
            Secrets::write_auth_file(&path, &fixture.faulty.host());
            path
        };
        first.app_with(Options { auth_files: fixtures.iter().map(write).collect(), ..options() })
    };
    let authorized = || second.faulty.count(|request| request.headers.get("authorization").is_some());

    let app = logged_in_to(&[&first, &second]);
    assert_says(&first.download(&app).await.unwrap_err(), "a redirect gets no login");
    assert!(app.put_manifest("b", &manifest).await.is_err(), "a write was handed over");
    assert_eq!(authorized(), 0);

    second.faulty.require_tokens(Tokens::default());
    assert_eq!(app.manifest("a").await.unwrap().bytes(), manifest.bytes());
    first.download(&app).await.unwrap();
    second.faulty.forget_requests();
    first.read_range(&app, 5, 10).await;
    assert_eq!((second.faulty.requests().len(), authorized()), (1, 1));

    first.faulty.require_tokens(Tokens::default());
    redirect(&second.faulty, format!("http://{}", first.faulty.host()));
    assert_says(&app.manifest("a").await.unwrap_err(), "redirects without end");
}

#[tokio::test]
async fn a_registry_that_is_redirected_to_is_checked_against_its_own_ca() {
    let (first, second) = (Fixture::start(), DockerRegistry::start_secure());
    second.put_blob("app", &first.blob);
    redirect(&first.faulty, format!("https://{}", second.host()));
    let trust = RegistryOptions { ca_file: Some(second.ca_file()), ..RegistryOptions::default() };
    let options = with_registry(&second.host(), trust, Options { auth_files: vec![second.auth_file()], ..options() });
    // It wants a login, which it can say only once its certificate has passed.
    assert_says(&first.download(&first.app_with(options)).await.unwrap_err(), "a redirect gets no login");
    assert_says(&first.download(&first.app()).await.unwrap_err(), "certificate");
}

#[tokio::test]
async fn tls_is_tunnelled_through_a_proxy() {
    let registry = DockerRegistry::start_secure();
    let (digest, proxy) = (registry.put_blob("app", b"abc"), FaultyRegistry::before(registry.host()));
    let options = trusting_and_logged_in(&registry, through(&proxy));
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
    mirror.faulty.inject(Fault::Status(503), 1, |_| true);
    let error = app.manifest("absent").await.unwrap_err().to_string();
    assert!(error.contains(&format!("its mirror has failed: {} answered 503", mirror.faulty.host())), "{error}");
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
