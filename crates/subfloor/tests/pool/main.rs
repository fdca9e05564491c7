//! `subfloor pool`, pooled images, and the ext4 export.
#![cfg(target_os = "linux")]

mod commands;
mod export;
mod support;
