//! Tells the agent of the host's changes, and answers its thread that repeats them to wake the guest's watchers. What
//! that thread asks for is answered and not done, so nothing here changes the host.

use std::collections::{BTreeMap, BTreeSet};

use fuse_backend_rs::abi::fuse_abi::{Attr, AttrOut, EntryOut};
use protocol::share::control::{Control, DONE, Pretend};
use protocol::share::{Event, Kind, Notice};
use protocol::wire::Bytes;
use rustix::fs::FileType;
use rustix::fs::inotify::ReadFlags;
use rustix::io::{Errno, Result};

use super::Tree;
use super::owners::User;
use crate::guards::Guard;
use crate::host::Name;
use crate::nodes::NodeId;
use crate::status::Status;
use crate::watches::{Events, Touched, Watches};

const PATH_MAX: usize = 4096;
const APPEARED: ReadFlags = ReadFlags::CREATE.union(ReadFlags::MOVED_TO);
const MAX_REPLAYERS: usize = 16;
const MAX_UNLINKED: usize = 32_768;
/// The node of the directory that [`Control::Nodes`] names.
const NODES: NodeId = u64::MAX - 1;

#[derive(Default)]
pub(super) struct Replay {
    threads: BTreeMap<u32, Replayer>,
    /// Files whose name the guest has found to be another's, or nobody's.
    unlinked: BTreeSet<NodeId>,
}

struct Replayer {
    pretend: Pretend,
    /// Whether its last lookup was answered with a file that does not exist.
    holds_stand_in: bool,
    /// The last regular file whose attributes it was given.
    file: Option<NodeId>,
}

/// With no lease, nobody else is shown it.
fn stand_in(nodeid: NodeId, format: u32) -> EntryOut {
    EntryOut { nodeid, attr: Attr { ino: nodeid, mode: format, nlink: 1, ..Attr::default() }, ..EntryOut::default() }
}

impl Tree {
    /// Even success is told as an error. The session handles [`Control::Interrupt`].
    pub fn obey(&mut self, control: Control) -> Result<EntryOut> {
        let (thread, is_replaying) = (self.caller.thread, self.is_replaying());
        let threads = &mut self.replay.threads;
        match control {
            Control::Owner { uid, gid } => self.owners.main = Some(User { uid, gid }),
            // Zero stands for the kernel, and for every thread outside the mount's PID namespace.
            Control::Replay(_) if thread == 0 => return Err(Errno::SRCH),
            Control::Replay(_) if threads.len() == MAX_REPLAYERS && !is_replaying => return Err(Errno::BUSY),
            Control::Replay(pretend) => {
                threads.insert(thread, Replayer { pretend, holds_stand_in: false, file: None });
            }
            Control::EndReplay => self.locks.has_released |= threads.remove(&thread).is_some(),
            Control::Nodes if is_replaying => return Ok(stand_in(NODES, libc::S_IFDIR | 0o700)),
            Control::Nodes | Control::Interrupt { .. } => return Err(Errno::PERM),
        }
        Err(DONE)
    }

    pub fn is_replaying(&self) -> bool {
        self.replay.threads.contains_key(&self.caller.thread)
    }

    /// Notes that the caller is at this file, if it replays. Says whether it does.
    pub(super) fn note_replayed(&mut self, id: NodeId) -> bool {
        let Some(replayer) = self.replay.threads.get_mut(&self.caller.thread) else { return false };
        self.locks.has_released |= replayer.file.replace(id).is_some_and(|last| last != id);
        true
    }

    pub(super) fn is_being_replayed(&self, id: NodeId) -> bool {
        self.replay.threads.values().any(|replayer| replayer.file == Some(id))
    }

    pub fn replay_lookup(&mut self, parent: NodeId, name: Name) -> Result<EntryOut> {
        if parent == NODES {
            let id = name.get().to_str().ok().and_then(|name| name.parse().ok()).ok_or(Errno::NOENT)?;
            let attr = self.unlinked_attributes(id)?.attr;
            self.nodes.get_mut(id)?.lookups += 1;
            return Ok(EntryOut { nodeid: id, attr, ..EntryOut::default() });
        }
        let thread = self.caller.thread;
        let pretend = self.replay.threads.get(&thread).map_or(Pretend::Nothing, |replayer| replayer.pretend);
        if pretend == Pretend::Absent || pretend == Pretend::AbsentIfUnknown && !self.is_known(parent, name)? {
            return Err(Errno::NOENT);
        }
        let entry = self.lookup(parent, name);
        let (Pretend::Present(kind), Some(replayer)) = (pretend, self.replay.threads.get_mut(&thread)) else {
            return entry;
        };
        replayer.holds_stand_in = matches!(entry, Err(Errno::NOENT));
        if !replayer.holds_stand_in {
            return entry;
        }
        Ok(stand_in(self.nodes.unused_id(), if kind == Kind::Directory { libc::S_IFDIR } else { libc::S_IFREG }))
    }

    /// Whether the guest's kernel has, under this name, the file that the host has there.
    fn is_known(&mut self, parent: NodeId, name: Name) -> Result<bool> {
        let Some(given) = self.nodes.given(parent, name) else { return Ok(false) };
        let directory = self.locate(parent)?.file;
        let status = self.child(parent, &directory, name)?;
        Ok(status.and_then(|status| self.node_of(parent, name, &status)) == Some(given))
    }

    /// With one link more than it has, for the replay to remove.
    fn unlinked_attributes(&mut self, id: NodeId) -> Result<AttrOut> {
        if !self.nodes.get(id)?.identity.kind().is_file() {
            return Err(Errno::NOENT);
        }
        let Ok(found) = self.locate(id) else {
            return Ok(AttrOut { attr: stand_in(id, libc::S_IFREG).attr, ..AttrOut::default() });
        };
        let mut shown = self.present_found(id, &found)?;
        shown.attr.nlink += 1;
        Ok(shown)
    }

    pub fn replay_attributes(&mut self, id: NodeId) -> Result<AttrOut> {
        if id == NODES {
            return Ok(AttrOut { attr: stand_in(NODES, libc::S_IFDIR | 0o700).attr, ..AttrOut::default() });
        }
        self.attributes(id, None)
    }

    /// The guest's kernel must not take a file that exists for removed.
    pub fn replay_remove(&mut self, parent: NodeId, name: Name) -> Result<()> {
        if parent == NODES {
            return Ok(());
        }
        let directory = self.directory(parent)?.file;
        let holds_stand_in = self.replay.threads.get(&self.caller.thread).is_some_and(|it| it.holds_stand_in);
        if holds_stand_in && self.child(parent, &directory, name)?.is_none() { Ok(()) } else { Err(Errno::BUSY) }
    }

    pub(super) fn report_unlinked(&mut self, id: NodeId) {
        let is_file = self.nodes.get(id).is_ok_and(|node| node.identity.kind().is_file());
        if is_file && self.watches.is_some() && self.root.only.is_none() && self.replay.unlinked.len() < MAX_UNLINKED {
            self.replay.unlinked.insert(id);
        }
    }

    pub fn has_unlinked(&self) -> bool {
        !self.replay.unlinked.is_empty()
    }

    pub fn take_changes(&mut self) -> Vec<Notice> {
        let events = self.watches.as_mut().map(Watches::take_events).unwrap_or_default();
        let mut notices: Vec<_> = events.touched.iter().filter_map(|touched| self.change(&events, touched)).collect();
        if events.some_were_lost {
            notices.push(Notice::Changed { path: Bytes::default(), event: Event::Attributes });
        }
        // By now the guest has forgotten those that nothing holds.
        let unlinked = std::mem::take(&mut self.replay.unlinked).into_iter().filter(|id| self.nodes.get(*id).is_ok());
        notices.extend(unlinked.map(|node| Notice::Unlinked { node }));
        self.release_dropped();
        notices
    }

    /// What counts is how the name stands now.
    fn change(&mut self, events: &Events, touched: &Touched) -> Option<Notice> {
        let (parent, name) = (touched.directory, Name::new(&touched.name).ok()?);
        let directory = self.locate(parent).ok()?.file;
        let status = self.child(parent, &directory, name).ok()?;
        let is_hidden = self.guard(parent, name, None).ok()? == Some(Guard::Hidden);
        if is_hidden || events.is_as_the_guest_left_it(touched, status.as_ref()) {
            return None;
        }
        // This finds what the host has renamed, even if we have had to close its descriptor.
        if let Some(id) = status.and_then(|status| self.node_of(parent, name, &status)) {
            let _ = self.follow(id, parent, name);
        }
        let event = match (event(touched, status.as_ref())?, &self.root.only) {
            (event, None) => event,
            // To remove or create a single file's name would undo the guest's bind mount of it.
            (Event::Removed(_), Some(_)) => return None,
            (Event::Created(_), Some(_)) => Event::Modified,
            (event, Some(_)) => event,
        };
        let mut names = self.nodes.path(parent).ok()?;
        names.push(name.bytes());
        let path = names.join(&b'/');
        (path.len() < PATH_MAX).then_some(Notice::Changed { path: Bytes(path), event })
    }
}

fn event(touched: &Touched, status: Option<&Status>) -> Option<Event> {
    let Some(status) = status else {
        let kind = if touched.first.contains(ReadFlags::ISDIR) { Kind::Directory } else { Kind::File };
        // What was created and has gone again, as an editor's temporary file, was never there for the guest.
        return (!touched.first.contains(ReadFlags::CREATE)).then_some(Event::Removed(kind));
    };
    Some(match (status.kind(), touched.all.intersects(APPEARED)) {
        (FileType::RegularFile, true) => Event::Created(Kind::File),
        (FileType::Directory, true) => Event::Created(Kind::Directory),
        (FileType::Symlink, true) => Event::Created(Kind::Symlink),
        (FileType::RegularFile, false) if touched.all.contains(ReadFlags::MODIFY) => Event::Modified,
        (FileType::RegularFile | FileType::Directory | FileType::Symlink, false) => Event::Attributes,
        _ => return None,
    })
}
