use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use oci::Reference;

use crate::endpoint::{Endpoint, Server};
use crate::origin::canonical_host;
use crate::{Options, Repository};

/// Shares connections, tokens and counters among its clones.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    options: Arc<Options>,
    tally: Arc<Tally>,
    servers: Mutex<HashMap<String, Arc<Server>>>,
}

/// What a client has done so far. Bytes are those of bodies; requests include redirects and tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub requests: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub retries: u64,
}

#[derive(Default)]
pub(crate) struct Tally {
    pub requests: AtomicU64,
    pub bytes_received: AtomicU64,
    pub bytes_sent: AtomicU64,
    pub retries: AtomicU64,
}

impl Client {
    /// Reads no file and opens no connection until one is needed.
    pub fn new(options: Options) -> Self {
        Self(Arc::new(Shared { options: Arc::new(options), tally: Arc::default(), servers: Mutex::default() }))
    }

    /// The repository that `reference` is in.
    pub fn repository(&self, reference: &Reference) -> Repository {
        let mirrors = self.options().registry(&reference.registry).mirrors;
        let mirrors = mirrors.iter().map(|mirror| self.mirror(mirror, &reference.repository)).collect();
        let origin = Endpoint::new(self.server(&reference.registry, false), reference.repository.clone());
        Repository::new(self.clone(), origin, mirrors)
    }

    pub fn counters(&self) -> Counters {
        let tally = self.tally();
        Counters {
            requests: tally.requests.load(Relaxed),
            bytes_received: tally.bytes_received.load(Relaxed),
            bytes_sent: tally.bytes_sent.load(Relaxed),
            retries: tally.retries.load(Relaxed),
        }
    }

    pub(crate) fn options(&self) -> &Options {
        &self.0.options
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.0.tally
    }

    fn mirror(&self, mirror: &str, repository: &str) -> Endpoint {
        let (scheme, rest) = mirror.split_once("://").unwrap_or(("https", mirror));
        let rest = rest.trim_end_matches('/');
        let (host, name) = match rest.split_once('/') {
            Some((host, prefix)) => (host, format!("{prefix}/{repository}")),
            None => (rest, repository.to_owned()),
        };
        // Credentials belong in an auth file. Here they would show in every message about the mirror.
        let host = host.rsplit_once('@').map_or(host, |(_, host)| host);
        Endpoint::new(self.server(&canonical_host(host), scheme == "http"), name)
    }

    fn server(&self, host: &str, plain_http: bool) -> Arc<Server> {
        let Shared { options, tally, servers } = &*self.0;
        let create = || Arc::new(Server::new(host, plain_http, options.clone(), tally.clone()));
        servers.lock().unwrap().entry(format!("{host} {plain_http}")).or_insert_with(create).clone()
    }
}
