//! A guest's frames, to a gateway whose rules deny everything. Its own name server takes TCP, so that is reached too.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use network::gateway::{self, Settings, Sockets, Wire};
use network::{Rule, Rules};

use crate::{SEPARATOR, parts};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const GUEST: [u8; 4] = [10, 0, 2, 15];
/// The sender of the ARP requests by which we learn that the gateway has caught up.
const MARK: [u8; 6] = [2, 0x5c, 0x91, 0xe7, 0x3b, 0xd4];
/// Offsets in a frame that holds TCP.
const SEQUENCE: usize = 38;
const ACKNOWLEDGEMENT: usize = 42;
const FLAGS: usize = 47;
const QUERY: &[u8] = b"\0\x01\x01\0\0\x01\0\0\0\0\0\0\x04host\x06docker\x08internal\0\0\x01\0\x01";

pub fn run(input: &[u8]) -> bool {
    let (ours, theirs) = gateway::wire_pair().unwrap();
    let (stop, stopped) = mpsc::channel::<()>();
    let gateway = thread::spawn(move || {
        let rules = Rules { allow: Vec::new(), deny: vec![Rule::PUBLIC] };
        let settings = Settings { mac: MAC, mtu: 1500, rules, proxies: Default::default() };
        let sockets = Sockets { wire: Wire::Datagrams(theirs), ports: Vec::new(), networks: Vec::new() };
        gateway::run(settings, sockets, drop, drop, move || _ = stopped.recv()).unwrap();
    });
    let wire = UnixDatagram::from(ours);
    wire.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let (mut first_sequence, mut is_answered, mut reply) = (0_u32, false, [0; 2000]);
    for frame in parts(input).into_iter().take(64) {
        // An input's acknowledgements count from the gateway's first sequence number, which is random.
        let mut frame = frame[..frame.len().min(65_000)].to_vec();
        if is_tcp(&frame) {
            let number = word(&frame, ACKNOWLEDGEMENT).wrapping_add(first_sequence);
            frame[ACKNOWLEDGEMENT..][..4].copy_from_slice(&number.to_be_bytes());
        }
        wire.send(&frame).unwrap();
        for _ in 0..3 {
            wire.send(&arp(MARK)).unwrap();
            loop {
                let length = match wire.recv(&mut reply) {
                    // By libFuzzer's alarm.
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                    received => received.expect("the gateway has stopped answering"),
                };
                assert!(length <= 1514);
                match &reply[..length] {
                    reply if reply.starts_with(&MARK) => break,
                    reply if is_tcp(reply) && reply[FLAGS] & 2 != 0 => first_sequence = word(reply, SEQUENCE),
                    reply => is_answered |= is_tcp(reply) && reply.ends_with(&[10, 0, 2, 2]),
                }
            }
        }
    }
    drop(stop);
    gateway.join().unwrap();
    is_answered
}

fn is_tcp(frame: &[u8]) -> bool {
    frame.len() > FLAGS && frame[12..15] == [8, 0, 0x45] && frame[23] == 6
}

fn word(frame: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(frame[offset..][..4].try_into().unwrap())
}

fn arp(sender: [u8; 6]) -> Vec<u8> {
    [&[255; 6][..], &sender, &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &sender, &GUEST, &[0; 6], &[10, 0, 2, 2]].concat()
}

fn ip(protocol: u8, to: [u8; 4], fragment: u16, payload: &[u8]) -> Vec<u8> {
    let length = u16::try_from(20 + payload.len()).unwrap().to_be_bytes();
    let header =
        [&[0x45, 0][..], &length, &[0, 1], &fragment.to_be_bytes(), &[64, protocol, 0, 0], &GUEST, &to].concat();
    [&[2; 6][..], &MAC, &[8, 0], &header, payload].concat()
}

fn udp(port: u8, payload: &[u8]) -> Vec<u8> {
    [&[0, 68, 0, port][..], &u16::try_from(8 + payload.len()).unwrap().to_be_bytes(), &[0, 0], payload].concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let server = [10, 0, 2, 3];
    let tcp = |to, flags: u8, sequence: u8, acknowledged: u8, payload: &[u8]| {
        let options = [2, 4, 5, 180, 3, 3, 7, 1];
        let header = [4, 0, 0, 53, 0, 0, 0, sequence, 0, 0, 0, acknowledged, 0x70, flags, 255, 255, 0, 0, 0, 0];
        ip(6, to, 0, &[&header[..], &options, payload].concat())
    };
    let question = [&[0, 38], QUERY].concat();
    let lookup = [
        tcp(server, 2, 0, 0, &[]),
        tcp(server, 16, 1, 1, &[]),
        tcp(server, 24, 1, 1, &question),
        tcp(server, 17, 41, 1, &[]),
    ];
    let datagram = udp(53, QUERY);
    let discover = [&[1, 1, 6, 0][..], &[0; 232], &[99, 130, 83, 99, 53, 1, 1, 255]].concat();
    let others = [
        arp(MAC),
        ip(17, server, 0x2000, &datagram[..16]),
        ip(17, server, 2, &datagram[16..]),
        ip(17, [255; 4], 0, &udp(67, &discover)),
        ip(1, [10, 0, 2, 2], 0, &[8, 0, 0, 0, 0, 1, 0, 1, 7]),
        ip(17, [203, 0, 113, 1], 0, &datagram),
        tcp([203, 0, 113, 1], 2, 0, 0, &[]),
    ];
    vec![lookup.join(SEPARATOR), others.join(SEPARATOR)]
}
