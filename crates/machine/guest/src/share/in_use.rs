//! Finds out whether the guest depends on a name in a share.
//!
//! To create a name again, the kernel must first drop it. That undoes every mount at or below it, and for a moment
//! fails `getcwd` in it.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Statx, StatxFlags, statx};

/// `name` in `parent` lies at `path` below the share's root.
pub(super) fn is_in_use(parent: &OwnedFd, name: &OsStr, path: &[u8]) -> bool {
    const CACHED: AtFlags = AtFlags::STATX_DONT_SYNC;
    let identity = |status: Statx| (status.stx_dev_major, status.stx_dev_minor, status.stx_ino);
    let Ok(file) = statx(parent, name, CACHED | AtFlags::SYMLINK_NOFOLLOW, StatxFlags::INO).map(identity) else {
        return false;
    };
    let (device, path) = (format!("{}:{}", file.0, file.1), escaped(path));
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut processes =
        entries.filter(|entry| entry.file_name().as_bytes()[0].is_ascii_digit()).map(|entry| entry.path());
    let mut views = HashSet::new();
    processes.any(|process| {
        statx(CWD, process.join("cwd"), CACHED, StatxFlags::INO).map(identity) == Ok(file)
            || views.insert(["ns/mnt", "root"].map(|link| fs::read_link(process.join(link)).ok()))
                && fs::read(process.join("mountinfo")).is_ok_and(|table| has_mount_within(&table, &device, &path))
    })
}

/// As `mountinfo` writes a path.
fn escaped(path: &[u8]) -> Vec<u8> {
    let escape = |&byte: &u8| if b" \t\n\\".contains(&byte) { format!("\\{byte:03o}").into() } else { vec![byte] };
    path.iter().flat_map(escape).collect()
}

/// Whether `table`, a `mountinfo`, has a mount at or below `path` of the filesystem on `device`.
fn has_mount_within(table: &[u8], device: &str, path: &[u8]) -> bool {
    fn as_path(bytes: &[u8]) -> &Path {
        Path::new(OsStr::from_bytes(bytes))
    }
    let rows = table.split(|byte| *byte == b'\n').filter_map(|line| {
        let fields: Vec<_> = line.split(|byte| *byte == b' ').take(5).collect();
        let [id, parent, device, root, point] = fields[..] else { return None };
        Some((id, (parent, device, as_path(root), as_path(point))))
    });
    let (mounts, path) = (rows.collect::<HashMap<_, _>>(), Path::new("/").join(as_path(path)));
    mounts.values().any(|(parent, _, _, point)| {
        mounts.get(parent).is_some_and(|(_, its_device, its_root, its_point)| {
            *its_device == device.as_bytes()
                && point.strip_prefix(its_point).is_ok_and(|below| its_root.join(below).starts_with(&path))
        })
    })
}

#[cfg(test)]
mod tests {
    use super::{escaped, has_mount_within};

    #[test]
    fn a_mount_counts_for_its_point_and_the_directories_above() {
        let table = b"1 0 8:0 / / rw\n2 1 0:40 /sub /w rw\n3 2 8:16 / /w/a\\040b/deps rw\n4 1 8:32 / /other rw\n";
        let found = |path: &str| has_mount_within(table, "0:40", &escaped(path.as_bytes()));
        assert_eq!(["sub", "sub/a b", "sub/a b/deps"].map(found), [true; 3]);
        assert_eq!(["a b", "sub/a", "sub/a b/deps/below", "other", "w"].map(found), [false; 5]);
    }
}
