//! `image export` and `image build`.

mod bad_input;
mod build;
#[cfg(target_os = "linux")]
mod dockerfile;
mod export;
mod rebuild;

use testkit::Cli;

fn cli() -> Cli {
    Cli::new(env!("CARGO_BIN_EXE_subfloor"))
}
