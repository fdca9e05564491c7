//! Images, mounts and servers for tests.
//!
//! Internal to Subfloor: this API may change in any release.
