//! What holds for the product as a whole: old data opens, the interface stays, limits hold, and faults lose nothing.
#![cfg(target_os = "linux")]

mod faults;
mod fixture;
mod interface;
mod layering;
mod limits;
mod old_data;
mod pruning;

const BINARY: &str = env!("CARGO_BIN_EXE_subfloor");
