use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use oci::Reference;

use crate::address::canonical_host;
use crate::endpoint::{Endpoint, Registry};
use crate::{Options, Repository};

/// Shares connections and tokens among its clones.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    options: Arc<Options>,
    registries: Mutex<HashMap<String, Arc<Registry>>>,
}

impl Client {
    /// Reads no file and opens no connection until one is needed.
    pub fn new(options: Options) -> Self {
        Self(Arc::new(Shared { options: Arc::new(options), registries: Mutex::default() }))
    }

    /// The repository that `reference` is in.
    pub fn repository(&self, reference: &Reference) -> Repository {
        let mirrors = self.options().registry(&reference.registry).mirrors;
        let mirrors = mirrors.iter().map(|mirror| self.mirror(mirror, &reference.repository)).collect();
        let upstream = Endpoint::new(self.registry(&reference.registry, false), reference.repository.clone());
        Repository::new(self.options().retry, upstream, mirrors)
    }

    fn options(&self) -> &Options {
        &self.0.options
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
        Endpoint::new(self.registry(&canonical_host(host), scheme == "http"), name)
    }

    fn registry(&self, host: &str, plain_http: bool) -> Arc<Registry> {
        let Shared { options, registries } = &*self.0;
        let create = || Arc::new(Registry::new(host, plain_http, options.clone()));
        registries.lock().unwrap().entry(format!("{host} {plain_http}")).or_insert_with(create).clone()
    }
}
