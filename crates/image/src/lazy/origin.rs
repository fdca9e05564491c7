//! A blob in a registry, as a source of chunks.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use async_trait::async_trait;
use disk::{Body, Origin};
use futures::{StreamExt, stream};
use oci::{Digest, Reference};
use remote::{Download, Ranged, Repository};

use crate::Images;

#[derive(Default)]
struct State {
    /// The repository to ask. A failure passes the turn to the next.
    turn: usize,
    /// When the registry has asked for a pause: its end, and the answer to give until then.
    pause: Option<(Instant, remote::Error)>,
}

struct RegistryBlob {
    repositories: Vec<Repository>,
    digest: Digest,
    state: Mutex<State>,
}

impl Images {
    pub(super) fn registry_blob(&self, repositories: &[Reference], digest: &Digest) -> Arc<dyn Origin> {
        // The disk retries, since it knows how long a read may wait.
        let repositories = repositories.iter().map(|name| self.client().repository(name).with_attempts(1)).collect();
        Arc::new(RegistryBlob { repositories, digest: digest.clone(), state: Mutex::default() })
    }
}

#[async_trait]
impl Origin for RegistryBlob {
    async fn open(&self, range: Range<u64>) -> io::Result<Body> {
        if self.repositories.is_empty() {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the image has no registry to fetch from"));
        }
        let turn = match &*self.state.lock().unwrap() {
            State { pause: Some((end, error)), .. } if Instant::now() < *end => return Err(to_io(error.clone())),
            state => state.turn,
        };
        let body = |download| {
            let next = |mut download: Download| async move {
                Ok(download.chunk().await.map_err(to_io)?.map(|bytes| (bytes, download)))
            };
            stream::try_unfold(download, next).boxed()
        };
        match self.repositories[turn].range(&self.digest, range.start, range.end - range.start).await {
            Ok(Ranged::Part(download)) => Ok(Body::Range(body(download))),
            Ok(Ranged::Ignored(download)) => Ok(Body::Whole(body(download))),
            Err(error) => {
                let pause =
                    error.retry_after().and_then(|wait| Some((Instant::now().checked_add(wait)?, error.clone())));
                *self.state.lock().unwrap() = State { turn: (turn + 1) % self.repositories.len(), pause };
                Err(to_io(error))
            }
        }
    }
}

fn to_io(error: remote::Error) -> io::Error {
    io::Error::new(if error.is_not_found() { io::ErrorKind::NotFound } else { io::ErrorKind::Other }, error)
}
