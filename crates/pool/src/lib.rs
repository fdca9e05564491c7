//! Layers stored once in object storage.
//!
//! Internal to Subfloor: this API may change in any release.
