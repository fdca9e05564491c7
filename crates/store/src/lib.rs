//! The local OCI layout: blobs, tags, leases and prune.
//!
//! Internal to Subfloor: this API may change in any release.
