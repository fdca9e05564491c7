//! Compiles the guest's init as a static Linux program, for the library to embed.
//!
//! It calls rustc, not Cargo, so that it works wherever this crate builds: under `cargo install`, offline or vendored.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const GUEST: &str = "../guest";

fn rustc() -> Command {
    Command::new(env::var_os("RUSTC").expect("Cargo sets RUSTC"))
}

fn is_installed(target: &str) -> bool {
    let output = rustc().args(["--print", "target-libdir", "--target", target]).output();
    output.is_ok_and(|output| Path::new(String::from_utf8_lossy(&output.stdout).trim()).is_dir())
}

fn main() {
    println!("cargo::rerun-if-changed={GUEST}/src");
    let target = env::var("TARGET").expect("Cargo sets TARGET");
    let musl =
        format!("{}-unknown-linux-musl", env::var("CARGO_CFG_TARGET_ARCH").expect("Cargo sets the architecture"));
    let output = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR")).join("init");

    let mut command = rustc();
    // A relative source path keeps the checkout's location out of the program, and so out of image digests.
    command.current_dir(GUEST).args(["src/lib.rs", "--crate-name=init", "--crate-type=bin", "--edition=2024"]);
    command.args(["--cap-lints=allow", "-Copt-level=s", "-Clto", "-Ccodegen-units=1", "-Cpanic=abort"]);
    command.args(["-Cstrip=symbols", "-Ctarget-feature=+crt-static", "-Crelocation-model=static", "-o"]).arg(output);
    if is_installed(&musl) {
        command.args(["--target", &musl]);
        if !env::var("HOST").is_ok_and(|host| host.contains("linux") && target == host) {
            command.arg("-Clinker=rust-lld");
        }
    } else {
        assert!(target.contains("linux"), "guests run Linux: install its target with `rustup target add {musl}`");
        command.args(["--target", &target]);
        command.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    }
    assert!(
        command.status().expect("rustc runs").success(),
        "cannot build the guest's static init: install the static C library (libc6-dev, glibc-static), \
         or run `rustup target add {musl}`"
    );
}
