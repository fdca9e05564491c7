//! `flock` and `fcntl` locks, as locks of the host's kernel.
//!
//! Each holder in the guest gets an open file description of its own here, which takes a `flock` or an OFD lock. So
//! the host's kernel decides among this guest's processes, other guests and the host alike. No call here waits.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::fd::AsRawFd;

use fuse_backend_rs::abi::fuse_abi::{FileLock, LK_FLOCK, LkIn};
use rustix::fs::{FlockOperation, MemfdFlags, OFlags};
use rustix::io::{Errno, Result};

use super::Tree;
use crate::descriptors::Kept;
use crate::host::{self, Found, errno};
use crate::nodes::NodeId;
use crate::status::{Identity, Status};

const READ: u32 = libc::F_RDLCK.cast_unsigned();
const WRITE: u32 = libc::F_WRLCK.cast_unsigned();
const UNLOCK: u32 = libc::F_UNLCK.cast_unsigned();
/// The end of a range that has none.
const END: u64 = i64::MAX.cast_unsigned();
/// Each connection to a SQLite database in WAL mode holds a read lock on this byte of the file `NAME-shm`.
const SQLITE_IN_USE: FileLock = FileLock { start: 128, end: 128, type_: WRITE, pid: 0 };

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Owner {
    /// A `flock` belongs to a handle.
    Handle(u64),
    /// The guest's name for a process, or for the open file of an OFD lock.
    Ranges(u64),
}

/// A request for a lock.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    node: NodeId,
    fh: u64,
    owner: Owner,
    lock: FileLock,
    /// Whether it waits for those who are in its way.
    pub is_blocking: bool,
}

impl Wanted {
    pub fn new(node: NodeId, request: &LkIn, is_blocking: bool) -> Result<Self> {
        let LkIn { fh, lk: lock, .. } = *request;
        if ![READ, WRITE, UNLOCK].contains(&lock.type_) || lock.start > lock.end || lock.end > END {
            return Err(Errno::INVAL);
        }
        let owner = if request.lk_flags & LK_FLOCK == 0 { Owner::Ranges(request.owner) } else { Owner::Handle(fh) };
        Ok(Self { node, fh, owner, lock, is_blocking })
    }
}

struct Holder {
    description: Kept,
    is_writable: bool,
    /// The handle that it first came by. No other request says that an OFD lock has ended.
    fh: u64,
    pid: u32,
}

#[derive(Default)]
struct LockedFile {
    holders: HashMap<Owner, Holder>,
    private: Option<Private>,
}

/// SQLite's WAL mode needs memory that all of a database's users share, and a guest shares none with anyone else. So
/// a guest takes the `-shm` file for itself, and whoever else comes is told that the database is locked.
struct Private {
    _exclusive: Kept,
    /// The guest's processes lock this in place of the file.
    stand_in: Kept,
}

#[derive(Default)]
pub(super) struct Locks {
    files: HashMap<Identity, LockedFile>,
    /// Whether a lock has been given up, or a replay has left a file, since this was last taken.
    pub has_released: bool,
}

impl Locks {
    pub fn release_owner(&mut self, file: Identity, owner: u64) {
        self.release(file, |holders| _ = holders.remove(&Owner::Ranges(owner)));
    }

    pub fn release_handle(&mut self, file: Identity, fh: u64) {
        self.release(file, |holders| holders.retain(|_, holder| holder.fh != fh));
    }

    fn release(&mut self, identity: Identity, remove: impl FnOnce(&mut HashMap<Owner, Holder>)) {
        if let Some(file) = self.files.get_mut(&identity) {
            remove(&mut file.holders);
            if file.holders.is_empty() {
                self.files.remove(&identity);
            }
            self.has_released = true;
        }
    }

    /// The holders in this guest whose ranges stand in the way.
    fn blockers(&self, file: Identity, owner: Owner, lock: FileLock) -> impl Iterator<Item = (Owner, &Holder)> {
        let conflicts = move |held: &FileLock| {
            held.start <= lock.end && lock.start <= held.end && (held.type_ == WRITE || lock.type_ == WRITE)
        };
        let holders = self.files.get(&file).into_iter().flat_map(|file| &file.holders);
        holders
            .filter(move |(other, holder)| **other != owner && ranges(&holder.description.file).iter().any(conflicts))
            .map(|(owner, holder)| (*owner, holder))
    }
}

impl Tree {
    /// Takes, changes or gives up a lock. `None` means that the request must wait, and be tried again.
    pub fn try_lock(&mut self, wanted: &Wanted) -> Result<Option<()>> {
        // The guest's kernel discards attributes that are overtaken by others, here those of the replay. The new holder
        // would then read its old pages.
        if wanted.lock.type_ != UNLOCK && self.is_being_replayed(wanted.node) {
            return Ok(None);
        }
        match self.lock(wanted) {
            Err(Errno::AGAIN) if wanted.is_blocking => Ok(None),
            locked => locked.map(Some),
        }
    }

    /// Fails with `EAGAIN` if someone else is in the way.
    fn lock(&mut self, wanted: &Wanted) -> Result<()> {
        let Wanted { node: id, fh, owner, lock, .. } = *wanted;
        let handle = self.handle(id, fh)?;
        let (identity, is_writable) = (handle.identity, handle.is_writable());
        let holder = self.locks.files.get(&identity).and_then(|file| file.holders.get(&owner));
        match holder {
            None if lock.type_ == UNLOCK => return Ok(()),
            Some(holder) if holder.is_writable || !is_writable => {}
            _ => self.add_holder(wanted, identity, is_writable).map_err(|error| {
                self.locks.files.retain(|_, file| !file.holders.is_empty());
                if error == Errno::NFILE { Errno::NOLCK } else { error }
            })?,
        }
        self.nodes.get_mut(id)?.is_lockable = true;
        let description = &self.locks.files[&identity].holders[&owner].description.file;
        match (owner, lock.type_) {
            (Owner::Ranges(_), _) => range_call(description, libc::F_OFD_SETLK, lock).map(drop),
            (Owner::Handle(_), READ) => rustix::fs::flock(description, FlockOperation::NonBlockingLockShared),
            (Owner::Handle(_), WRITE) => rustix::fs::flock(description, FlockOperation::NonBlockingLockExclusive),
            (Owner::Handle(_), _) => rustix::fs::flock(description, FlockOperation::NonBlockingUnlock),
        }?;
        self.locks.has_released |= lock.type_ != WRITE;
        if lock.type_ == UNLOCK { Ok(()) } else { self.show_last_holders_writes(id, fh) }
    }

    /// From now on each read asks for the attributes, which makes the guest drop its pages. Until the file's last
    /// lease has ended a read would not ask, so if the file has changed, the lock is not granted before that.
    fn show_last_holders_writes(&mut self, id: NodeId, fh: u64) -> Result<()> {
        let stamp = Status::of(self.file(id, fh)?)?.size_stamp();
        let node = self.nodes.get_mut(id)?;
        node.is_newly_locked = true;
        if node.leases.size_stamp != stamp {
            let until = node.leases.attributes;
            self.delay_answer(until);
        }
        Ok(())
    }

    /// A write lock needs a description that is open for writing. If the holder has another, its locks move over.
    fn add_holder(&mut self, wanted: &Wanted, identity: Identity, is_writable: bool) -> Result<()> {
        let found = Found::new(host::duplicate(self.file(wanted.node, wanted.fh)?)?)?;
        let mode = if is_writable { OFlags::RDWR } else { OFlags::RDONLY };
        let mut description = self.open_regular(&found, mode)?;
        let is_ranges = matches!(wanted.owner, Owner::Ranges(_));
        let is_sqlite_memory = self.nodes.get(wanted.node)?.named().is_some_and(|(_, name)| name.ends_with(b"-shm"));
        let file = self.locks.files.entry(identity).or_default();
        if is_ranges
            && is_sqlite_memory
            && is_writable
            && file.private.is_none()
            && wanted.lock.start == SQLITE_IN_USE.start
        {
            range_call(&description, libc::F_OFD_SETLK, SQLITE_IN_USE)?;
            let stand_in = Kept::pinned(rustix::fs::memfd_create("share-locks", MemfdFlags::CLOEXEC)?.into())?;
            file.private = Some(Private { _exclusive: Kept::pinned(host::duplicate(&description)?)?, stand_in });
        }
        if let Some(private) = file.private.as_ref().filter(|_| is_ranges) {
            description = host::reopen(&private.stand_in.file, mode)?;
        }
        let earlier = file.holders.get(&wanted.owner);
        for lock in earlier.map(|holder| ranges(&holder.description.file)).unwrap_or_default() {
            range_call(&description, libc::F_OFD_SETLK, lock)?;
        }
        let holder =
            Holder { description: Kept::pinned(description)?, is_writable, fh: wanted.fh, pid: wanted.lock.pid };
        file.holders.insert(wanted.owner, holder);
        Ok(())
    }

    /// The lock that stands in the way, or one of type `F_UNLCK`. One from outside the guest has the PID 0.
    pub fn test_lock(&mut self, wanted: &Wanted) -> Result<FileLock> {
        let identity = self.handle(wanted.node, wanted.fh)?.identity;
        let unlocked = host::duplicate(self.file(wanted.node, wanted.fh)?)?;
        let file = self.locks.files.get(&identity);
        let own = file.and_then(|file| file.holders.get(&wanted.owner)).map(|holder| &holder.description);
        let stand_in = file.and_then(|file| file.private.as_ref()).map(|private| &private.stand_in);
        let asker = own.or(stand_in).map_or(&unlocked, |kept| &kept.file);
        let mut found = range_call(asker, libc::F_OFD_GETLK, wanted.lock)?;
        if found.type_ != UNLOCK {
            let (start, end) = (found.start.max(wanted.lock.start), found.end.min(wanted.lock.end));
            let mut holders = self.locks.blockers(identity, wanted.owner, FileLock { start, end, ..wanted.lock });
            found.pid = holders.next().map_or(0, |(_, holder)| holder.pid);
        }
        Ok(found)
    }

    /// Whether the owner would wait for itself, by way of others in this guest that are `waiting`. The host's kernel
    /// does not check that for OFD locks.
    pub fn would_deadlock(&self, wanted: &Wanted, waiting: &[Wanted]) -> bool {
        let (mut open, mut seen) = (vec![wanted], HashSet::new());
        while let Some(next) = open.pop() {
            let handle = self.handles.get(&next.fh).filter(|_| next.is_blocking);
            let (Owner::Ranges(_), Some(handle)) = (next.owner, handle) else { continue };
            for (blocker, _) in self.locks.blockers(handle.identity, next.owner, next.lock) {
                if blocker == wanted.owner {
                    return true;
                } else if seen.insert(blocker) {
                    open.extend(waiting.iter().filter(|other| other.owner == blocker));
                }
            }
        }
        false
    }

    /// Whether those who wait for a lock have reason to try again at once.
    pub fn take_lock_release(&mut self) -> bool {
        std::mem::take(&mut self.locks.has_released)
    }
}

/// The OFD locks of a description, from lines such as `lock: 1: OFDLCK ADVISORY WRITE -1 08:01:42 0 EOF`.
fn ranges(description: &File) -> Vec<FileLock> {
    let text = fs::read_to_string(format!("/proc/self/fdinfo/{}", description.as_raw_fd())).unwrap_or_default();
    let parse = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["lock:", _, "OFDLCK", _, kind, _, _, start, end] => Some(FileLock {
            start: start.parse().ok()?,
            end: end.parse().unwrap_or(END),
            type_: if kind == "WRITE" { WRITE } else { READ },
            pid: 0,
        }),
        _ => None,
    };
    text.lines().filter_map(parse).collect()
}

#[expect(unsafe_code, reason = "rustix has no OFD locks")]
fn range_call(description: &File, command: i32, lock: FileLock) -> Result<FileLock> {
    let mut range = libc::flock {
        l_type: lock.type_.try_into().map_err(|_| Errno::INVAL)?,
        l_whence: 0,
        l_start: lock.start.cast_signed(),
        l_len: if lock.end == END { 0 } else { (lock.end - lock.start + 1).cast_signed() },
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and both commands take a pointer to this structure.
    if unsafe { libc::fcntl(description.as_raw_fd(), command, &raw mut range) } < 0 {
        return Err(errno(std::io::Error::last_os_error()));
    }
    let start = range.l_start.cast_unsigned();
    let end = if range.l_len == 0 { END } else { start + range.l_len.cast_unsigned() - 1 };
    Ok(FileLock { start, end, type_: range.l_type.cast_unsigned().into(), pid: 0 })
}
