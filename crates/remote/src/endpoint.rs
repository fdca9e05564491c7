//! One repository on one server: finds the scheme, authorizes, follows redirects and reads errors.

use std::sync::{Arc, OnceLock};

use reqwest::header::AUTHORIZATION;
use reqwest::{Method, StatusCode};
use url::Url;

use crate::auth::{Auth, Grant};
use crate::challenge::Challenge;
use crate::error::redacted;
use crate::transport::{Request, Response, Transport};
use crate::{Error, Options, address};

pub const MAX_REDIRECTS: usize = 10;
/// One to learn the challenge, one for a token that has just expired, and one to spare.
const MAX_RENEWALS: usize = 3;

pub struct Registry {
    pub host: String,
    pub options: Arc<Options>,
    pub transport: Transport,
    /// The chunk size that uploads had to fall back to.
    pub chunk_limit: OnceLock<u64>,
    auth: Auth,
    plain_http: bool,
    /// The root URL that has answered.
    base: OnceLock<Url>,
}

impl Registry {
    pub fn new(host: &str, plain_http: bool, options: Arc<Options>) -> Self {
        Self {
            host: host.to_owned(),
            plain_http: plain_http || options.registry(host).plain_http,
            transport: Transport::new(host, options.clone()),
            options,
            chunk_limit: OnceLock::new(),
            auth: Auth::default(),
            base: OnceLock::new(),
        }
    }

    pub fn bad_referral(&self, reason: &str) -> Error {
        Error::Protocol { host: self.host.clone(), what: format!("us to an address that {reason}") }
    }

    /// Whether `url` is at the registry itself, and so may be sent its credentials.
    pub fn is_home(&self, url: &Url) -> bool {
        self.base.get().is_some_and(|base| base.origin() == url.origin())
    }

    fn url(&self, scheme: &str, path: &str) -> Result<Url, Error> {
        let url = format!("{scheme}://{}{path}", address::api_host(&self.host));
        url.parse().map_err(|error| Error::local(format!("the registry {:?}", self.host), error))
    }

    /// Sends a first request, which holds no credentials, and learns from it which scheme the server speaks.
    async fn discover(&self, path: &str, request: &Request) -> Result<Response, Error> {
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

/// What a request asks to be allowed.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    Pull,
    /// Pull a blob, whose digest makes up for a lack of TLS.
    PullBlob,
    Push,
    MountFrom(&'a str),
}

#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// A path below the repository.
    Path(&'a str),
    /// An address that the registry gave earlier.
    Given(&'a Url),
}

pub struct Endpoint {
    pub registry: Arc<Registry>,
    pub name: String,
}

impl Endpoint {
    pub fn new(registry: Arc<Registry>, name: String) -> Self {
        Self { registry, name }
    }

    /// The response, if it is a success or a 416, which only the caller can read.
    ///
    /// A HEAD is not followed to another origin, since a URL signed for GET refuses it: the redirect is returned.
    pub async fn send(&self, access: Access<'_>, target: Target<'_>, request: Request) -> Result<Response, Error> {
        let (registry, scope) = (&self.registry, self.scope(access));
        let (mut response, mut grant) = match (target, registry.base.get()) {
            (Target::Given(url), _) => self.send_to(access, url, &request).await?,
            (Target::Path(path), None) => (registry.discover(&self.path(path), &request).await?, None),
            (Target::Path(path), Some(base)) => {
                self.send_to(access, &registry.url(base.scheme(), &self.path(path))?, &request).await?
            }
        };
        let (mut redirects, mut renewals) = (0, 0);
        loop {
            let (status, at_home) = (response.status().as_u16(), registry.is_home(response.url()));
            let next = match (status, response.location()) {
                (200..=299 | 416, _) => return Ok(response),
                (300..=399, Some(next)) if request.method == Method::HEAD && !registry.is_home(&next) => {
                    return Ok(response);
                }
                (300..=399, Some(_)) if redirects == MAX_REDIRECTS => {
                    return Err(registry.bad_referral("redirects without end"));
                }
                (300..=399, Some(next)) => {
                    redirects += 1;
                    next
                }
                (401 | 403, _) if at_home && renewals < MAX_RENEWALS => {
                    renewals += 1;
                    let challenge = Challenge::choose(response.headers("www-authenticate"));
                    if !registry.auth.refused(&scope, grant.as_ref(), challenge).await {
                        return Err(self.failure(response, grant.as_deref()).await);
                    }
                    response.url().clone()
                }
                _ => return Err(self.failure(response, grant.as_deref()).await),
            };
            response.drain().await;
            (response, grant) = self.send_to(access, &next, &request).await?;
        }
    }

    async fn send_to(
        &self,
        access: Access<'_>,
        url: &Url,
        request: &Request,
    ) -> Result<(Response, Option<Arc<Grant>>), Error> {
        let registry = &self.registry;
        let base = registry.base.get().expect("only a server that has answered can have given an address");
        address::check_referral(base, url, matches!(access, Access::PullBlob))
            .map_err(|why| registry.bad_referral(why))?;
        let grant =
            if registry.is_home(url) { registry.auth.grant(self, base, &self.scope(access)).await? } else { None };
        let mut request = request.clone();
        request.headers.extend(grant.as_ref().and_then(|grant| Some((AUTHORIZATION, grant.header.clone()?))));
        Ok((registry.transport.send(url, request).await?, grant))
    }

    async fn failure(&self, mut response: Response, grant: Option<&Grant>) -> Error {
        let status = response.status();
        if !self.registry.is_home(response.url()) {
            // Object stores quote the signature in their errors, so the body stays unread.
            return match status.as_u16() {
                400 | 401 | 403 | 410 => Error::StaleUrl { host: response.host(), status },
                _ => response.status_error(String::new()),
            };
        }
        let body: serde_json::Value = serde_json::from_slice(&response.drain().await).unwrap_or_default();
        let messages = body["errors"].as_array().into_iter().flatten();
        let messages: Vec<_> =
            messages.filter_map(|error| error["message"].as_str().or(error["code"].as_str())).collect();
        let detail = redacted(&messages.join("; "), grant.map_or(&[], |grant| &grant.secrets));
        match status.as_u16() {
            401 | 403 => self.denied(grant, detail),
            _ => response.status_error(detail),
        }
    }

    pub fn denied(&self, grant: Option<&Grant>, detail: String) -> Error {
        let host = self.registry.host.clone();
        let advice = match grant.and_then(|grant| grant.source.as_ref()) {
            Some(source) => format!("check the name, and the credentials from {source}"),
            None => format!("check the name, or log in with `docker login {host}` or `podman login {host}`"),
        };
        Error::Denied { host, repository: self.name.clone(), detail, advice }
    }

    /// Turns a 404 into an error that names `what` was missing.
    pub fn name_missing(&self, what: String) -> impl FnOnce(Error) -> Error {
        let repository = format!("{}/{}", self.registry.host, self.name);
        move |error| if error.status() == Some(404) { Error::NotFound { repository, what } } else { error }
    }

    fn path(&self, below: &str) -> String {
        format!("/v2/{}/{below}", self.name)
    }

    fn scope(&self, access: Access<'_>) -> String {
        let name = &self.name;
        match access {
            Access::Pull | Access::PullBlob => format!("repository:{name}:pull"),
            Access::Push => format!("repository:{name}:pull,push"),
            Access::MountFrom(source) => format!("repository:{name}:pull,push repository:{source}:pull"),
        }
    }
}
