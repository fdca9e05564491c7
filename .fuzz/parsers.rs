//! Runs the target that `FUZZ_TARGET` names, after writing its seeds to the directory `FUZZ_CORPUS`.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use subfloor_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").expect("FUZZ_TARGET is set");
    TARGETS.iter().find(|target| target.name == name).expect("FUZZ_TARGET names a target")
});

libfuzzer_sys::fuzz_target!(
    init: {
        let corpus = env::var("FUZZ_CORPUS").expect("FUZZ_CORPUS is set");
        for (number, seed) in (TARGET.seeds)().iter().enumerate() {
            fs::write(format!("{corpus}/seed-{number}"), seed).expect("the corpus can be written");
        }
    },
    |input: &[u8]| {
        (TARGET.run)(input);
    }
);
