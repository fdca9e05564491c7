//! Real guests under QEMU's emulation. Each boot costs seconds, so a test checks many things in one.
#![cfg(target_os = "linux")]

mod boot_failures;
mod control;
mod docker;
mod docker_cases;
mod exec;
mod forwarding;
mod host;
mod instances;
mod kernel_install;
mod kernel_updates;
mod kvm;
mod library;
mod mounts;
mod network;
mod run;
mod services;
mod shed;
mod ssh;
mod system;
mod systemd;
mod too_old;
