//! Other hosts than this one: arm64, a Mac's devices, and other versions of QEMU and Linux. Run by `./dev cross`.
#![cfg(all(target_os = "linux", target_arch = "x86_64"))]

mod arm64;
#[allow(dead_code, reason = "the tests of guests use the rest")]
#[path = "../vm/host.rs"]
mod host;
mod tools;
mod versions;
mod vz;
