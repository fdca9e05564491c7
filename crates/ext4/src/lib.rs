//! A file tree to an ext4 filesystem.
//!
//! Internal to Subfloor: this API may change in any release.
