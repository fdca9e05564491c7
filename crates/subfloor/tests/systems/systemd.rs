use testkit::{corpus, e2fsck};

use crate::host::Host;

#[test]
fn systemd_boots_shuts_down_and_is_cloned() {
    let host = Host::new();
    let image = format!("oci:{}:base", corpus().display());
    let script = "systemctl is-system-running --wait || systemctl --failed; cat /proc/1/comm; systemctl is-active multi-user.target";
    assert_eq!(
        host.ok(&["run", &image, "--boot", "--net", "none", "--", "sh", "-c", script]),
        "running\nsystemd\nactive\n"
    );

    let identity = "hostname; cat /etc/machine-id; cut -d ' ' -f 2 /etc/ssh/ssh_host_*.pub";
    host.ok(&["create", "source", "--image", &image, "--net", "none"]);
    let source = host.sh("source", &format!("systemctl start ssh; echo kept > /data; {identity}"));
    assert_eq!(host.json(&["stop", "source", "--timeout", "5m"])["forced"], false);
    e2fsck(&host.upper("source"));

    host.ok(&["snapshot", "create", "source", "snap"]);
    host.ok(&["create", "clone", "--from-snapshot", "snap", "--net", "none"]);
    let clone = host.sh("clone", &format!("grep -q kept /data; {identity}"));
    assert!(clone.lines().count() == 4 && clone.lines().all(|line| !source.contains(line)), "{source}{clone}");
}
