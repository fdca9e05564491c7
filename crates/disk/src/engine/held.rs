//! Chunks that need no network: in the cache, in memory, or in blobs on local disk.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::part::Part;
use crate::cache::View;
use crate::chunk::{self, Chunk, Key};
use crate::stats::Counters;
use crate::{Cache, Index};

/// Holds what the cache does not, for long enough that readahead still pays.
const MEMORY_BYTES: usize = 16 << 20;

#[derive(Default)]
struct Memory {
    chunks: HashMap<Key, Bytes>,
    order: VecDeque<Key>,
    size: usize,
}

pub struct Held {
    pub cache: View,
    memory: Mutex<Memory>,
    /// Where other blobs have this disk's chunks, by the prefix of their keys.
    lent: Mutex<HashMap<u64, (Arc<File>, u64)>>,
    is_bypassing: AtomicBool,
    counters: Arc<Counters>,
}

impl Held {
    pub fn new(cache: &Cache, keys: impl Iterator<Item = Key>, counters: Arc<Counters>) -> Self {
        let cache = View::new(cache, keys, counters.clone());
        Self { cache, memory: Mutex::default(), lent: Mutex::default(), is_bypassing: false.into(), counters }
    }

    pub fn lend(&self, index: &Index, blob: File) {
        let length = blob.metadata().map_or(0, |file| file.len());
        let blob = Arc::new(blob);
        let wanted = index.chunks().filter(|chunk| chunk.stored.end <= length && self.cache.wants(&chunk.key()));
        self.lent
            .lock()
            .unwrap()
            .extend(wanted.map(|chunk| (chunk.key().prefix(), (blob.clone(), chunk.stored.start))));
    }

    /// Keeps a verified chunk: in the cache, or else in memory.
    pub fn keep(&self, key: Key, plain: &Bytes) {
        let outcome = self.cache.insert(&key, plain);
        let was_bypassing = self.is_bypassing.swap(outcome.is_err(), Ordering::Relaxed);
        if let Err(error) = outcome {
            if !was_bypassing {
                tracing::warn!("cannot write to the chunk cache, so reads bypass it: {error}");
            }
            self.counters.uncached_chunks.add(1);
            self.remember(key, plain.clone());
        }
    }

    fn remember(&self, key: Key, plain: Bytes) {
        let memory = &mut *self.memory.lock().unwrap();
        if memory.chunks.contains_key(&key) {
            return;
        }
        memory.size += plain.len();
        memory.chunks.insert(key, plain);
        memory.order.push_back(key);
        while memory.size > MEMORY_BYTES
            && let Some(oldest) = memory.order.pop_front()
        {
            memory.size -= memory.chunks.remove(&oldest).map_or(0, |plain| plain.len());
        }
    }

    fn recall(&self, chunk: &Chunk) -> Option<Bytes> {
        let plain = self.memory.lock().unwrap().chunks.get(&chunk.key()).cloned();
        plain.filter(|plain| plain.len() == chunk::length(&chunk.plain))
    }

    fn plain(&self, chunk: &Chunk) -> Option<Bytes> {
        self.recall(chunk).or_else(|| {
            let mut plain = self.cache.holds(&chunk.key()).then(|| vec![0; chunk::length(&chunk.plain)])?;
            self.cache.read(chunk, 0, &mut plain).then(|| plain.into())
        })
    }
}

impl Part {
    /// Whether [`Self::read_held`] is worth a try. One that fails makes this false.
    pub fn holds(&self, chunk: &Chunk) -> bool {
        let (held, key) = (&self.shared.held, chunk.key());
        held.cache.holds(&key)
            || held.recall(chunk).is_some()
            || self.copy.holds(chunk)
            || held.lent.lock().unwrap().contains_key(&key.prefix())
    }

    /// Learns what other processes have fetched.
    pub fn refresh(&self) {
        self.shared.held.cache.refresh();
        self.copy.refresh();
    }

    /// Fills `out` with verified bytes from byte `from` of a chunk. After `false`, `out` holds rubbish.
    pub fn read_held(&self, number: usize, from: usize, out: &mut [u8]) -> bool {
        let (held, chunk) = (&self.shared.held, self.index.chunk(number));
        let plain = if !self.index.is_verified() {
            self.stored_held(number)
        } else if held.cache.read(&chunk, from, out) {
            return true;
        } else {
            held.recall(&chunk).or_else(|| {
                let plain = self.use_local_blob(number, |stored| chunk.decode(stored))?;
                held.remember(chunk.key(), plain.clone());
                Some(plain)
            })
        };
        plain.map(|plain| out.copy_from_slice(&plain[from..][..out.len()])).is_some()
    }

    /// The chunk's verified bytes as stored.
    pub fn stored_held(&self, number: usize) -> Option<Bytes> {
        let chunk = self.index.chunk(number);
        let stored = self.use_local_blob(number, Ok).or_else(|| {
            let stored = chunk.encode(self.shared.held.plain(&chunk)?).ok()?;
            match self.index.is_verified() {
                // Another compressor gives other bytes, and that is no damage.
                true => (chunk::hash(&stored) == chunk.hash).then_some(stored),
                false => self.check(number, stored).ok(),
            }
        });
        stored.filter(|stored| stored.len() == chunk::length(&chunk.stored) && !self.is_refuted())
    }

    fn use_local_blob(&self, number: usize, then: impl Fn(Bytes) -> io::Result<Bytes>) -> Option<Bytes> {
        let chunk = self.index.chunk(number);
        let checked = |stored: io::Result<Bytes>| {
            let outcome = stored.and_then(|stored| self.check(number, stored)).and_then(&then);
            outcome.inspect_err(|error| tracing::warn!("a blob on local disk is damaged: {error}")).ok()
        };
        if self.copy.holds(&chunk) {
            match checked(self.copy.read(&chunk)) {
                None => self.copy.note_damaged(&chunk),
                found => return found,
            }
        }
        let (lent, prefix) = (&self.shared.held.lent, chunk.key().prefix());
        let (blob, start) = lent.lock().unwrap().get(&prefix).cloned()?;
        let range = start..start + (chunk.stored.end - chunk.stored.start);
        let found = checked(chunk::read_range(&blob, &range).map(Bytes::from));
        if found.is_none() {
            lent.lock().unwrap().remove(&prefix);
        }
        found
    }
}
