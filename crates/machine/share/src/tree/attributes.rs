//! Reads and sets what a file is like: its status, and its extended attributes.

use std::ffi::CStr;

use fuse_backend_rs::abi::fuse_abi::{Attr, AttrOut, FATTR_FH, Kstatfs, ROOT_ID, SetattrIn, SetattrValid as Valid};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, XattrFlags, readlinkat, utimensat};
use rustix::io::{Errno, Result};

use super::Tree;
use super::owners::{ACCESS_ACL, DEFAULT_ACL, OWN_XATTRS, User};
use crate::host::{self, Found, XATTR_MAX, proc_path};
use crate::lease::{Deadline, LEASE};
use crate::nodes::{NodeId, Place};
use crate::status::Status;

/// The other namespaces grant privileges on the host.
fn is_shared_xattr(name: &[u8]) -> bool {
    name.starts_with(b"user.") && !name.starts_with(OWN_XATTRS.as_bytes())
}

impl Tree {
    /// The attributes that the guest is shown, and their lease.
    pub(super) fn present(&mut self, id: NodeId, status: &Status, owner: Option<User>) -> Result<AttrOut> {
        let mut attr = Attr { ino: self.root.inode_number(status), ..status.attr };
        let partial_append = self.appends.get(&id).map_or(0, |partial| partial.bytes.len() as u64);
        attr.size += partial_append;
        if status.kind().is_file() && self.note_replayed(id) {
            self.drop_pages_if_newly_locked(id, &mut attr)?;
        }
        let node = self.nodes.get_mut(id)?;
        let is_for_all = self.owners.show(&mut attr, owner, self.caller.uid, &mut node.visited);
        let is_changing = status.kind().is_file()
            && (node.is_lockable || status.was_just_written() || partial_append > 0 || self.root.only.is_some());
        let is_leased = is_for_all && !is_changing && !node.leases.withheld.is_ahead();
        node.leases.attributes = if is_leased { Deadline::of_lease() } else { Deadline::default() };
        node.leases.size_stamp = status.size_stamp();
        Ok(AttrOut { attr, attr_valid_nsec: if is_leased { LEASE.subsec_nanos() } else { 0 }, ..AttrOut::default() })
    }

    /// The guest's kernel drops its pages when the time differs from the last one, which a write under the lock need
    /// not have changed. These attributes have no lease, so no program sees them.
    fn drop_pages_if_newly_locked(&mut self, id: NodeId, attr: &mut Attr) -> Result<()> {
        if self.nodes.get(id)?.is_newly_locked {
            attr.mtimensec ^= u32::try_from(self.nodes.unused_id() % 511).unwrap_or_default() + 1;
        }
        Ok(())
    }

    pub(super) fn present_found(&mut self, id: NodeId, found: &Found) -> Result<AttrOut> {
        let owner = self.recorded_owner(id, found);
        self.present(id, &found.status, owner)
    }

    /// The guest's kernel names a handle only when it asks for the sake of a read or a seek, and never for `fstat`.
    pub fn attributes(&mut self, id: NodeId, fh: Option<u64>) -> Result<AttrOut> {
        if let Some(fh) = fh {
            let found = Found::new(host::duplicate(self.file(id, fh)?)?)?;
            let mut shown = self.present_found(id, &found)?;
            self.drop_pages_if_newly_locked(id, &mut shown.attr)?;
            return Ok(shown);
        }
        // A replay must not change the size under those who read an earlier version of a single file.
        let earlier = self.cached_version().filter(|_| self.is_replaying() && id != ROOT_ID);
        let found = match earlier.and_then(|handle| handle.own.as_ref()) {
            Some(own) => Found::new(host::duplicate(&own.file)?),
            None => self.find_to_inspect(id).or_else(|error| self.open_version(id).ok_or(error)),
        };
        match (found, &self.nodes.get(id)?.place) {
            (Ok(found), _) => self.present_found(id, &found),
            (Err(_), Place::Removed(status)) => self.present(id, &status.clone(), None),
            (Err(error), _) => Err(error),
        }
    }

    /// A single file that the host has removed, if the guest has it open.
    fn open_version(&self, id: NodeId) -> Option<Found> {
        self.root.only.as_ref()?;
        let own = self.handles.values().filter(|handle| handle.node == id).find_map(|handle| handle.own.as_ref())?;
        host::duplicate(&own.file).and_then(Found::new).ok()
    }

    fn find_to_change(&mut self, id: NodeId, find: impl FnOnce(&mut Self, NodeId) -> Result<Found>) -> Result<Found> {
        self.root.check_writable()?;
        let found = find(self, id)?;
        self.check_writable(id)?;
        if found.status.is_device() || (id == ROOT_ID && self.root.only.is_some()) {
            Err(Errno::PERM)
        } else {
            Ok(found)
        }
    }

    pub fn set_attributes(&mut self, id: NodeId, wanted: &SetattrIn) -> Result<AttrOut> {
        let valid = Valid::from_bits_truncate(wanted.valid);
        // Only `ftruncate` names its handle.
        let fh = (wanted.valid & FATTR_FH != 0).then_some(wanted.fh);
        let mut found = match fh {
            Some(fh) => self.find_to_change(id, |tree, id| Found::new(host::duplicate(tree.file(id, fh)?)?)),
            None if valid.contains(Valid::SIZE) => self.find_to_change(id, Self::by_name),
            None => self.find_to_change(id, Self::by_name_or_descriptor),
        }?;
        if valid.intersects(Valid::UID | Valid::GID) {
            let (uid, gid) = (valid.contains(Valid::UID), valid.contains(Valid::GID));
            self.change_owner(id, &found, uid.then_some(wanted.uid), gid.then_some(wanted.gid))?;
        }
        if valid.contains(Valid::MODE) {
            found.set_mode(wanted.mode)?;
            self.nodes.get_mut(id)?.visited = Deadline::default();
        }
        match fh {
            _ if !valid.contains(Valid::SIZE) => {}
            Some(fh) => self.truncate(id, fh, wanted.size)?,
            None => self.truncate_found(id, &found, wanted.size)?,
        }
        if valid.intersects(Valid::ATIME | Valid::MTIME) {
            let time = |given, now, seconds: u64, nanoseconds: u32| match (valid.contains(given), valid.contains(now)) {
                (true, false) => Timespec { tv_sec: seconds.cast_signed(), tv_nsec: nanoseconds.into() },
                (true, true) => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
                (false, _) => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            };
            let times = Timestamps {
                last_access: time(Valid::ATIME, Valid::ATIME_NOW, wanted.atime, wanted.atimensec),
                last_modification: time(Valid::MTIME, Valid::MTIME_NOW, wanted.mtime, wanted.mtimensec),
            };
            utimensat(CWD, proc_path(&found.file), &times, AtFlags::empty())?;
        }
        found.status = Status::of(&found.file)?;
        self.note_node(id, &found.status);
        self.present_found(id, &found)
    }

    pub fn read_link(&mut self, id: NodeId) -> Result<Vec<u8>> {
        Ok(readlinkat(self.by_name(id)?.file, c"", Vec::new())?.into_bytes())
    }

    pub fn space(&mut self, id: NodeId) -> Result<Kstatfs> {
        let space = rustix::fs::fstatvfs(self.locate(id).or_else(|_| self.resolve(ROOT_ID))?.file)?;
        let narrow = |number: u64| number.try_into().unwrap_or(u32::MAX);
        Ok(Kstatfs {
            blocks: space.f_blocks,
            bfree: space.f_bfree,
            bavail: space.f_bavail,
            files: space.f_files,
            ffree: space.f_ffree,
            bsize: narrow(space.f_bsize),
            namelen: narrow(space.f_namemax),
            frsize: narrow(space.f_frsize),
            ..Kstatfs::default()
        })
    }

    pub fn xattr(&mut self, id: NodeId, name: &CStr) -> Result<Vec<u8>> {
        if name == ACCESS_ACL {
            return self.acl(id);
        } else if !is_shared_xattr(name.to_bytes()) {
            return Err(Errno::NODATA);
        }
        let (file, mut value) = (self.find_to_inspect(id)?.file, vec![0; XATTR_MAX]);
        let length = self.despite_modes(&[&file], || rustix::fs::getxattr(proc_path(&file), name, &mut value[..]))?;
        value.truncate(length);
        Ok(value)
    }

    pub fn xattr_names(&mut self, id: NodeId) -> Result<Vec<u8>> {
        if id == ROOT_ID && self.root.only.is_some() {
            return Ok(Vec::new());
        }
        let names = host::xattr_names(&self.find_to_inspect(id)?.file, None)?;
        Ok(names.split_inclusive(|byte| *byte == 0).filter(|name| is_shared_xattr(name)).flatten().copied().collect())
    }

    /// Without a value, removes it.
    pub fn set_xattr(&mut self, id: NodeId, name: &CStr, value: Option<&[u8]>, flags: u32) -> Result<()> {
        let found = self.find_to_change(id, Self::by_name_or_descriptor)?;
        let path = proc_path(&found.file);
        match value {
            None if name == ACCESS_ACL || name == DEFAULT_ACL => return Ok(()),
            Some(acl) if name == ACCESS_ACL => {
                found.set_mode(found.status.permissions() & !0o777 | self.owners.mode_of(acl)?)?
            }
            None if !is_shared_xattr(name.to_bytes()) => return Err(Errno::NODATA),
            Some(_) if !is_shared_xattr(name.to_bytes()) => return Err(Errno::OPNOTSUPP),
            None => self.despite_modes(&[&found.file], || rustix::fs::removexattr(&path, name))?,
            Some(value) => {
                let flags = XattrFlags::from_bits_retain(flags);
                self.despite_modes(&[&found.file], || rustix::fs::setxattr(&path, name, value, flags))?;
            }
        }
        self.note_node(id, &Status::of(&found.file)?);
        Ok(())
    }
}
