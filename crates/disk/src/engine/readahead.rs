//! Guesses which chunks will be read, from those that have been.
//!
//! Programs are paged in at scattered places, so a miss is guessed around in both directions, and further where reads
//! have been dense. The constants come from replaying the reads of interpreters, compilers and boots.

use std::ops::Range;

use crate::Index;
use crate::chunk::Encoding;

/// Stored bytes fetched before and after a miss. A program is read all over, so the margin is wide inside a large
/// file, and narrow where chunks do not tell where files end.
const MARGINS_IN_FILE: [u64; 2] = [512 << 10, 1 << 20];
const MARGINS_BETWEEN_FILES: [u64; 2] = [96 << 10, 256 << 10];
const BLIND_MARGINS: [u64; 2] = [128 << 10; 2];
/// A window around a miss is fetched whole once one in this many of its chunks has been read.
const DENSITY: usize = 4;
/// In chunks: on either side of a miss, and ahead of a sequential reader.
const MAX_REACH: usize = 128;
const MAX_LEAD: usize = 64;

/// The chunks to fetch along with those of `read`.
pub fn after_miss(index: &Index, read: &Range<usize>, was_read: impl Fn(usize) -> bool) -> Range<usize> {
    let before = || (0..read.start).rev().take(MAX_REACH);
    let after = || (read.end..index.disk_len()).take(MAX_REACH);
    let is_dense = |reach: &usize| {
        let count = before().take(*reach).chain(after().take(*reach)).filter(|&number| was_read(number)).count();
        count * DENSITY >= 2 * reach
    };
    let reach = (1..=MAX_REACH.ilog2()).map(|power| 1 << power).rfind(is_dense).unwrap_or(0);
    let is_inner = |&number: &usize| index.is_inside_file(number);
    let [back, forward] = match index.chunk(read.start).encoding {
        Encoding::Zstd | Encoding::Named if is_inner(&read.start) => MARGINS_IN_FILE,
        Encoding::Zstd | Encoding::Named => MARGINS_BETWEEN_FILES,
        Encoding::Raw | Encoding::Unverified => BLIND_MARGINS,
    };
    let reach_of = |side: &mut dyn Iterator<Item = usize>, margin| {
        let mut bytes = 0;
        let within_margin = |&number: &usize| {
            bytes += index.cost(number);
            bytes <= margin
        };
        side.take_while(within_margin).count().max(reach)
    };
    let (mut back, mut forward) =
        (before().take(reach_of(&mut before(), back)).count(), after().take(reach_of(&mut after(), forward)).count());

    // What lies beside a large file is seldom read with it.
    if is_inner(&read.start) {
        back = back.min(before().take_while(is_inner).count());
        forward = forward.min((read.end - 1..index.disk_len()).take(forward).take_while(is_inner).count());
    }
    read.start - back..read.end + forward
}

/// The chunks that a sequential reader will want next: half as many as it has behind it.
pub fn after_hit(index: &Index, read: &Range<usize>, was_read: impl Fn(usize) -> bool) -> Range<usize> {
    let run = (0..read.start).rev().take(2 * MAX_LEAD).take_while(|&number| was_read(number)).count();
    read.end..index.disk_len().min(read.end + run / 2)
}
