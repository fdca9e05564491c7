//! The real Docker, Podman, Buildah and containerd, from Debian's unstable release. Run by `./dev peers`.
#![cfg(target_os = "linux")]

#[allow(dead_code, reason = "the tests of guests use the rest")]
#[path = "../vm/host.rs"]
mod host;
mod site;

use site::{Place, check};

/// Each script is beside this file, and fails at the first thing that is not as it should be.
macro_rules! scripts {
    ($($name:ident: $place:ident,)*) => {$(
        #[test]
        fn $name() {
            check(Place::$place, include_str!(concat!(stringify!($name), ".sh")));
        }
    )*};
}

scripts! {
    buildah: Namespace,
    containerd: Guest,
    docker_classic: Guest,
    docker_on_containerd: Guest,
    podman: Namespace,
    podman_remote: Namespace,
}
