//! The registry server and its garbage collector.
//!
//! Internal to Subfloor: this API may change in any release.
