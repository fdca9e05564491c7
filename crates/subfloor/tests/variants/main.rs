//! Builds and boots the images of `images/Containerfile`. It takes minutes, so only `./dev variants` runs it.
#![cfg(target_os = "linux")]

use std::fs;

use store::{Places, Store};
use testkit::{Cli, corpus};

const IMAGES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../images");

fn boot(cli: &Cli, image: &str, script: &str) -> String {
    let settled =
        "systemctl is-system-running --wait >/dev/null || { systemctl --failed; journalctl -p warning; exit 1; } >&2";
    cli.ok(&["run", image, "--net", "none", "--", "bash", "-ec", &format!("{settled}\n{script}")])
}

#[test]
fn the_variants_build_share_their_layers_and_boot() {
    let cli = Cli::new(env!("CARGO_BIN_EXE_subfloor"));
    cli.ok(&["image", "tag", &format!("oci:{}:debian", corpus().display()), "debian"]);
    let store = Store::open(&cli.store(), &Places::default()).unwrap();
    let layers = |tag| store.manifest(&store.tag(tag).unwrap().unwrap().digest).unwrap().layers.clone();

    for (variant, parent) in [("base", "debian"), ("extensions", "base"), ("full", "extensions")] {
        cli.build(&[
            IMAGES,
            "--target",
            variant,
            "-t",
            variant,
            "--build-arg",
            "BASE=debian",
            "--build-arg",
            "AGENTS=none",
        ]);
        assert!(
            layers(variant).starts_with(&layers(parent)) && layers(variant).len() > layers(parent).len(),
            "{variant}"
        );
    }

    let in_base = "pwd; sudo -u dev sudo -n id -u; id -u dev; stat -c %u /workspace; systemctl is-active ssh
        git --version >&2; gh --version >&2; cc --version >&2
        tar -C / -ch bin/echo $(ldd /bin/echo | grep -o '/[^ ]*') | docker import - tiny >&2
        sudo -u dev docker run --rm tiny /bin/echo from a container
        docker info --format '{{.Driver}}'; findmnt -no FSTYPE /var/lib/docker";
    assert_eq!(boot(&cli, "base", in_base), "/workspace\n0\n1000\n1000\nactive\nfrom a container\noverlay2\next4\n");

    let in_extensions = "! subfloor-guest status; sudo -iu dev sh -c '! ssh-add -l 2>&1; cat .docker/config.json'";
    let printed = boot(&cli, "extensions", in_extensions);
    assert!(["ssh     off", "agent refused", "credsStore"].iter().all(|words| printed.contains(words)), "{printed}");

    assert_eq!(boot(&cli, "full", "node -p 6*7; python3 -c 'print(6*7)'"), "42\n42\n");

    fs::create_dir(cli.path("mine")).unwrap();
    fs::write(cli.path("mine/Dockerfile"), "FROM extensions\nRUN echo mine > /etc/flavour\n").unwrap();
    cli.build(&["mine", "-t", "mine"]);
    assert_eq!(layers("mine").split_last().unwrap().1, layers("extensions"));
    assert_eq!(boot(&cli, "mine", "cat /etc/flavour"), "mine\n");
}
