//! The files in /etc that describe this guest, and not its image.

use std::net::Ipv4Addr;
use std::{fs, io};

use super::tuning;

pub const RESOLV_CONF: &str = "/etc/resolv.conf";
pub const RESOLV_CONF_HEADER: &str = "# Written by Subfloor at each boot. Remove this line to keep your own.\n";

/// Nothing if there is no such file. A read that fails, as in an outage, must not pass for that.
pub fn read(path: &str) -> io::Result<Option<Vec<u8>>> {
    const NO_FILE: [i32; 5] = [libc::ENOENT, libc::ENOTDIR, libc::EISDIR, libc::ELOOP, libc::ENAMETOOLONG];
    match fs::read(path) {
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) if error.raw_os_error().is_some_and(|code| NO_FILE.contains(&code)) => Ok(None),
        Err(error) => Err(io::Error::new(error.kind(), format!("cannot read {path}: {error}"))),
    }
}

/// Empty if there is no such file.
pub fn read_text(path: &str) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&read(path)?.unwrap_or_default()).into_owned())
}

/// Writes a new file, wherever a link at `path` may point.
pub fn replace(path: &str, text: &(impl AsRef<[u8]> + ?Sized)) -> io::Result<()> {
    let temporary = format!("{path}.subfloor");
    fs::write(&temporary, text)?;
    fs::rename(temporary, path)
}

/// Leaves a file alone that the user has taken over.
pub fn set_name_servers(servers: &[Ipv4Addr]) -> io::Result<()> {
    if read(RESOLV_CONF)?.is_some_and(|old| !old.starts_with(RESOLV_CONF_HEADER.as_bytes())) {
        return Ok(());
    }
    write_resolver(servers)
}

/// Writes the file again, once the user's own settings are known.
pub fn tune_resolver() -> io::Result<()> {
    let old = read_text(RESOLV_CONF)?;
    let servers = old.lines().filter_map(|line| line.strip_prefix("nameserver ")?.parse().ok());
    write_resolver(&servers.collect::<Vec<_>>())
}

fn write_resolver(servers: &[Ipv4Addr]) -> io::Result<()> {
    let tuning = tuning::current();
    let servers = if tuning.name_servers.is_empty() { servers } else { &tuning.name_servers };
    let lines: String = servers.iter().map(|server| format!("nameserver {server}\n")).collect();
    replace(RESOLV_CONF, &format!("{RESOLV_CONF_HEADER}{lines}{}", tuning.resolver_lines))
}

#[cfg(test)]
mod tests {
    use super::read;

    #[test]
    fn only_a_missing_file_reads_as_nothing() {
        for path in ["/proc/self/missing", "/proc/self/status/below", "/proc", &"/".repeat(5000)] {
            assert_eq!(read(path).unwrap(), None);
        }
        // Nothing is mapped at the address 0.
        let error = read("/proc/self/mem").unwrap_err().to_string();
        assert!(error.starts_with("cannot read /proc/self/mem: Input/output error"), "{error}");
    }
}
