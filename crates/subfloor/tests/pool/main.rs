//! `subfloor pool`, pooled images, and the ext4 export.
#![cfg(target_os = "linux")]

mod boot;
mod commands;
mod corpus;
mod export;
mod support;
