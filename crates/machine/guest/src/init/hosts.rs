//! Our lines in /etc/hosts: the guest's own name, and those that the user adds. All other lines are kept.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use protocol::boot::{Address, Configuration};

use super::etc;

const PATH: &str = "/etc/hosts";
/// Ends each line that the next boot replaces.
const MARK: &str = "# Subfloor";
/// Debian's address for the name of a machine that has no other.
const NO_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);

/// `address` is that of the guest's interface, once it has one. Its name stands for that, unless there is an `own`.
pub fn update(configuration: &Configuration, address: Option<&Address>, own: Option<Ipv4Addr>) -> io::Result<()> {
    // A guest that keeps the identity that another manager gave it keeps its table too.
    if configuration.machine_id.is_empty() {
        return Ok(());
    }
    let own = (own.or(address.map(|address| address.ip)).unwrap_or(NO_ADDRESS).into(), configuration.hostname.as_str());
    let gateway = address.and_then(|address| address.gateway).map(IpAddr::V4);
    let added = configuration.hosts.iter().filter_map(|host| Some((host.address.or(gateway)?, host.name.as_str())));
    let old = etc::read(PATH)?.unwrap_or_default();
    let new = with_entries(&old, added.chain([own]));
    if new == old { Ok(()) } else { etc::replace(PATH, &new) }
}

/// Works on bytes, so that other lines stay as they are in any encoding.
fn with_entries<'a>(old: &[u8], entries: impl Iterator<Item = (IpAddr, &'a str)>) -> Vec<u8> {
    let is_ours = |line: &[u8]| line.trim_ascii_end().ends_with(MARK.as_bytes());
    let lines = old.split_inclusive(|byte| *byte == b'\n');
    let mut text: Vec<u8> = lines.filter(|line| !is_ours(line)).flatten().copied().collect();
    if text.last().is_some_and(|byte| *byte != b'\n') {
        text.push(b'\n');
    }
    if !text.split(u8::is_ascii_whitespace).any(|word| word == b"localhost") {
        text.extend(b"127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback\n");
    }
    text.extend(entries.flat_map(|(address, name)| format!("{address}\t{name}\t{MARK}\n").into_bytes()));
    text
}

#[cfg(test)]
mod tests {
    fn named(old: &[u8], name: &str) -> Vec<u8> {
        super::with_entries(old, [([10, 0, 2, 15].into(), name)].into_iter())
    }

    #[test]
    fn hosts_keeps_other_lines_and_forgets_the_old_name() {
        let images = b"127.0.0.1 localhost\r\n127.0.1.1\tits-own\n# caf\xe9\n10.0.0.9 db";
        let first = named(images, "first");
        assert_eq!(first, [&images[..], b"\n10.0.2.15\tfirst\t# Subfloor\n"].concat());
        assert_eq!(named(&first, "clone"), named(images, "clone"));
        assert!(named(b"", "a").starts_with(b"127.0.0.1\tlocalhost\n"));
    }
}
