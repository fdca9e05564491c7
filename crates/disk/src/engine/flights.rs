//! Chunks on their way, so that any number of readers cause one fetch.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use tokio::sync::watch;

use super::part::{Part, Shared};
use crate::Cache;
use crate::cache::Claims;
use crate::chunk::Key;

/// A read overtakes a prefetch that has more than this to receive first. Nearer than that, waiting is about as
/// fast, and saves a request.
const NEAR: u64 = 2 << 20;

/// A chunk's plain bytes, or why they did not come.
pub type Outcome = Result<Bytes, Arc<str>>;
pub type Arrival = watch::Receiver<Option<Outcome>>;

/// Who asks for chunks.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Prefetch,
    Read,
    /// A read that has waited too long for a prefetch.
    Overtake,
    /// A read that has waited too long for another process.
    Insist,
}

/// A chunk's place in a prefetch.
struct Queued {
    bytes_before: u64,
    received: Arc<AtomicU64>,
}

struct Flight {
    arrival: Arrival,
    queued: Option<Queued>,
}

pub struct Flights {
    flights: Mutex<HashMap<Key, Flight>>,
    claims: Claims,
}

impl Flights {
    pub fn new(cache: &Cache) -> Self {
        Self { flights: Mutex::default(), claims: Claims::open(cache) }
    }
}

/// The duty to fetch one chunk. Dropping it lets others try.
pub struct Ticket {
    pub number: usize,
    key: Key,
    stored_length: u64,
    sender: watch::Sender<Option<Outcome>>,
    received: Arc<AtomicU64>,
    shared: Arc<Shared>,
}

impl Ticket {
    pub fn complete(self, outcome: Outcome) {
        self.received.fetch_add(self.stored_length, Ordering::Relaxed);
        self.sender.send_replace(Some(outcome));
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut flights = self.shared.flights.flights.lock().unwrap();
        if flights.get(&self.key).is_some_and(|flight| flight.arrival.same_channel(&self.sender.subscribe())) {
            flights.remove(&self.key);
            self.shared.flights.claims.release(&self.key);
        }
    }
}

impl Part {
    /// Takes on those of `numbers` that nobody has or is getting.
    pub fn claim(&self, numbers: impl Iterator<Item = usize>, need: Need) -> Vec<Ticket> {
        let Flights { flights, claims } = &self.shared.flights;
        let received = Arc::<AtomicU64>::default();
        let mut tickets = Vec::new();
        let mut bytes_before = 0;
        for number in numbers {
            let chunk = self.index.chunk(number);
            let key = chunk.key();
            if self.holds(&chunk) {
                continue;
            }
            let mut flights = flights.lock().unwrap();
            let is_mine = match flights.get(&key).map(|flight| &flight.queued) {
                None => claims.take(&key) || need == Need::Insist,
                Some(None) => false,
                Some(Some(queued)) => match need {
                    Need::Prefetch => false,
                    Need::Read => queued.bytes_before > queued.received.load(Ordering::Relaxed) + NEAR,
                    Need::Overtake | Need::Insist => true,
                },
            };
            if is_mine {
                let (sender, arrival) = watch::channel(None);
                let queued = (need == Need::Prefetch).then(|| Queued { bytes_before, received: received.clone() });
                flights.insert(key, Flight { arrival, queued });
                let (stored_length, received) = (chunk.stored.end - chunk.stored.start, received.clone());
                tickets.push(Ticket { number, key, stored_length, sender, received, shared: self.shared.clone() });
                bytes_before += stored_length;
            }
        }
        // Whoever had a claim until just now has put the chunk in the cache.
        if !tickets.is_empty() {
            self.refresh();
            tickets.retain(|ticket| !self.holds(&self.index.chunk(ticket.number)));
        }
        tickets
    }

    /// Tells of the chunk's arrival, if this process is fetching it.
    pub fn arrival(&self, number: usize) -> Option<Arrival> {
        let flights = self.shared.flights.flights.lock().unwrap();
        flights.get(&self.index.chunk(number).key()).map(|flight| flight.arrival.clone())
    }
}
