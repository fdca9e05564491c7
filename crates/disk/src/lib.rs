//! Disks of verified chunks, their cache, and the NBD, FUSE and ublk fronts.
//!
//! Internal to Subfloor: this API may change in any release.
