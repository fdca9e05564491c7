//! Turns OCI images into microVM root disks, and stores, ships, streams and boots them.
//!
//! Internal to Subfloor: this API may change in any release.
