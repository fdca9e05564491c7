//! Repeats the host's changes in the guest, since only an operation through the guest's kernel wakes a watcher there.
//!
//! The server is told first, and then answers this thread's operations without carrying them out.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use protocol::share::control::{Control, Pretend};
use protocol::share::{Event, Kind, Notice};
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, ResolveFlags, StatxFlags, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, mkdirat,
    mknodat, openat, openat2, statat, statx, symlinkat, unlinkat, utimensat,
};
use rustix::io::Errno;

use super::in_use::is_in_use;

const NOW: Timespec = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
const OMIT: Timespec = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };

pub(super) fn replay(root: &OwnedFd, notices: &[Notice]) -> io::Result<()> {
    if notices.iter().all(|notice| matches!(notice, Notice::Waiting { .. })) {
        return Ok(());
    }
    Control::Replay(Pretend::Nothing).send(root)?;
    let result = notices.iter().try_for_each(|notice| match notice {
        Notice::Changed { path, event } => replay_change(root, &path.0, *event),
        Notice::Unlinked { node } => {
            // This reaches the file that had the name, and so those who watch that file and not its directory.
            let _ = unlinkat(root, [Control::Nodes.name(), format!("/{node}").into()].concat(), AtFlags::empty());
            Ok(())
        }
        Notice::Waiting { .. } => Ok(()),
    });
    result.and(Control::EndReplay.send(root))
}

/// Only a failure to tell the server is an error. An operation fails when the host has changed the file again, and
/// then another change follows.
fn replay_change(root: &OwnedFd, path: &[u8], event: Event) -> io::Result<()> {
    let dotted = Path::new(".").join(OsStr::from_bytes(path));
    let (parent, name) = dotted.parent().zip(dotted.file_name()).unwrap_or((Path::new("."), OsStr::new(".")));
    // On any other filesystem the operations would be real.
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let Ok(parent) = openat2(root, parent, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty(), within)
    else {
        return Ok(());
    };
    let pretending = |pretend, operation: &dyn Fn() -> rustix::io::Result<()>| {
        Control::Replay(pretend).send(root)?;
        let outcome = operation();
        Control::Replay(Pretend::Nothing).send(root).map(|()| outcome)
    };
    match event {
        Event::Created(kind) => match pretending(Pretend::AbsentIfUnknown, &|| create(&parent, name, kind))? {
            Err(Errno::EXIST) if is_in_use(&parent, name, path) => _ = touch(&parent, name, NOW),
            Err(Errno::EXIST) => _ = pretending(Pretend::Absent, &|| create(&parent, name, kind))?,
            _ => {}
        },
        Event::Removed(kind) => _ = pretending(Pretend::Present(kind), &|| remove(&parent, name, kind))?,
        Event::Attributes => _ = touch(&parent, name, NOW),
        Event::Modified => {}
    }
    if matches!(event, Event::Modified | Event::Created(Kind::File)) {
        let _ = modify(&parent, name);
    }
    Ok(())
}

fn create(parent: &OwnedFd, name: &OsStr, kind: Kind) -> rustix::io::Result<()> {
    match kind {
        Kind::File => mknodat(parent, name, FileType::RegularFile, Mode::empty(), 0),
        Kind::Directory => mkdirat(parent, name, Mode::empty()),
        Kind::Symlink => symlinkat("-", parent, name),
    }
}

fn remove(parent: &OwnedFd, name: &OsStr, kind: Kind) -> rustix::io::Result<()> {
    // Trying to create the name makes the kernel look it up afresh. So it removes the server's stand-in, and not the
    // cached inode, which may live on under another name.
    let _ = mkdirat(parent, name, Mode::empty());
    unlinkat(parent, name, if kind == Kind::Directory { AtFlags::REMOVEDIR } else { AtFlags::empty() })
}

fn modify(parent: &OwnedFd, name: &OsStr) -> rustix::io::Result<()> {
    touch(parent, name, OMIT)?;
    // Opening drops the cached pages, and closing a writer raises IN_CLOSE_WRITE. A program has to do without that
    // event, since it cannot be started while it is open for writing.
    let is_program = statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode & 0o111 != 0;
    let access = if is_program { OFlags::RDONLY } else { OFlags::WRONLY };
    openat(parent, name, access | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?;
    Ok(())
}

/// Setting both times raises IN_ATTRIB. Setting only that of modification raises IN_MODIFY.
fn touch(parent: &OwnedFd, name: &OsStr, last_access: Timespec) -> rustix::io::Result<()> {
    // First, so that a watcher which reads at once finds what is new.
    statx(parent, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_FORCE_SYNC, StatxFlags::BASIC_STATS)?;
    utimensat(parent, name, &Timestamps { last_access, last_modification: NOW }, AtFlags::SYMLINK_NOFOLLOW)
}
