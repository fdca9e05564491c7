//! The static init and agent of a guest.
//!
//! Internal to Subfloor: this API may change in any release.
