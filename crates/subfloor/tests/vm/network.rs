//! Guests with a network, in a namespace that has nothing but loopback and the test's own servers.

use testkit::run;

use crate::host::Host;

/// A name server to which every name is the host as a guest sees it, 10.0.2.2, and a web server.
const SERVERS: &str = r#"
PATH=$PATH:/usr/sbin:/sbin
ip link set lo up
echo 'nameserver 127.0.0.1' > resolv.conf
mount --bind resolv.conf /etc/resolv.conf
/usr/bin/python3 -c '
import socket
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("127.0.0.1", 53))
while True:
    query, client = server.recvfrom(512)
    question = query[12 : query.index(0, 12) + 5]
    answers = [bytes.fromhex("c00c 0001 0001 00000001 0004 0a000202")] if question[-3] == 1 else []
    server.sendto(query[:2] + bytes([0x81, 0x80, 0, 1, 0, len(answers), 0, 0, 0, 0]) + question + b"".join(answers), client)
' &
mkdir www; echo from the host > www/index.html
busybox httpd -f -p 8000 -h www &
"#;

/// Every process that `script` leaves ends with it.
fn in_namespace(host: &Host, script: &str) -> String {
    let mut unshare = host.around("unshare");
    unshare.args(["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec"]);
    run(unshare.arg(format!("{SERVERS}{script}")).env("IMAGE", host.image()))
}

#[test]
fn user_mode_has_dns_and_forwards_ports_on_loopback() {
    let script = r#"
        $SUBFLOOR create web --image $IMAGE -p 8080:80 --add-host outside:host-gateway
        $SUBFLOOR exec web -- sh -ec 'wget -qO- http://host.test:8000 http://outside:8000
            echo from the guest > /tmp/index.html; httpd -h /tmp -p $(hostname -i):80'
        busybox wget -qO- http://127.0.0.1:8080
        busybox netstat -ltn | grep -o '[0-9.]*:8080'
        $SUBFLOOR run $IMAGE -p 8080:80 2>&1 | grep -o 'the port .* is taken'
    "#;
    let expected = "from the host\nfrom the host\nfrom the guest\n127.0.0.1:8080\nthe port 127.0.0.1:8080 is taken\n";
    assert_eq!(in_namespace(&Host::new(), script), expected);
}

#[test]
fn a_tap_gets_its_address_by_dhcp_or_by_flag() {
    let script = r#"
        ip tuntap add tap0 mode tap; ip address add 192.0.2.1/24 dev tap0; ip link set tap0 up
        printf '%s\n' 'interface tap0' 'start 192.0.2.50' 'end 192.0.2.50' 'lease_file leases' 'pidfile pid' \
            'opt subnet 255.255.255.0' 'opt router 192.0.2.1' 'opt dns 192.0.2.53' > udhcpd.conf
        touch leases; busybox udhcpd -f -a 1 udhcpd.conf 2> /dev/null &
        show='until ip route | grep -q default; do sleep 0.2; done; ip route; tail -n 1 /etc/resolv.conf
              wget -qO- http://192.0.2.1:8000'
        $SUBFLOOR run $IMAGE --net tap:tap0 -- timeout 120 sh -ec "$show"
        $SUBFLOOR run $IMAGE --net tap:tap0 --ip 192.0.2.9/24,192.0.2.1,192.0.2.54 -- sh -ec "$show"
    "#;
    let expected = |address: u8, dns: u8| {
        format!(
            "default via 192.0.2.1 dev eth0 192.0.2.0/24 dev eth0 scope link src 192.0.2.{address} \
             nameserver 192.0.2.{dns} from the host"
        )
    };
    let output = in_namespace(&Host::new(), script);
    assert_eq!(output.split_whitespace().collect::<Vec<_>>().join(" "), [expected(50, 53), expected(9, 54)].join(" "));
}
