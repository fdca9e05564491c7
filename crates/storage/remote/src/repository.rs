use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use base::retry::Policy;
use oci::{Digest, Document, MAX_MANIFEST_SIZE, media_type};
use reqwest::{Method, header};
use url::Url;

use crate::endpoint::{Access, Endpoint, Target};
use crate::retrying::Retry;
use crate::transport::{Request, Response};
use crate::upload::stat;
use crate::{Error, Payload, upload};

/// One repository of a registry. Reads try its mirrors first. The requests of a push go only to the registry itself.
#[derive(Clone)]
pub struct Repository {
    policy: Policy,
    shared: Arc<Shared>,
}

struct Shared {
    /// The repository at the registry itself.
    upstream: Arc<Endpoint>,
    mirrors: Vec<Arc<Endpoint>>,
    /// Where each blob last redirected to, and the endpoint that did so. Later ranges go straight there.
    signed_urls: Mutex<HashMap<Digest, (Arc<Endpoint>, Url)>>,
}

impl Repository {
    pub(crate) fn new(policy: Policy, upstream: Endpoint, mirrors: Vec<Endpoint>) -> Self {
        let mirrors = mirrors.into_iter().map(Arc::new).collect();
        let shared = Shared { upstream: Arc::new(upstream), mirrors, signed_urls: Mutex::default() };
        Self { policy, shared: Arc::new(shared) }
    }

    /// The same repository, giving up after `attempts` failures in a row.
    pub fn with_attempts(&self, attempts: u32) -> Self {
        Self { policy: self.policy.with_attempts(attempts), ..self.clone() }
    }

    /// The repository at the registry itself, for what no mirror may have a say in.
    pub fn without_mirrors(&self) -> Self {
        self.only_at(&self.shared.upstream)
    }

    /// Each mirror alone, with one attempt, and then the registry alone. A mirror's list of anything may be out of date.
    pub fn each_alone(&self) -> Vec<Self> {
        let mirrors = self.shared.mirrors.iter().map(|mirror| self.only_at(mirror).with_attempts(1));
        mirrors.chain([self.without_mirrors()]).collect()
    }

    /// For after bytes that failed their digest, which any mirror may have sent.
    pub fn pass_over_mirrors(&self) {
        self.shared.mirrors.iter().for_each(|mirror| self.pass_over(&mirror.registry.host));
    }

    /// Sends the mirror at `host`, if there is one, to the back of the line.
    pub(crate) fn pass_over(&self, host: &str) {
        for mirror in self.shared.mirrors.iter().filter(|mirror| mirror.registry.host == host) {
            mirror.registry.note_failure(&mirror.name);
        }
    }

    fn only_at(&self, endpoint: &Arc<Endpoint>) -> Self {
        let shared = Shared { upstream: endpoint.clone(), mirrors: Vec::new(), signed_urls: Mutex::default() };
        Self { policy: self.policy, shared: Arc::new(shared) }
    }

    /// Whether the registry or a mirror has served this client, and none of them has been given a login.
    pub fn was_read_without_login(&self) -> bool {
        let endpoints = self.shared.mirrors.iter().chain([&self.shared.upstream]);
        let mut registries = endpoints.map(|endpoint| &endpoint.registry);
        registries.clone().any(|registry| registry.has_served.load(Ordering::SeqCst))
            && !registries.any(|it| it.has_used_login())
    }

    pub(crate) fn upstream(&self) -> &Endpoint {
        &self.shared.upstream
    }

    /// The manifest or index that `target`, a tag or a digest, names. Its digest is checked.
    pub async fn manifest(&self, target: &str) -> Result<Document, Error> {
        self.retry().run(|| self.read(|endpoint| get_manifest(endpoint, target))).await
    }

    pub(crate) async fn manifest_upstream(&self, target: &str) -> Result<Document, Error> {
        self.retry().run(|| get_manifest(self.shared.upstream.clone(), target)).await
    }

    /// The digest that the registry states for `target`, asked by HEAD, which Docker Hub's quota does not count.
    ///
    /// Nothing if that gives no clear answer. Only a GET can then tell, since its errors come with a reason.
    pub async fn manifest_digest(&self, target: &str) -> Result<Option<Digest>, Error> {
        let ask = |endpoint: Arc<Endpoint>| async move {
            match ask_for_manifest(&endpoint, Method::HEAD, target).await {
                Ok(response) => Ok(stated_digest(&response).filter(|_| response.status().is_success())),
                // A mirror that knows no HEAD is not down.
                Err(error) if matches!(error.status(), Some(400 | 405 | 501)) => Ok(None),
                Err(error) => Err(error),
            }
        };
        match self.retry().run(|| self.read(ask)).await {
            Err(error) if !error.is_retryable() => Ok(None),
            outcome => outcome,
        }
    }

    /// Whether a push can count on this manifest being there.
    pub async fn has_manifest(&self, digest: &Digest) -> Result<bool, Error> {
        let target = digest.to_string();
        let ask = || ask_for_manifest(&self.shared.upstream, Method::HEAD, &target);
        match self.retry().run(ask).await {
            Ok(response) if response.status().is_success() => Ok(true),
            Err(error) if error.is_retryable() => Err(error),
            // A redirect, a registry that knows no HEAD, or a refusal whose reason only a GET gives.
            _ => Ok(found(self.manifest_upstream(&target).await)?.is_some()),
        }
    }

    /// The size of a blob, or none if it is absent.
    pub async fn blob_size(&self, digest: &Digest) -> Result<Option<u64>, Error> {
        let ask = |endpoint: Arc<Endpoint>| async move {
            let size = stat(&endpoint, Access::PullBlob, digest).await?;
            size.ok_or_else(|| Error::Protocol {
                host: endpoint.registry.host.clone(),
                what: "a blob of no stated size".into(),
            })
        };
        found(self.retry().run(|| self.read(ask)).await)
    }

    /// Whether a push can skip this blob.
    pub async fn has_blob(&self, digest: &Digest) -> Result<bool, Error> {
        Ok(found(self.retry().run(|| stat(&self.shared.upstream, Access::Push, digest)).await)?.is_some())
    }

    /// Links a blob from the repository `source` of the same registry. False means that it must be uploaded.
    pub async fn mount(&self, digest: &Digest, source: &str) -> Result<bool, Error> {
        match self.retry().run(|| upload::mount(&self.shared.upstream, digest, source)).await {
            Err(error) if !error.is_retryable() => Ok(false),
            outcome => outcome,
        }
    }

    /// Uploads a blob. `progress` hears the position reached, which falls back after a failure.
    pub async fn upload(
        &self,
        digest: &Digest,
        payload: Payload,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<(), Error> {
        upload::upload(&self.shared.upstream, self.retry(), digest, payload.reporting(progress)).await
    }

    /// Stores `document` under `target`, a tag or its digest.
    pub async fn put_manifest(&self, target: &str, document: &Document) -> Result<(), Error> {
        let knows_referrers = self.store_manifest(target, document).await?.header("oci-subject").is_some();
        if let Some(subject) = document.subject().filter(|_| !knows_referrers)
            && let Err(error) = self.list_as_referrer(&subject.digest, document).await
        {
            tracing::warn!("cannot list {} among the referrers of its subject: {error}", document.digest().short());
        }
        Ok(())
    }

    pub(crate) async fn store_manifest(&self, target: &str, document: &Document) -> Result<Response, Error> {
        let request =
            Request::new(Method::PUT).body(&document.descriptor().media_type, document.bytes().to_vec().into());
        let path = format!("manifests/{target}");
        let response =
            self.retry().run(|| self.shared.upstream.send(Access::Push, Target::Path(&path), request.clone())).await?;
        let response = upload::accepted(response)?;
        match stated_digest(&response) {
            Some(digest) if digest.verify(document.bytes()).is_err() => Err(Error::Protocol {
                host: self.host(),
                what: format!("back the digest {digest} for the manifest {}: it has rewritten it", document.digest()),
            }),
            _ => Ok(response),
        }
    }

    pub(crate) fn retry(&self) -> Retry {
        Retry::new(self.policy)
    }

    pub(crate) fn host(&self) -> String {
        self.shared.upstream.registry.host.clone()
    }

    /// One attempt to GET a blob: at the URL to which it last redirected, and else at the registry.
    pub(crate) async fn get_blob(&self, digest: &Digest, request: &Request) -> Result<Response, Error> {
        let urls = &self.shared.signed_urls;
        let remembered = urls.lock().unwrap().get(digest).cloned();
        if let Some((endpoint, url)) = remembered {
            let error = match endpoint.send(Access::PullBlob, Target::Given(&url), request.clone()).await {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
            urls.lock().unwrap().retain(|_, (_, known)| *known != url);
            if error.retry_after().is_some() {
                return Err(error);
            }
            tracing::info!("{error}; asking the registry again for blob {}", digest.short());
        }
        let fetch = |endpoint: Arc<Endpoint>| async move {
            let response =
                endpoint.send(Access::PullBlob, Target::Path(&format!("blobs/{digest}")), request.clone()).await;
            let response = response.map_err(endpoint.name_missing(format!("blob {digest}")))?;
            if !endpoint.registry.is_home(response.url()) {
                urls.lock().unwrap().insert(digest.clone(), (endpoint, response.url().clone()));
            }
            Ok(response)
        };
        self.read(fetch).await
    }

    /// One attempt at each mirror, then one at the registry.
    pub(crate) async fn read<T, F>(&self, attempt: impl Fn(Arc<Endpoint>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (mut skipped, mut failure) = (Vec::new(), None);
        for mirror in &self.shared.mirrors {
            if mirror.registry.has_failed_lately(&mirror.name) {
                skipped.push(mirror);
                continue;
            }
            match attempt(mirror.clone()).await {
                Ok(value) => return Ok(value),
                Err(error) if error.is_not_found() => {}
                Err(error) => {
                    if mirror.registry.note_failure(&mirror.name) {
                        tracing::warn!("passing over a mirror: {error}");
                    }
                    failure = Some(error.to_string());
                }
            }
        }
        let mut outcome = attempt(self.shared.upstream.clone()).await;
        // A firewall may block the registry itself, so mirrors that failed lately are still the last resort.
        for mirror in skipped.into_iter().filter(|_| outcome.is_err()).collect::<Vec<_>>() {
            match attempt(mirror.clone()).await {
                Ok(value) => return Ok(value),
                Err(error) if error.is_not_found() => {}
                Err(error) => failure = Some(error.to_string()),
            }
        }
        // A mirror may have what its registry never had, such as an index that it made.
        if let Err(Error::NotFound { is_certain, mirror_failure, .. }) = &mut outcome {
            *is_certain &= failure.is_none();
            *mirror_failure = failure;
        }
        outcome
    }
}

async fn ask_for_manifest(endpoint: &Endpoint, method: Method, target: &str) -> Result<Response, Error> {
    let request = Request::new(method).header(header::ACCEPT, &media_type::DOCUMENTS.join(", "));
    let response = endpoint.send(Access::Pull, Target::Path(&format!("manifests/{target}")), request).await;
    let what = if target.parse::<Digest>().is_ok() { "manifest" } else { "the tag" };
    response.map_err(endpoint.name_missing(format!("{what} {target}")))
}

async fn get_manifest(endpoint: Arc<Endpoint>, target: &str) -> Result<Document, Error> {
    let mut response = ask_for_manifest(&endpoint, Method::GET, target).await?;
    let bytes = response.bytes("manifest", MAX_MANIFEST_SIZE).await?;
    // The digest of a signed schema 1 manifest is not that of its bytes. Parsing gives the better message.
    let is_schema_1 = response.header("content-type").is_some_and(|kind| kind.contains("manifest.v1+prettyjws"));
    if let Some(digest) = target.parse().ok().or_else(|| stated_digest(&response).filter(|_| !is_schema_1)) {
        digest.verify(&bytes).map_err(|error| Error::Damaged { host: response.host(), cause: error.to_string() })?;
    }
    Ok(Document::parse(&bytes)?)
}

fn stated_digest(response: &Response) -> Option<Digest> {
    response.header("docker-content-digest")?.parse().ok()
}

pub(crate) fn found<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    match outcome {
        Err(error) if error.is_not_found() => Ok(None),
        outcome => outcome.map(Some),
    }
}
