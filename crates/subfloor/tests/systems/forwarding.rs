//! Credentials that stay on the host, used by the real clients in a real guest.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use testkit::{corpus, fails, run, tool};

use crate::host::{Background, Host};

const REGISTRY_SECRET: &str = "registry-secret-4f1c";
const AWS_SECRET: &str = "aws-secret-9b2e";

/// An SSH agent with one key, a Docker helper that answers for any registry, and an AWS command.
fn give_credentials(host: &Host) -> Background {
    let mut agent = Background::start(tool("ssh-agent").arg("-sDa").arg(host.path("agent.sock")));
    assert!(agent.line().starts_with("SSH_AUTH_SOCK="));
    run(tool("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-C", "the-host", "-f"]).arg(host.path("key")));
    run(tool("ssh-add").arg(host.path("key")).env("SSH_AUTH_SOCK", host.path("agent.sock")));

    let helper = host.path("docker-credential-test");
    fs::write(&helper, format!("#!/bin/sh\necho '{{\"Username\":\"me\",\"Secret\":\"{REGISTRY_SECRET}\"}}'\n"))
        .unwrap();
    fs::set_permissions(helper, fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(host.path(".docker")).unwrap();
    fs::write(host.path(".docker/config.json"), r#"{"credsStore":"test"}"#).unwrap();
    agent
}

fn give_aws_credentials(host: &Host, expiration: Option<&str>) {
    let credentials = serde_json::json!({
        "Version": 1, "AccessKeyId": "id", "SecretAccessKey": AWS_SECRET, "SessionToken": "token", "Expiration": expiration,
    });
    fs::write(host.path("aws.json"), credentials.to_string()).unwrap();
}

fn with_credentials(host: &Host, arguments: &[&str]) -> Command {
    let mut command = host.command(arguments);
    let path = format!("{}:{}", host.path("").display(), std::env::var("PATH").unwrap());
    command.env("SSH_AUTH_SOCK", host.path("agent.sock")).env("PATH", path);
    command
}

#[test]
fn a_guest_uses_what_is_forwarded_and_nothing_else() {
    let host = Host::new();
    let _agent = give_credentials(&host);
    give_aws_credentials(&host, None);
    // No init, since systemd would only make this slower.
    let mut layout = testkit::Layout::default();
    let base = testkit::ImageSpec::from_layout(&corpus(), "base");
    let no_init = ["usr/sbin/.wh.init", "usr/lib/systemd/.wh.systemd"].map(|path| testkit::Entry::file(path, ""));
    layout.add("tools", &testkit::ImageSpec::new([base.layers, vec![testkit::Layer::of(&no_init)]].concat()));
    let aws_command = format!("cat {}", host.path("aws.json").display());
    let forward =
        ["--forward", "ssh,docker,aws", "--forward-registry", "listed.example", "--forward-aws-command", &aws_command];
    run(with_credentials(&host, &["create", "dev", "--image", &layout.source("tools"), "--net", "none"]).args(forward));

    let listed = run(tool("ssh-add").arg("-l").env("SSH_AUTH_SOCK", host.path("agent.sock")));
    assert_eq!(host.ok(&["exec", "dev", "-u", "1000", "--", "ssh-add", "-l"]), listed);
    let signature =
        host.sh("dev", "ssh-add -L > /tmp/key.pub; echo signed | ssh-keygen -q -Y sign -n test -f /tmp/key.pub");
    fs::write(host.path("signature"), signature).unwrap();
    let verify =
        "echo me $(cat key.pub) > signers; echo signed | ssh-keygen -Y verify -f signers -I me -n test -s signature";
    run(host.around("sh").args(["-ec", verify]));
    host.sh(
        "dev",
        "ssh-keygen -q -t ed25519 -N '' -f /tmp/own; printf '#!/bin/sh\\necho word\\n' > /tmp/ask; chmod +x /tmp/ask
         export SSH_ASKPASS=/tmp/ask SSH_ASKPASS_REQUIRE=force
         for change in /tmp/own -D '-d /tmp/key.pub' -x; do if ssh-add $change; then exit 1; fi; done",
    );
    assert_eq!(run(tool("ssh-add").arg("-l").env("SSH_AUTH_SOCK", host.path("agent.sock"))), listed);

    assert!(
        host.sh("dev", "echo https://listed.example/v2/ | docker-credential-subfloor get").contains(REGISTRY_SECRET)
    );
    let refused = host.sh("dev", "! echo other.example | docker-credential-subfloor get 2>&1");
    assert!(refused.contains("other.example is not listed") && !refused.contains(REGISTRY_SECRET), "{refused}");

    let fetch = "curl -sS $AWS_CONTAINER_CREDENTIALS_FULL_URI";
    assert!(host.sh("dev", fetch).contains("no expiry"));
    assert!(host.sh("dev", "! subfloor-guest status").contains("aws     failed"));
    give_aws_credentials(&host, Some("2999-01-01T00:00:00Z"));
    let served: serde_json::Value = serde_json::from_str(&host.sh("dev", fetch)).unwrap();
    assert_eq!((&served["SecretAccessKey"], &served["Token"]), (&AWS_SECRET.into(), &"token".into()));
    assert_eq!(host.sh("dev", &format!("{fetch} -H 'Host: page.example'")), "");
    assert_eq!(
        host.sh("dev", "subfloor-guest status"),
        "ssh     ok      1 key\ndocker  ok      listed.example\naws     ok      valid until 2999-01-01T00:00:00Z\n"
    );

    let log = host.ok(&["logs", "dev"]);
    let fingerprint = listed.split(' ').nth(1).unwrap();
    for line in [
        &format!("ssh: sign with {fingerprint}: granted"),
        "credentials for other.example: refused",
        "aws: credentials: granted",
    ] {
        assert!(log.contains(line), "{line} is not in: {log}");
    }
    host.ok(&["snapshot", "create", "dev", "copy"]);
    let mut search = tool("sh");
    // Through tar, which skips the holes.
    search.args([
        "-c",
        "tar -cS instances uppers snapshots | grep -ac -e \"$0\" -e \"$1\" || true",
        REGISTRY_SECRET,
        AWS_SECRET,
    ]);
    assert_eq!(run(search.current_dir(host.store())), "0\n");

    // A clone gets the disk, and no grants.
    run(&mut with_credentials(&host, &["create", "clone", "--from-snapshot", "copy", "--net", "none"]));
    assert_eq!(host.sh("clone", "echo ${SSH_AUTH_SOCK:-none}; ls /run/subfloor"), "none\n");
}

#[test]
fn without_forward_all_three_say_so() {
    let tool_link = testkit::Entry::symlink("usr/local/bin/subfloor-guest", "/run/subfloor/bin/subfloor-guest");
    let host = Host::with(&testkit::ImageSpec::new(vec![testkit::busybox_layer(), testkit::Layer::of(&[tool_link])]));
    let _agent = give_credentials(&host);
    let script = "! subfloor-guest status && ! echo listed.example | /run/subfloor/bin/docker-credential-subfloor get 2>&1 \
        && printf 'GET /credentials HTTP/1.1\\r\\nHost: 127.0.0.1:911\\r\\n\\r\\n' | nc 127.0.0.1 911";
    let printed = run(&mut with_credentials(&host, &["run", &host.image(), "--net", "none", "--", "sh", "-c", script]));
    for (words, times) in [("--forward ssh", 1), ("--forward docker", 2), ("--forward aws", 2), ("403 Forbidden", 1)] {
        assert_eq!(printed.matches(words).count(), times, "{words} in: {printed}");
    }
    assert!(fails(&mut host.run(&["--forward", "docker", "--", "true"])).contains("--forward-registry"));
    assert!(fails(&mut host.run(&["--forward-aws-command", "x", "--", "true"])).contains("--forward aws"));
}
