//! A development VM of `base`, as a user who is not root: its checkout, and SSH with no network.

use std::fs;

use testkit::{ImageSpec, run, tool};

use crate::host::{BINARY, Host, write};

const AS_USER: &str = r#"
    git() { command git -c user.name=Tester -c user.email=tester@example.invalid "$@"; }
    git init -q work/origin; cp main.c Makefile work/origin; git -C work/origin add .; git -C work/origin commit -qm First
    ./subfloor create dev --image $IMAGE --net none --init --local-dir work
    ./subfloor exec dev -- useradd --create-home --password '*' builder
    ./subfloor exec dev -u builder -- sh -ec 'git clone -q origin clone; cd clone; make -s; ./main; git add main
        git -c user.name=Guest -c user.email=guest@example.invalid commit -qm Second; git gc -q'
    git -C work/clone fsck --strict; git -C work/clone log --format=%s; find work ! -user 65534

    ./subfloor ssh dev -- 'id -un; exit 3' || echo $?
    ./subfloor ssh builder@dev git -C /workspace/clone log -1 --format=%an
    ./subfloor ssh dev --config-block > ssh_config
    scp -qF ssh_config main.c dev:/copied; ssh -F ssh_config dev cat /copied | cmp - main.c
    ./subfloor exec dev -- cut -d ' ' -f 2 /etc/ssh/ssh_host_ed25519_key.pub | grep -cf - "$SUBFLOOR_STORE/instances/dev/known_hosts"
    ./subfloor delete dev --force
"#;

#[test]
fn a_user_builds_in_a_share_and_logs_in() {
    let host = Host::with(&ImageSpec::from_layout(&testkit::corpus(), "base"));
    write(&host.path("main.c"), "#include <stdio.h>\nint main(void) { puts(\"built\"); }\n");
    write(&host.path("Makefile"), "main: main.c\n");
    fs::copy(BINARY, host.path("subfloor")).unwrap();
    run(tool("chown").args(["-hR", "65534"]).args([&host.path(""), host.layout.path()]));
    // ssh starts its proxy through the user's shell, and a failure must leave no guest behind.
    let mut command = host.around("unshare");
    command.args(["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    command.args(["setpriv", "--reuid", "65534", "--regid", "65534", "--clear-groups", "sh", "-ec", AS_USER]);
    command.env("IMAGE", host.image()).env("SHELL", "/bin/sh").env("SUBFLOOR_STORE", host.path("a store's 100%"));
    assert_eq!(run(command.env("PATH", "/usr/bin:/bin")), "built\nSecond\nFirst\nroot\n3\nGuest\n1\n");
}

#[test]
fn without_a_server_the_error_says_what_to_install() {
    let host = Host::new();
    host.create("box", &[]);
    let message = host.fails(&["ssh", "box"]);
    assert!(message.contains("box has no sshd; install its package, openssh-server"), "{message}");
}
