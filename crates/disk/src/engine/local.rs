//! Reading a blob's chunks without the network.

use std::io;

use bytes::Bytes;

use super::part::Part;
use crate::chunk::{self, Chunk};

impl Part {
    /// Whether the chunk seems to be here. If [`Self::read_held`] then finds it damaged, it no longer does.
    pub fn holds(&self, chunk: &Chunk) -> bool {
        let (held, key) = (&self.shared.held, chunk.key());
        held.cache.holds(&key) || held.recall(chunk).is_some() || self.copy.holds(chunk) || held.lender(&key).is_some()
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
        let (blob, start) = self.shared.held.lender(&chunk.key())?;
        let range = start..start + (chunk.stored.end - chunk.stored.start);
        let found = checked(chunk::read_range(&blob, &range).map(Bytes::from));
        if found.is_none() {
            self.shared.held.forget_lender(&chunk.key());
        }
        found
    }
}
