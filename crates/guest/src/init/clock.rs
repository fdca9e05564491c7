//! The guest's wall clock, which stands still while its host sleeps or its memory is saved.

use std::io;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, Timespec};

/// The host's time is old by the time that it arrives. Stepping back by that much would only upset programs.
const TOLERANCE: Duration = Duration::from_secs(2);

pub fn set(time: SystemTime) -> io::Result<()> {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).map_err(io::Error::other)?;
    let time = Timespec::try_from(since_epoch).map_err(io::Error::other)?;
    Ok(rustix::time::clock_settime(ClockId::Realtime, time)?)
}

/// Sets the clock if it is far from `time`.
pub fn correct(time: SystemTime) -> io::Result<()> {
    let difference = time.elapsed().unwrap_or_else(|behind| behind.duration());
    if difference > TOLERANCE { set(time) } else { Ok(()) }
}
