//! Guesses which chunks will be read, from those that have been.

use std::ops::Range;

/// The longest guess, in chunks.
const MAX_WINDOW: usize = 128;

/// The chunks to fetch along with those of `read`, out of `count`.
pub fn after_miss(read: &Range<usize>, count: usize, was_read: impl Fn(usize) -> bool) -> Range<usize> {
    read.start..after_hit(read, count, was_read).end.max(count.min(read.end + 2))
}

/// The chunks that a sequential reader will want next.
pub fn after_hit(read: &Range<usize>, count: usize, was_read: impl Fn(usize) -> bool) -> Range<usize> {
    let run = (0..read.start).rev().take(MAX_WINDOW).take_while(|&number| was_read(number)).count();
    read.end..count.min(read.end + run)
}
