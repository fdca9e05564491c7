//! What running processes need. A lease is a locked file of digests, so it ends when its process does.

use std::collections::HashSet;
use std::fs;
use std::io::Write;
use std::sync::{Arc, Mutex, PoisonError};

use base::{At, Lock};
use oci::{Digest, Manifest};

use crate::{Error, Store};

/// Keeps blobs from prune until its last clone is dropped.
#[derive(Clone, Debug)]
pub struct Lease {
    store: Store,
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    file: Option<Lock>,
    held: HashSet<Digest>,
}

impl Store {
    /// An empty lease, which costs nothing until it holds something.
    pub fn lease(&self) -> Lease {
        Lease { store: self.clone(), state: Arc::default() }
    }

    /// Everything that live leases hold.
    pub fn leased(&self) -> Result<Vec<Digest>, Error> {
        let mut digests = Vec::new();
        for path in base::list(&self.own("leases"))? {
            if Lock::try_existing(&path)?.is_none() {
                let text = base::absent_is_none(fs::read_to_string(&path)).at("read", &path)?.unwrap_or_default();
                // A line that a full disk cut short belongs to a `hold` that failed, so it is passed over.
                digests.extend(text.lines().filter_map(|line| line.parse().ok()));
            }
        }
        Ok(digests)
    }
}

impl Lease {
    /// Holds these blobs, whether or not they are in the store yet. A stored manifest or index holds all it names.
    pub fn hold(&self, digests: impl IntoIterator<Item = Digest>) -> Result<(), Error> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let new: Vec<Digest> = digests.into_iter().filter(|digest| !state.held.contains(digest)).collect();
        if new.is_empty() {
            return Ok(());
        }
        let lines: String = new.iter().map(|digest| format!("\n{digest}\n")).collect();
        let _delay = self.store.delay_prune()?;
        let owned = match &mut state.file {
            Some(owned) => owned,
            absent => absent.insert(Lock::fresh(&self.store.own("leases"), "lease")?),
        };
        owned.file().write_all(lines.as_bytes()).at("write", owned.path())?;
        state.held.extend(new);
        Ok(())
    }

    /// Holds a manifest and its blobs, before any of them need be in the store.
    pub fn hold_image(&self, manifest: &Manifest) -> Result<(), Error> {
        self.hold(manifest.blobs().chain([manifest.digest().clone()]))
    }
}
