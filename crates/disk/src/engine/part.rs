//! The state of one blob of a disk, and what all of them share.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use oci::Digest;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};

use super::copy::LocalCopy;
use super::flights::Flights;
use super::held::Held;
use super::{Blob, Options};
use crate::chunk::{self, Hash, Key};
use crate::error::describe;
use crate::origin::Response;
use crate::stats::Counters;
use crate::{BootSet, Cache, Index, Origin};

/// Requests that reads may have open at once.
const DEMAND_REQUESTS: usize = 16;
/// Guesses have their own few, so that a read never queues behind one.
const READAHEAD_REQUESTS: usize = 4;

pub struct Shared {
    pub cache: Cache,
    pub held: Held,
    pub flights: Flights,
    pub counters: Arc<Counters>,
    pub read_timeout: Duration,
    pub demand_slots: Arc<Semaphore>,
    pub readahead_slots: Arc<Semaphore>,
    /// When a read last waited for the network.
    pub last_stall: Mutex<Instant>,
    pub runtime: Handle,
    closed: watch::Receiver<()>,
    in_outage: AtomicBool,
}

impl Shared {
    pub fn new(options: Options, keys: impl Iterator<Item = Key>, closed: watch::Receiver<()>) -> Self {
        let counters = Arc::<Counters>::default();
        Self {
            held: Held::new(&options.cache, keys, counters.clone()),
            flights: Flights::new(&options.cache),
            cache: options.cache,
            counters,
            read_timeout: options.read_timeout,
            demand_slots: Arc::new(Semaphore::new(DEMAND_REQUESTS)),
            readahead_slots: Arc::new(Semaphore::new(READAHEAD_REQUESTS)),
            last_stall: Mutex::new(Instant::now()),
            runtime: Handle::current(),
            closed,
            in_outage: AtomicBool::new(false),
        }
    }

    /// Runs `task` until the disk is dropped.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut closed = self.closed.clone();
        self.runtime.spawn(async move {
            tokio::select! {
                _ = closed.changed() => {}
                () = task => {}
            }
        });
    }

    /// Counts every failed request, and logs the first of an outage. Returns the cause.
    pub fn note_failure(&self, error: &io::Error) -> Arc<str> {
        let cause = describe(error);
        self.counters.failed_requests.add(1);
        if !self.in_outage.swap(true, Ordering::Relaxed) {
            tracing::warn!("a fetch failed, and reads wait and retry for {:?}: {cause}", self.read_timeout);
        }
        cause.into()
    }

    pub fn note_success(&self) {
        if self.in_outage.swap(false, Ordering::Relaxed) {
            tracing::info!("fetches succeed again");
        }
    }
}

pub struct Part {
    pub name: Digest,
    pub index: Arc<Index>,
    pub origin: Arc<dyn Origin>,
    pub boot_set: Option<(BootSet, Arc<dyn Origin>)>,
    pub copy: LocalCopy,
    pub shared: Arc<Shared>,
    /// Whether the origin honours ranges, once its first answer has shown that.
    pub honours_ranges: OnceLock<bool>,
    /// Held for the first request. It then keeps a whole blob that nobody asked for, until the download starts.
    pub first_response: tokio::sync::Mutex<Option<Response>>,
    pub download: Mutex<Download>,
    /// For each chunk, its place in the order of first reads, from 1; 0 if it has not been read.
    first_read: Vec<AtomicU32>,
    chunks_read: AtomicU32,
    in_boot_set: Vec<bool>,
    /// For an unverified blob, the hash of each chunk as it was first seen.
    seen: Mutex<HashMap<usize, Hash>>,
    is_refuted: AtomicBool,
}

/// The download of a whole blob from an origin that ignores ranges.
#[derive(Default)]
pub struct Download {
    pub is_running: bool,
    pub failure: Option<Arc<str>>,
}

impl Part {
    pub fn new(blob: Blob, shared: &Arc<Shared>) -> Arc<Self> {
        let mut in_boot_set = vec![false; blob.index.len()];
        for &number in blob.boot_set.iter().flat_map(|(set, _)| &set.chunks) {
            in_boot_set[number] = true;
        }
        // Another image may have written it, so it is of use only where each chunk can be checked.
        if blob.index.is_verified()
            && blob.local.is_none()
            && let Ok(old_copy) = File::open(shared.cache.old_copy_path(&blob.name))
        {
            shared.held.lend(&blob.index, old_copy);
        }
        Arc::new(Self {
            copy: LocalCopy::new(shared.cache.copy_path(&blob.name, &blob.index), blob.local),
            first_read: (0..blob.index.len()).map(|_| AtomicU32::new(0)).collect(),
            name: blob.name,
            index: blob.index,
            origin: blob.origin,
            boot_set: blob.boot_set,
            shared: shared.clone(),
            honours_ranges: OnceLock::new(),
            first_response: tokio::sync::Mutex::default(),
            download: Mutex::default(),
            chunks_read: AtomicU32::new(0),
            in_boot_set,
            seen: Mutex::default(),
            is_refuted: AtomicBool::new(false),
        })
    }

    /// Notes a read of a chunk, and says whether it is news to the readahead.
    pub fn note_read(&self, number: usize) -> bool {
        let order = &self.first_read[number];
        let is_first = order.load(Ordering::Relaxed) == 0;
        if is_first {
            order.store(self.chunks_read.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Relaxed);
        }
        is_first && !self.in_boot_set[number]
    }

    /// Reads that the boot set foresaw say nothing of what else is needed.
    pub fn was_read_unforeseen(&self, number: usize) -> bool {
        self.first_read[number].load(Ordering::Relaxed) != 0 && !self.in_boot_set[number]
    }

    pub fn reads_in_order(&self) -> BootSet {
        let orders = self.first_read.iter().map(|order| order.load(Ordering::Relaxed));
        let mut reads: Vec<_> = orders.zip(0..).filter(|&(order, _)| order != 0).collect();
        reads.sort_unstable();
        BootSet { chunks: reads.into_iter().map(|(_, number)| number).collect() }
    }

    pub fn ignores_ranges(&self) -> bool {
        self.honours_ranges.get() == Some(&false)
    }

    /// Checks a chunk's stored bytes against the index. An unverified chunk must be what it was the first time, so
    /// that the digest of the filled blob covers all that was ever read.
    pub fn check(&self, number: usize, stored: Bytes) -> io::Result<Bytes> {
        let actual = chunk::hash(&stored);
        let expected = match self.index.is_verified() {
            true => self.index.chunk(number).hash,
            false => *self.seen.lock().unwrap().entry(number).or_insert(actual),
        };
        if actual == expected {
            return Ok(stored);
        }
        self.shared.counters.damaged_chunks.add(1);
        if !self.index.is_verified() {
            self.refute();
        }
        Err(io::Error::other(format!("chunk {number} of {} does not match its hash", self.name)))
    }

    /// An unverified blob has proved wrong: nothing of it is served or kept.
    pub fn refute(&self) {
        self.is_refuted.store(true, Ordering::Relaxed);
        self.shared.held.cache.refresh();
        self.index.chunks().for_each(|chunk| self.shared.held.cache.forget(&chunk.key()));
        self.copy.discard();
    }

    pub fn is_refuted(&self) -> bool {
        self.is_refuted.load(Ordering::Relaxed)
    }
}
