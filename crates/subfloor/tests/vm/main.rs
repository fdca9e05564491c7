//! Real guests under QEMU's emulation. Each boot costs seconds, so a test checks many things in one.
#![cfg(target_os = "linux")]

mod boot_failures;
mod control;
mod exec;
mod forwarding;
mod host;
mod instances;
mod kernel_updates;
mod kvm;
mod library;
mod network;
mod run;
mod shed;
mod system;
mod systemd;
