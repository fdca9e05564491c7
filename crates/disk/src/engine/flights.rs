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

/// A read overtakes a boot set that has more than this to receive first. Nearer than that, waiting is about as
/// fast, and saves a request.
const NEAR: u64 = 2 << 20;

/// A chunk's plain bytes, or why they did not come.
pub type Outcome = Result<Bytes, Arc<str>>;
pub type Arrival = watch::Receiver<Option<Outcome>>;

/// Who asks for chunks.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    BootSet,
    Guess,
    Read,
    /// A read that has waited too long for a boot set.
    Overtake,
    /// A read that has waited too long for another process.
    Insist,
}

/// How far a chunk has come, which says whether a read should fetch it for itself.
enum Stage {
    /// A guess that waits for its turn. Taking it over costs nothing.
    Guessed,
    InPack {
        bytes_before: u64,
        received: Arc<AtomicU64>,
    },
    /// It comes as soon as it would for another request, which would only fetch it twice.
    Requested,
}

struct Flight {
    arrival: Arrival,
    stage: Stage,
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
    /// Notes that its request goes out. False if a read has taken the chunk over.
    pub fn depart(&self) -> bool {
        let mut flights = self.shared.flights.flights.lock().unwrap();
        let own = flights.get_mut(&self.key).filter(|flight| self.owns(flight));
        own.map(|flight| flight.stage = Stage::Requested).is_some()
    }

    fn owns(&self, flight: &Flight) -> bool {
        flight.arrival.same_channel(&self.sender.subscribe())
    }

    pub fn complete(self, outcome: Outcome) {
        self.received.fetch_add(self.stored_length, Ordering::Relaxed);
        self.sender.send_replace(Some(outcome));
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut flights = self.shared.flights.flights.lock().unwrap();
        if flights.get(&self.key).is_some_and(|flight| self.owns(flight)) {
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
            let is_mine = match (flights.get(&key).map(|flight| &flight.stage), need) {
                (None, _) => claims.take(&key) || need == Need::Insist,
                (Some(Stage::Requested), _) | (_, Need::BootSet | Need::Guess) => false,
                (Some(Stage::InPack { bytes_before, received }), Need::Read) => {
                    *bytes_before > received.load(Ordering::Relaxed) + NEAR
                }
                (Some(Stage::Guessed | Stage::InPack { .. }), _) => true,
            };
            if is_mine {
                let (sender, arrival) = watch::channel(None);
                let stage = match need {
                    Need::BootSet => Stage::InPack { bytes_before, received: received.clone() },
                    Need::Guess => Stage::Guessed,
                    Need::Read | Need::Overtake | Need::Insist => Stage::Requested,
                };
                flights.insert(key, Flight { arrival, stage });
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
