//! The registry client.
//!
//! Internal to Subfloor: this API may change in any release.
