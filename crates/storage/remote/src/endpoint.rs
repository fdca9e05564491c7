//! One repository of one registry: authorizes, follows redirects and reads errors.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use reqwest::Method;
use reqwest::header::AUTHORIZATION;
use serde_json::Value;
use url::{Url, form_urlencoded};

use crate::auth::{Grant, sensitive};
use crate::challenge::Challenge;
use crate::credentials;
use crate::error::redacted;
use crate::options::Secret;
use crate::registry::{Registries, Registry};
use crate::transport::{Request, Response};
use crate::{Error, address};

/// The seconds that a token lasts if its service states none, by the token specification.
const UNSTATED_LIFE: u64 = 60;
const LONGEST_LIFE: u64 = 24 * 3600;

const MAX_REDIRECTS: usize = 10;
/// How often one request may be sent again after a 401 or 403: to learn the challenge, for a token that has just
/// expired, and once more.
const MAX_RENEWALS: usize = 3;

/// What a request asks to be allowed.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    Pull,
    /// Pull a blob. Its digest is checked, so it may be fetched without TLS.
    PullBlob,
    Push,
    MountFrom(&'a str),
    /// Nothing but to be let in.
    Login,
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
    registries: Arc<Registries>,
}

/// How far one registry takes a request.
enum Reply {
    /// With the grant that was sent for it.
    Response(Response, Option<Arc<Grant>>),
    /// Another registry must be asked for this path below its repository.
    HandOver(Endpoint, String),
}

impl Endpoint {
    pub fn new(registries: &Arc<Registries>, host: &str, plain_http: bool, name: String) -> Self {
        Self { registry: registries.get(host, plain_http), name, registries: registries.clone() }
    }

    /// The response, if it is a success or a 416, which only the caller can read.
    ///
    /// A HEAD is not followed to another origin, since a URL signed for GET refuses it: the redirect is returned.
    pub async fn send(&self, access: Access<'_>, target: Target<'_>, request: Request) -> Result<Response, Error> {
        let mut reply = self.follow(access, target, &request).await?;
        for _ in 0..MAX_REDIRECTS {
            reply = match reply {
                Reply::Response(response, _) => {
                    self.registry.has_served.store(true, Ordering::SeqCst);
                    return Ok(response);
                }
                Reply::HandOver(other, path) => other.follow(access, Target::Path(&path), &request).await?,
            };
        }
        Err(self.registry.bad_referral("redirects without end"))
    }

    /// Follows redirects and answers this registry's challenges.
    async fn follow(&self, access: Access<'_>, target: Target<'_>, request: &Request) -> Result<Reply, Error> {
        let (registry, scope) = (&self.registry, self.scope(access));
        let mut reply = match (target, registry.base.get()) {
            (Target::Given(url), _) => self.send_to(access, url, request).await?,
            (Target::Path(path), None) => Reply::Response(registry.discover(&self.path(path), request).await?, None),
            (Target::Path(path), Some(base)) => {
                self.send_to(access, &registry.url(base.scheme(), &self.path(path))?, request).await?
            }
        };
        let (mut redirects, mut renewals) = (0, 0);
        while let Reply::Response(mut response, grant) = reply {
            let (status, at_home) = (response.status().as_u16(), registry.is_home(response.url()));
            let next = match (status, response.location()) {
                (200..=299 | 416, _) => return Ok(Reply::Response(response, grant)),
                (300..=399, Some(next)) if request.method == Method::HEAD && !registry.is_home(&next) => {
                    return Ok(Reply::Response(response, grant));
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
                    if !registry.auth.refused(&scope, grant.as_ref(), challenge_in(&response)).await {
                        return Err(self.failure(response, grant.as_deref()).await);
                    }
                    response.url().clone()
                }
                _ => return Err(self.failure(response, grant.as_deref()).await),
            };
            response.drain().await;
            reply = self.send_to(access, &next, request).await?;
        }
        Ok(reply)
    }

    /// One request. Only this registry's own origin is sent its credentials.
    async fn send_to(&self, access: Access<'_>, url: &Url, request: &Request) -> Result<Reply, Error> {
        let registry = &self.registry;
        let base = registry.base.get().expect("only a registry that has answered can have given an address");
        address::check_referral(base, url, matches!(access, Access::PullBlob))
            .map_err(|why| registry.bad_referral(why))?;
        if !registry.is_home(url) {
            return self.send_elsewhere(access, url, request).await;
        }
        let grant =
            registry.auth.grant(&self.scope(access), |challenge, scopes| obtain(self, base, challenge, scopes)).await?;
        let mut request = request.clone();
        request.headers.extend(grant.as_ref().and_then(|grant| Some((AUTHORIZATION, grant.header.clone()?))));
        Ok(Reply::Response(registry.transport.send(url, request).await?, grant))
    }

    /// Most other origins are object stores. One that turns out to be a registry is checked against its own CA.
    /// It gets no login, or any registry could have us fetch the user's private blobs for its own images.
    async fn send_elsewhere(&self, access: Access<'_>, url: &Url, request: &Request) -> Result<Reply, Error> {
        let send = || self.registry.transport.send(url, request.clone());
        // Only for reading: no registry may have us write to another in the user's name.
        let is_read = matches!(access, Access::Pull | Access::PullBlob);
        let Some((name, path)) = address::split_api_path(url).filter(|_| is_read) else {
            return Ok(Reply::Response(send().await?, None));
        };
        let other = Self::new(
            self.registries.anonymous(),
            &address::canonical_host(&address::shown(url)),
            false,
            name.to_owned(),
        );
        if !other.registry.is_home(url) {
            match send().await {
                Ok(response) if response.status() == 401 && challenge_in(&response).is_some() => {}
                Err(Error::Tls { .. }) => {}
                outcome => return Ok(Reply::Response(outcome?, None)),
            }
        }
        Ok(Reply::HandOver(other, path.to_owned()))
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
            Some(source) => Some(format!("check the name, and the credentials from {source}")),
            None => self.registry.options.is_anonymous.then(|| {
                format!("another registry redirected there, and a redirect gets no login; name the image at {host}")
            }),
        };
        Error::Denied { host, repository: self.name.clone(), detail, advice }
    }

    /// Turns a 404 into an error that names `what` was missing.
    pub fn name_missing(&self, what: String) -> impl FnOnce(Error) -> Error {
        let repository = format!("{}/{}", self.registry.host, self.name);
        move |error| match error {
            Error::Status { status, detail, .. } if status == 404 => {
                Error::NotFound { repository, what, is_certain: !detail.is_empty(), mirror_failure: None }
            }
            other => other,
        }
    }

    fn path(&self, below: &str) -> String {
        if self.name.is_empty() { format!("/v2/{below}") } else { format!("/v2/{}/{below}", self.name) }
    }

    fn scope(&self, access: Access<'_>) -> String {
        let name = &self.name;
        match access {
            Access::Pull | Access::PullBlob => format!("repository:{name}:pull"),
            Access::Login => String::new(),
            Access::Push => format!("repository:{name}:pull,push"),
            Access::MountFrom(source) => format!("repository:{name}:pull,push repository:{source}:pull"),
        }
    }
}

fn challenge_in(response: &Response) -> Option<Challenge> {
    Challenge::choose(response.headers("www-authenticate"))
}

async fn obtain(endpoint: &Endpoint, base: &Url, challenge: Challenge, scopes: Vec<String>) -> Result<Grant, Error> {
    let registry = &endpoint.registry;
    let credentials = credentials::find(&registry.options, &registry.host, &endpoint.name).await?;
    registry.auth.has_used_credentials.fetch_or(credentials.is_some(), Ordering::SeqCst);
    let secret = credentials.as_ref().map(|credentials| credentials.secret.clone());
    let mut grant = Grant::direct(credentials);
    let (Challenge::Bearer { realm, service, .. }, false) =
        (&challenge, matches!(secret, Some(Secret::RegistryToken(_))))
    else {
        return Ok(grant);
    };
    let mut url = base.join(realm).map_err(|_| registry.bad_referral("is malformed"))?;
    let service = service.as_deref().map(|service| ("service", service));
    let mut request = Request::new(Method::GET);
    if let Some(Secret::IdentityToken(token)) = &secret {
        let fields = [("grant_type", "refresh_token"), ("refresh_token", token), ("client_id", "subfloor")];
        let mut form = form_urlencoded::Serializer::new(String::new());
        let form = form.extend_pairs(fields).extend_pairs(service).append_pair("scope", &scopes.join(" ")).finish();
        request = Request::new(Method::POST).body("application/x-www-form-urlencoded", form.into_bytes().into());
    } else {
        url.query_pairs_mut().extend_pairs(service).extend_pairs(scopes.iter().map(|scope| ("scope", scope)));
        request.headers.extend(grant.header.clone().map(|header| (AUTHORIZATION, header)));
    }
    let asked = Instant::now();
    let answer = ask_token_service(endpoint, base, url, request, &grant).await?;
    let token = ["token", "access_token"].iter().find_map(|key| answer[key].as_str().filter(|token| !token.is_empty()));
    grant.header = token.and_then(|token| sensitive("Bearer", token));
    if grant.header.is_none() {
        return Err(Error::Protocol { host: registry.host.clone(), what: "an answer with no token in it".into() });
    }
    grant.secrets.extend(token.map(str::to_owned));
    let life = answer["expires_in"].as_u64().filter(|&life| life > 0).unwrap_or(UNSTATED_LIFE).min(LONGEST_LIFE);
    grant.renew_at = Some(asked + Duration::from_secs(life).mul_f64(0.9));
    Ok(grant)
}

async fn ask_token_service(
    endpoint: &Endpoint,
    base: &Url,
    mut url: Url,
    mut request: Request,
    grant: &Grant,
) -> Result<Value, Error> {
    let registry = &endpoint.registry;
    for _ in 0..MAX_REDIRECTS {
        address::check_referral(base, &url, false).map_err(|reason| registry.bad_referral(reason))?;
        let mut response = registry.transport.send(&url, request.clone()).await?;
        match (response.status().as_u16(), response.location()) {
            (200..=299, _) => {
                return Ok(serde_json::from_slice(&response.bytes("token", 1 << 20).await?).unwrap_or_default());
            }
            (300..=399, Some(next)) => {
                if next.origin() != url.origin() {
                    request = Request::new(Method::GET);
                }
                url = next;
            }
            // OAuth refuses a refresh token with 400.
            (400 | 401 | 403, _) => return Err(endpoint.denied(Some(grant), String::new())),
            _ => return Err(response.status_error("it gave no token".into())),
        }
    }
    Err(registry.bad_referral("redirects without end"))
}
