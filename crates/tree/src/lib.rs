//! OCI layers to one file tree.
//!
//! Internal to Subfloor: this API may change in any release.
