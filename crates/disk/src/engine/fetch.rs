//! Turns tickets into requests, and responses into verified chunks.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;

use super::flights::{Arrival, Need, Ticket};
use super::part::Part;
use crate::ChunkSource;
use crate::source::Response;

/// A connection that is silent for this long is given up for a new one.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

impl Part {
    /// Takes on those of `numbers` that are neither held nor on their way.
    pub fn take_tickets(&self, numbers: impl Iterator<Item = usize>, need: Need) -> Vec<Ticket> {
        let missing = numbers.map(|number| (number, self.index.chunk(number))).filter(|(_, chunk)| !self.holds(chunk));
        let mut tickets = self.shared.flights.tickets(missing, need);
        // Another process may have cached a chunk between our look for it and our lock on it.
        if !tickets.is_empty() {
            self.refresh();
            tickets.retain(|ticket| !self.holds(&self.index.chunk(ticket.number)));
        }
        tickets
    }

    pub fn arrival(&self, number: usize) -> Option<Arrival> {
        self.shared.flights.arrival(&self.index.chunk(number).key())
    }

    /// Fetches chunks that a read needs and chunks that it may need, with one request for each run of neighbours.
    pub fn launch(self: &Arc<Self>, needed: Vec<Ticket>, guessed: Vec<Ticket>) {
        let needed = needed.into_iter().map(|ticket| (ticket, true));
        let mut tickets: Vec<_> = needed.chain(guessed.into_iter().map(|ticket| (ticket, false))).collect();
        tickets.sort_by_key(|(ticket, _)| ticket.number);
        let mut runs: Vec<(Vec<Ticket>, bool)> = Vec::new();
        for (ticket, is_needed) in tickets {
            match runs.last_mut() {
                // Guesses may follow a needed chunk, but must not delay it.
                Some((run, run_is_needed))
                    if run[0].number + run.len() == ticket.number && (*run_is_needed || !is_needed) =>
                {
                    run.push(ticket);
                }
                _ => runs.push((vec![ticket], is_needed)),
            }
        }
        runs.sort_by_key(|&(_, is_needed)| !is_needed);
        for (run, is_needed) in runs {
            let slots = if is_needed { &self.shared.demand_slots } else { &self.shared.readahead_slots };
            let (part, slot) = (self.clone(), slots.clone().acquire_owned());
            self.shared.spawn(async move {
                let _slot = slot.await;
                let mut rest: Vec<_> = run.into_iter().filter(Ticket::depart).collect();
                let mut runs = Vec::new();
                while let Some(gap) = rest.windows(2).rposition(|pair| pair[0].number + 1 != pair[1].number) {
                    runs.push(rest.split_off(gap + 1));
                }
                runs.extend((!rest.is_empty()).then_some(rest));
                join_all(runs.into_iter().map(|run| part.fetch_run(run))).await;
            });
        }
    }

    async fn fetch_run(&self, run: Vec<Ticket>) {
        let stored = |ticket: &Ticket| self.index.chunk(ticket.number).stored;
        let range = stored(&run[0]).start..stored(&run[run.len() - 1]).end;
        let mut tickets = run.into_iter().map(|ticket| (stored(&ticket), ticket)).peekable();
        let transfer = async {
            let Some(mut response) = self.open_range(range).await? else { return Ok(()) };
            while let Some((range, _)) = tickets.peek() {
                let stored = response.take(range).await?;
                self.deliver(tickets.next().expect("it was peeked at").1, stored);
            }
            response.finish().await;
            Ok(())
        };
        if let Err(error) = transfer.await {
            let cause = self.shared.note_failure(&error);
            tickets.for_each(|(_, ticket)| ticket.complete(Err(cause.clone())));
        }
    }

    /// Verifies a chunk, keeps it, and wakes those who wait for it.
    pub fn deliver(&self, ticket: Ticket, stored: Bytes) {
        let chunk = self.index.chunk(ticket.number);
        match self.check(ticket.number, stored).and_then(|stored| chunk.decode(stored)) {
            Ok(plain) => {
                self.shared.note_success();
                if !self.is_refuted() {
                    self.shared.held.keep(chunk.key(), &plain);
                }
                ticket.complete(Ok(plain));
            }
            Err(error) => ticket.complete(Err(self.shared.note_failure(&error))),
        }
    }

    /// Asks the source for `range`. `None` if it ignores ranges, so that the blob must be downloaded whole.
    pub async fn open_range(&self, range: Range<u64>) -> io::Result<Option<Response>> {
        if self.honours_ranges.get().is_none() {
            // Until that is known requests go one at a time, because each might bring the whole blob.
            let mut first = self.first_response.lock().await;
            if self.honours_ranges.get().is_none() {
                let response = self.request(&*self.source, range).await?;
                if *self.honours_ranges.get_or_init(|| !response.is_whole) {
                    return Ok(Some(response));
                }
                tracing::warn!("the server ignores Range, so blob {} is downloaded whole, once", self.name);
                *first = Some(response);
                return Ok(None);
            }
        }
        if self.ignores_ranges() { Ok(None) } else { self.request(&*self.source, range).await.map(Some) }
    }

    pub async fn request(&self, source: &dyn ChunkSource, range: Range<u64>) -> io::Result<Response> {
        Response::open(source, range, IDLE_TIMEOUT.min(self.shared.read_timeout / 2), &self.shared.counters).await
    }
}
