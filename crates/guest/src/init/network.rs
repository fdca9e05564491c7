//! Brings up the guest's interfaces, so that an image needs no network tools of its own.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, io, thread};

use super::sys::{self, Control};
use super::{dhcp, identity, wait_for, warn};
use crate::boot::{Address, Addressing};

pub const INTERFACE: &str = "eth0";
pub const RESOLV_CONF: &str = "/etc/resolv.conf";
pub const RESOLV_CONF_HEADER: &str = "# Written by Subfloor at each boot. Remove this line to keep your own.\n";
/// How long the first command waits for an address. The search goes on after that.
const FIRST_WAIT: Duration = Duration::from_secs(5);

pub fn start(addressing: &Addressing) {
    warn("bring up lo", bring_up("lo"));
    let fixed = match addressing {
        Addressing::NoNetwork => return,
        Addressing::Dhcp => None,
        Addressing::Fixed(address) => Some(address.clone()),
    };
    let (done, configured) = mpsc::channel();
    thread::spawn(move || {
        // With a foreign initramfs, the image's udev may be what loads the driver.
        wait_for(Duration::MAX, || Path::new("/sys/class/net").join(INTERFACE).exists().then_some(()));
        warn("bring up the network", bring_up(INTERFACE));
        let apply = |address: &Address| {
            warn("configure the network", configure(address));
            let _ = done.send(());
        };
        match fixed {
            Some(address) => apply(&address),
            None => dhcp::keep_lease(apply),
        }
    });
    let _ = configured.recv_timeout(FIRST_WAIT);
}

fn control(request: Control, fields: &[(usize, &[u8])]) -> io::Result<()> {
    sys::control(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?, request, fields).map(drop)
}

/// An `ifreq` is a name and a value.
fn set(interface: &str, request: Control, value: &[u8]) -> io::Result<()> {
    control(request, &[(0, interface.as_bytes()), (16, value)])
}

fn bring_up(interface: &str) -> io::Result<()> {
    const UP_AND_MULTICAST: u16 = 0x1001;
    set(interface, Control::SetFlags, &UP_AND_MULTICAST.to_ne_bytes())
}

fn socket_address(ip: Ipv4Addr) -> Vec<u8> {
    const AF_INET: u16 = 2;
    [&AF_INET.to_ne_bytes()[..], &[0; 2], &ip.octets()].concat()
}

fn configure(address: &Address) -> io::Result<()> {
    let netmask = Ipv4Addr::from_bits(!u32::MAX.checked_shr(address.prefix.into()).unwrap_or(0));
    set(INTERFACE, Control::SetAddress, &socket_address(address.ip))?;
    set(INTERFACE, Control::SetNetmask, &socket_address(netmask))?;
    if fs::read_to_string(RESOLV_CONF).map_or(true, |old| old.starts_with(RESOLV_CONF_HEADER)) {
        let servers: String = address.dns.iter().map(|server| format!("nameserver {server}\n")).collect();
        warn("write /etc/resolv.conf", identity::replace(RESOLV_CONF, &format!("{RESOLV_CONF_HEADER}{servers}")));
    }
    let Some(gateway) = address.gateway else { return Ok(()) };
    // An `rtentry`: destination, gateway, mask and flags.
    const UP_AND_GATEWAY: u16 = 3;
    let any = socket_address(Ipv4Addr::UNSPECIFIED);
    let gateway = socket_address(gateway);
    match control(Control::AddRoute, &[(8, &any), (24, &gateway), (40, &any), (56, &UP_AND_GATEWAY.to_ne_bytes())]) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        result => result,
    }
}
