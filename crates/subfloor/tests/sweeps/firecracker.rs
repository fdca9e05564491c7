//! The kill sweeps of saved memory once more, in an outer guest whose only VMM is Firecracker.

use std::time::Duration;

use testkit::{Killer, Nested, firecracker};

use crate::build_image;
use crate::host::{BINARY, Host};

/// Names a store that has the image, since the outer guest has no kernel to build it with.
pub const PREPARED_STORE: &str = "SUBFLOOR_TEST_STORE";

/// Runs the test of this name there.
fn run_nested(test: &str) {
    let host = Host::new();
    build_image(&host);
    let guest = Killer::default().install(Nested::default()).timeout(Duration::from_secs(3 * 3600));
    let guest = guest.program("sweeps", std::env::current_exe().unwrap()).program("subfloor", BINARY);
    let guest = guest.program("firecracker", firecracker()).file("/store", host.store());
    let script =
        format!("mkdir -p $(dirname {BINARY}); ln -s /bin/subfloor {BINARY}; sweeps --exact {test} --nocapture");
    let output = guest.variable(PREPARED_STORE, "/store").run(&script);
    println!("{output}");
    assert!(output.contains("survived "));
}

#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn suspend_is_killed() {
    run_nested("suspend_is_killed");
}

#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn resume_is_killed() {
    run_nested("resume_is_killed");
}

#[test]
#[ignore = "needs SUBFLOOR_TEST_FIRECRACKER"]
fn fork_is_killed() {
    run_nested("fork_is_killed");
}
