//! PID 1 where the image's init does not run: collects orphans, and shuts down on BusyBox's signals.

use std::io::PipeWriter;
use std::time::Duration;

use super::root::{Disks, mount_at};
use super::sys::{self, SIGCHLD, SIGINT, SIGKILL, SIGTERM, SIGUSR1, SIGUSR2, Signals};
use super::{say, wait_for, warn};

/// How long processes get to end by themselves, as with `docker stop`.
const GRACE: Duration = Duration::from_secs(10);

/// Closes `starting` once it takes signals.
pub fn run(agent: i32, disks: &Disks, starting: PipeWriter) -> ! {
    let signals = Signals::block(&[SIGCHLD, SIGINT, SIGTERM, SIGUSR1, SIGUSR2]);
    // Runtimes size themselves by it. A kernel without it is no worse for that.
    let _ = mount_at("cgroup2", "/sys/fs/cgroup", "cgroup2", 0, "");
    drop(starting);
    let signal = loop {
        if std::iter::from_fn(|| sys::reap().ok()?).any(|pid| pid == agent) {
            say("the agent has ended");
            break SIGUSR2;
        }
        match signals.wait() {
            SIGCHLD => {}
            signal => break signal,
        }
    };
    for signal in [SIGTERM, SIGKILL] {
        let _ = sys::kill(-1, signal);
        wait_for(GRACE, || std::iter::repeat_with(sys::reap).find(|reaped| !matches!(reaped, Ok(Some(_))))?.err());
    }
    warn("close the upper", disks.close_upper());
    if matches!(signal, SIGINT | SIGTERM) {
        sys::restart();
    }
    sys::power_off();
    std::process::exit(1)
}
