//! Kernels, instances, snapshots and VMMs.
//!
//! Internal to Subfloor: this API may change in any release.

pub mod kernel;
