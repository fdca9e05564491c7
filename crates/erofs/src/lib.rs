//! A file tree to an EROFS filesystem.
//!
//! Internal to Subfloor: this API may change in any release.
