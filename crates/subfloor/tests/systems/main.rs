//! Development VMs: systemd, SSH, forwarded credentials, and kernels that are installed and updated. These take too
//! long for CI, so `./dev systems` runs them.
#![cfg(target_os = "linux")]

mod forwarding;
#[allow(dead_code, reason = "the tests of guests use the rest")]
#[path = "../vm/host.rs"]
mod host;
mod kernel_install;
mod kernel_updates;
mod ssh;
mod systemd;
