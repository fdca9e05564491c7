//! Guesses which chunks will be read, from those that have been.
//!
//! Programs are paged in at scattered places, so a miss is guessed around in both directions, and further where reads
//! have been dense. The constants come from replaying the reads of interpreters, compilers and boots.

use std::ops::Range;

use crate::Index;
use crate::chunk::{self, CHUNK_SIZE};

/// Stored bytes fetched on either side of any miss. Both together cost less than a round trip on most links.
const MARGIN: u64 = 176 << 10;
/// A window around a miss is fetched whole once one in this many of its chunks has been read.
const DENSITY: usize = 4;
/// In chunks, on either side of a miss or ahead of a sequential reader.
const MAX_REACH: usize = 64;

/// The chunks to fetch along with those of `read`.
pub fn after_miss(index: &Index, read: &Range<usize>, was_read: impl Fn(usize) -> bool) -> Range<usize> {
    let before = || (0..read.start).rev().take(MAX_REACH);
    let after = || (read.end..index.len()).take(MAX_REACH);
    let is_dense = |reach: &usize| {
        let count = before().take(*reach).chain(after().take(*reach)).filter(|&number| was_read(number)).count();
        count * DENSITY >= 2 * reach
    };
    let reach = (1..=MAX_REACH.ilog2()).map(|power| 1 << power).rfind(is_dense).unwrap_or(0);
    let reach_of = |side: &mut dyn Iterator<Item = usize>| {
        let mut bytes = 0;
        let within_margin = |&number: &usize| {
            bytes += chunk::length(&index.chunk(number).stored) as u64;
            bytes <= MARGIN
        };
        side.take_while(within_margin).count().max(reach)
    };
    let (mut back, mut forward) =
        (before().take(reach_of(&mut before())).count(), after().take(reach_of(&mut after())).count());

    // Only a file's last chunk is short. What lies beside a large file is seldom read with it.
    let is_inner = |&number: &usize| chunk::length(&index.chunk(number).plain) as u64 == CHUNK_SIZE;
    if is_inner(&read.start) {
        back = back.min(before().take_while(is_inner).count());
        forward = forward.min((read.end - 1..index.len()).take(forward).take_while(is_inner).count());
    }
    read.start - back..read.end + forward
}

/// The chunks that a sequential reader will want next: half as many as it has behind it.
pub fn after_hit(index: &Index, read: &Range<usize>, was_read: impl Fn(usize) -> bool) -> Range<usize> {
    let run = (0..read.start).rev().take(2 * MAX_REACH).take_while(|&number| was_read(number)).count();
    read.end..index.len().min(read.end + run / 2)
}
