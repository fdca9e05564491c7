//! What is known of each registry or mirror: its connections, its scheme and its tokens.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use reqwest::StatusCode;
use url::Url;

use crate::auth::Auth;
use crate::transport::{Request, Response, Transport};
use crate::{Error, Options, address};

/// How long a mirror that failed is passed over.
const MIRROR_COOLDOWN: Duration = Duration::from_secs(60);

/// Every registry that a client has dealt with.
pub struct Registries {
    pub options: Arc<Options>,
    known: Mutex<HashMap<(String, bool), Arc<Registry>>>,
    anonymous: OnceLock<Arc<Self>>,
}

impl Registries {
    pub fn new(options: Options) -> Self {
        Self { options: Arc::new(options), known: Mutex::default(), anonymous: OnceLock::new() }
    }

    /// The same registries, reached without any login.
    pub fn anonymous(self: &Arc<Self>) -> &Arc<Self> {
        if self.options.is_anonymous {
            return self;
        }
        self.anonymous.get_or_init(|| Arc::new(Self::new(Options { is_anonymous: true, ..(*self.options).clone() })))
    }

    /// `plain_http` allows HTTP without TLS even where the options do not.
    pub fn get(&self, host: &str, plain_http: bool) -> Arc<Registry> {
        let create = || Arc::new(Registry::new(host, plain_http, self.options.clone()));
        self.known.lock().unwrap().entry((host.to_owned(), plain_http)).or_insert_with(create).clone()
    }
}

pub struct Registry {
    pub host: String,
    pub options: Arc<Options>,
    pub transport: Transport,
    /// The chunk size that uploads had to fall back to.
    pub chunk_limit: OnceLock<u64>,
    pub auth: Auth,
    /// Whether a request has succeeded.
    pub has_served: AtomicBool,
    /// When it last failed as a mirror of each repository.
    failed_at: Mutex<HashMap<String, Instant>>,
    plain_http: bool,
    /// The root URL that has answered.
    pub base: OnceLock<Url>,
}

impl Registry {
    fn new(host: &str, plain_http: bool, options: Arc<Options>) -> Self {
        Self {
            host: host.to_owned(),
            plain_http: plain_http || options.registry(host).plain_http,
            transport: Transport::new(host, options.clone()),
            options,
            chunk_limit: OnceLock::new(),
            auth: Auth::default(),
            has_served: false.into(),
            failed_at: Mutex::default(),
            base: OnceLock::new(),
        }
    }

    /// Whether any request so far may have carried a password, a token of the user's or a client certificate.
    pub fn has_used_login(&self) -> bool {
        self.auth.has_used_credentials.load(Ordering::SeqCst)
            || self.transport.has_client_certificate.load(Ordering::SeqCst)
    }

    /// Notes that it has failed as a mirror of `repository`. Returns whether that is news.
    pub fn note_failure(&self, repository: &str) -> bool {
        let mut failed_at = self.failed_at.lock().unwrap();
        failed_at.retain(|_, time| time.elapsed() < MIRROR_COOLDOWN);
        failed_at.insert(repository.to_owned(), Instant::now()).is_none()
    }

    pub fn has_failed_lately(&self, repository: &str) -> bool {
        self.failed_at.lock().unwrap().get(repository).is_some_and(|time| time.elapsed() < MIRROR_COOLDOWN)
    }

    pub fn bad_referral(&self, reason: &str) -> Error {
        Error::Protocol { host: self.host.clone(), what: format!("us to an address that {reason}") }
    }

    /// Whether `url` is at the registry itself, and so may be sent its credentials.
    pub fn is_home(&self, url: &Url) -> bool {
        self.base.get().is_some_and(|base| base.origin() == url.origin())
    }

    pub fn url(&self, scheme: &str, path: &str) -> Result<Url, Error> {
        let url = format!("{scheme}://{}{path}", address::api_host(&self.host));
        url.parse().map_err(|error| Error::local(format!("the registry {:?}", self.host), error))
    }

    /// Sends a first request, which holds no credentials, and learns from it which scheme the server speaks.
    pub async fn discover(&self, path: &str, request: &Request) -> Result<Response, Error> {
        let (plain, secure) = (self.url("http", path)?, self.url("https", path)?);
        let outcome = if self.plain_http || address::is_loopback(&plain) {
            match self.transport.send(&plain, request.clone()).await {
                Ok(response) if response.status() != StatusCode::BAD_REQUEST => Ok(response),
                // A TLS port answers plain HTTP with 400, or hangs up.
                first => match self.transport.send(&secure, request.clone()).await {
                    Err(Error::Tls { cause, .. }) if !cause.contains("certificate") => first,
                    Err(Error::Network { .. } | Error::Local { .. }) if first.is_err() => first,
                    second => second,
                },
            }
        } else {
            self.transport.send(&secure, request.clone()).await
        };
        outcome.inspect(|response| _ = self.base.set(response.url().clone()))
    }
}
