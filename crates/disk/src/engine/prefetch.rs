//! Writes a boot set's pack, and fetches one.

use std::collections::{HashMap, VecDeque};
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use super::backoff::AFTER_FAILURE;
use super::flights::{Need, Ticket};
use super::part::Part;
use crate::{BootSet, ChunkSource, Error};

/// Held chunks in a pack are skipped with a new request only where that saves this much, and only so often.
const WORTH_A_REQUEST: u64 = 256 << 10;
const MAX_REQUESTS: usize = 6;
/// After that, reads fetch for themselves.
const ATTEMPTS: u32 = 3;

impl Part {
    pub async fn write_pack(self: &Arc<Self>, set: &BootSet, out: &mut (impl Write + Send)) -> Result<(), Error> {
        for &number in &set.chunks {
            // Fetched by a read, since that retries and also fetches the chunks that follow.
            if !self.holds(&self.index.chunk(number)) {
                self.read(self.index.chunk(number).plain.start, &mut [0]).await?;
            }
            let stored = self.clone().gather(number..number + 1).await?;
            out.write_all(&stored.ok_or_else(|| io::Error::other("the server ignores Range"))?[0])?;
        }
        Ok(())
    }

    pub fn prefetch_boot_set(self: &Arc<Self>) {
        let Some((set, pack)) = self.boot_set.clone() else { return };
        // Taken before this returns, so that no read fetches these chunks by itself first.
        let mut tickets = self.take_tickets(set.chunks.iter().copied(), Need::BootSet);
        let part = self.clone();
        self.shared.spawn(async move {
            let mut backoff = AFTER_FAILURE.with_attempts(ATTEMPTS).start();
            loop {
                let Err(error) = part.fetch_pack(&set, &*pack, tickets).await else { return };
                if error.kind() == io::ErrorKind::NotFound {
                    return tracing::warn!("the boot set of {} is gone, so reads fetch for themselves", part.name);
                }
                part.shared.note_failure(&error);
                let Some(delay) = backoff.next_delay(None) else { return };
                tokio::time::sleep(delay).await;
                tickets = part.take_tickets(set.chunks.iter().copied(), Need::BootSet);
            }
        });
    }

    async fn fetch_pack(&self, set: &BootSet, pack: &dyn ChunkSource, tickets: Vec<Ticket>) -> io::Result<()> {
        let mut end = 0;
        let place = |&number: &usize| {
            let (start, stored) = (end, self.index.chunk(number).stored);
            end += stored.end - stored.start;
            (number, start..end)
        };
        let places: HashMap<_, _> = set.chunks.iter().map(place).collect();
        let wanted: Vec<_> = tickets.iter().map(|ticket| places[&ticket.number].clone()).collect();
        let requests = merge(&wanted);
        let mut queue: VecDeque<_> = wanted.into_iter().zip(tickets).collect();
        for request in requests {
            if queue.is_empty() {
                break;
            }
            let mut response = self.request(pack, request.clone()).await?;
            let end = if response.is_whole { u64::MAX } else { request.end };
            while let Some((range, ticket)) = queue.pop_front_if(|(range, _)| range.end <= end) {
                self.deliver(ticket, response.take(&range).await?);
            }
            response.finish().await;
        }
        Ok(())
    }
}

/// A few ranges that cover `wanted`, and leave out the largest gaps in it.
fn merge(wanted: &[Range<u64>]) -> Vec<Range<u64>> {
    let (Some(first), Some(last)) = (wanted.first(), wanted.last()) else { return Vec::new() };
    let gaps = wanted.windows(2).map(|pair| pair[0].end..pair[1].start);
    let mut gaps: Vec<_> = gaps.filter(|gap| gap.end - gap.start >= WORTH_A_REQUEST).collect();
    gaps.sort_by_key(|gap| std::cmp::Reverse(gap.end - gap.start));
    gaps.truncate(MAX_REQUESTS - 1);
    gaps.sort_by_key(|gap| gap.start);
    let starts = [first.start].into_iter().chain(gaps.iter().map(|gap| gap.end));
    starts.zip(gaps.iter().map(|gap| gap.start).chain([last.end])).map(|(start, end)| start..end).collect()
}
