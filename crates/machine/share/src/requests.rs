//! Decodes each FUSE request, hands it to the tree, and encodes the result.
//!
//! What is left out is answered with `ENOSYS`, after which the guest's kernel stops asking.

use std::ffi::CStr;

use fuse_backend_rs::abi::fuse_abi::{
    BatchForgetIn, CreateIn, FSYNC_FDATASYNC, FallocateIn, FlushIn, ForgetIn, ForgetOne, FsOptions, FsyncIn,
    GETATTR_FH, GetattrIn, GetxattrIn, GetxattrOut, InHeader, InitIn, InitOut, KERNEL_MINOR_VERSION, KERNEL_VERSION,
    LinkIn, LkIn, LkOut, LseekIn, LseekOut, MkdirIn, MknodIn, OpenIn, OpenOut, ROOT_ID, ReadIn, ReleaseIn, Rename2In,
    RenameIn, SetxattrIn, WriteIn, WriteOut,
};
use protocol::share::control::Control;
use protocol::share::message::{MAX_DATA, MAX_MESSAGE};
use rustix::fs::AtFlags;
use rustix::io::{Errno, Result};
use vm_memory::ByteValued;

use crate::host::{Name, errno};
use crate::tree::{Data, Flush, New, Tree, Wanted};

/// The library's conversion of a number to its `Opcode` is unsound for the numbers that have none.
mod op {
    pub const LOOKUP: u32 = 1;
    pub const FORGET: u32 = 2;
    pub const GETATTR: u32 = 3;
    pub const SETATTR: u32 = 4;
    pub const READLINK: u32 = 5;
    pub const SYMLINK: u32 = 6;
    pub const MKNOD: u32 = 8;
    pub const MKDIR: u32 = 9;
    pub const UNLINK: u32 = 10;
    pub const RMDIR: u32 = 11;
    pub const RENAME: u32 = 12;
    pub const LINK: u32 = 13;
    pub const OPEN: u32 = 14;
    pub const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    pub const STATFS: u32 = 17;
    pub const RELEASE: u32 = 18;
    pub const FSYNC: u32 = 20;
    pub const SETXATTR: u32 = 21;
    pub const GETXATTR: u32 = 22;
    pub const LISTXATTR: u32 = 23;
    pub const REMOVEXATTR: u32 = 24;
    pub const FLUSH: u32 = 25;
    pub const INIT: u32 = 26;
    pub const OPENDIR: u32 = 27;
    pub const READDIR: u32 = 28;
    pub const RELEASEDIR: u32 = 29;
    pub const FSYNCDIR: u32 = 30;
    pub const GETLK: u32 = 31;
    pub const SETLK: u32 = 32;
    pub const SETLKW: u32 = 33;
    pub const CREATE: u32 = 35;
    pub const INTERRUPT: u32 = 36;
    pub const DESTROY: u32 = 38;
    pub const BATCH_FORGET: u32 = 42;
    pub const FALLOCATE: u32 = 43;
    pub const READDIRPLUS: u32 = 44;
    pub const RENAME2: u32 = 45;
    pub const LSEEK: u32 = 46;
}

/// `FUSE_DIRECT_IO_ALLOW_MMAP`, in the second word of flags.
const DIRECT_IO_ALLOW_MMAP: u32 = 1 << 4;

pub(crate) enum Answer {
    /// The request takes none.
    Nothing,
    Bytes(Vec<u8>),
    /// So many bytes have been given to [`Data::copy_from`].
    Copied(usize),
    /// These bytes, once the sync is done.
    AfterSync(Flush, Vec<u8>),
    /// No bytes, once the lock is taken.
    AfterLock(Wanted),
    /// The wait that has this ticket is to end.
    Interrupt(u64),
}

fn answer(value: impl ByteValued) -> Answer {
    Answer::Bytes(value.as_slice().to_vec())
}

fn done((): ()) -> Answer {
    Answer::Bytes(Vec::new())
}

/// What is left of a request.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or(Errno::INVAL)
    }

    fn take<T: ByteValued + Default>(&mut self) -> Result<T> {
        let mut value = T::default();
        value.as_mut_slice().copy_from_slice(self.bytes(size_of::<T>())?);
        Ok(value)
    }

    fn text(&mut self) -> Result<&'a CStr> {
        let text = CStr::from_bytes_until_nul(self.0).map_err(|_| Errno::INVAL)?;
        self.bytes(text.count_bytes() + 1)?;
        Ok(text)
    }

    fn name(&mut self) -> Result<Name<'a>> {
        Name::new(self.text()?)
    }
}

/// `data` has what follows the header.
pub(crate) fn carry_out(tree: &mut Tree, header: &InHeader, data: &mut dyn Data) -> Result<Answer> {
    let (opcode, node) = (header.opcode, header.nodeid);
    let length = (header.len as usize).checked_sub(size_of::<InHeader>()).filter(|length| *length <= MAX_MESSAGE);
    let mut body = vec![0; if opcode == op::WRITE { size_of::<WriteIn>() } else { length.ok_or(Errno::INVAL)? }];
    data.read_exact(&mut body).map_err(errno)?;
    let fields = &mut Fields(&body);
    if opcode != op::WRITE {
        let uses_content =
            matches!(opcode, op::SETATTR | op::FSYNC | op::FALLOCATE | op::LSEEK | op::SETLK | op::SETLKW);
        tree.finish_appends_before(node, uses_content && !tree.is_replaying());
    }
    if !matches!(opcode, op::LOOKUP | op::GETATTR | op::GETXATTR | op::READLINK | op::RELEASE | op::RELEASEDIR) {
        tree.end_retry();
    }
    if opcode == op::LOOKUP
        && node == ROOT_ID
        && let Some(control) = Control::parse(Fields(&body).text()?.to_bytes())
    {
        return match control {
            _ if header.uid != 0 => Err(Errno::PERM),
            Control::Interrupt { ticket } => Ok(Answer::Interrupt(ticket)),
            control => tree.obey(control).map(answer),
        };
    }
    if tree.is_replaying()
        && let Some(answer) = pretend(tree, opcode, node, &mut Fields(&body)).transpose()
    {
        return answer;
    }
    match opcode {
        op::INIT => init(tree, fields).map(answer),
        op::DESTROY => {
            tree.reset(false);
            Ok(done(()))
        }
        op::FORGET => {
            let _ = fields.take().map(|ForgetIn { nlookup }| tree.forget(node, nlookup));
            Ok(Answer::Nothing)
        }
        op::BATCH_FORGET => {
            let _ = fields.take::<BatchForgetIn>();
            while let Ok(ForgetOne { nodeid, nlookup }) = fields.take() {
                tree.forget(nodeid, nlookup);
            }
            Ok(Answer::Nothing)
        }
        // Only one front gets these, so the agent reports signals for both.
        op::INTERRUPT => Ok(Answer::Nothing),

        op::LOOKUP => tree.lookup(node, fields.name()?).map(answer),
        op::MKNOD | op::MKDIR | op::SYMLINK => {
            let (name, new) = new_name(opcode, fields)?;
            tree.make(node, name, new).map(answer)
        }
        op::LINK => tree.link(fields.take::<LinkIn>()?.oldnodeid, node, fields.name()?).map(answer),
        op::CREATE => {
            let CreateIn { flags, mode, .. } = fields.take()?;
            let (entry, opened) = tree.create(node, fields.name()?, flags, mode)?;
            Ok(Answer::Bytes([entry.as_slice(), opened.as_slice()].concat()))
        }
        op::UNLINK => tree.remove(node, fields.name()?, AtFlags::empty()).map(done),
        op::RMDIR => tree.remove(node, fields.name()?, AtFlags::REMOVEDIR).map(done),
        op::RENAME => {
            let RenameIn { newdir } = fields.take()?;
            tree.rename((node, fields.name()?), (newdir, fields.name()?), 0).map(done)
        }
        op::RENAME2 => {
            let Rename2In { newdir, flags, .. } = fields.take()?;
            tree.rename((node, fields.name()?), (newdir, fields.name()?), flags).map(done)
        }

        op::GETATTR => {
            let GetattrIn { flags, fh, .. } = fields.take()?;
            tree.attributes(node, (flags & GETATTR_FH != 0).then_some(fh)).map(answer)
        }
        op::SETATTR => tree.set_attributes(node, &fields.take()?).map(answer),
        op::READLINK => tree.read_link(node).map(Answer::Bytes),
        op::STATFS => tree.space(node).map(answer),
        op::GETXATTR => sized(fields.take()?, tree.xattr(node, fields.text()?)?),
        op::LISTXATTR => sized(fields.take()?, tree.xattr_names(node)?),
        op::SETXATTR => {
            let SetxattrIn { size, flags } = fields.take()?;
            tree.set_xattr(node, fields.text()?, Some(fields.bytes(size as usize)?), flags).map(done)
        }
        op::REMOVEXATTR => tree.set_xattr(node, fields.text()?, None, 0).map(done),

        op::OPEN => tree.open(node, fields.take::<OpenIn>()?.flags).map(answer),
        op::READ => tree.read(node, &fields.take()?, data).map(Answer::Copied),
        op::WRITE => {
            let (size, flush) = tree.write(node, &fields.take()?, data)?;
            let written = WriteOut { size: size.try_into().map_err(|_| Errno::INVAL)?, padding: 0 };
            Ok(flush.map_or_else(|| answer(written), |flush| Answer::AfterSync(flush, written.as_slice().to_vec())))
        }
        op::FALLOCATE => {
            let FallocateIn { fh, offset, length, mode, .. } = fields.take()?;
            tree.allocate(node, fh, mode, offset, length).map(done)
        }
        op::LSEEK => {
            let LseekIn { fh, offset, whence, .. } = fields.take()?;
            Ok(answer(LseekOut { offset: tree.seek(node, fh, offset, whence)? }))
        }
        op::FSYNC => {
            let FsyncIn { fh, fsync_flags, .. } = fields.take()?;
            Ok(Answer::AfterSync(tree.sync(node, fh, fsync_flags & FSYNC_FDATASYNC != 0)?, Vec::new()))
        }
        op::FLUSH => {
            let FlushIn { fh, lock_owner, .. } = fields.take()?;
            tree.close(node, fh, lock_owner).map(done)
        }
        op::RELEASE | op::RELEASEDIR => {
            tree.release(node, fields.take::<ReleaseIn>()?.fh);
            Ok(done(()))
        }

        op::OPENDIR => tree.open_directory(node).map(answer),
        op::READDIR | op::READDIRPLUS => {
            tree.list(node, &fields.take::<ReadIn>()?, opcode == op::READDIRPLUS).map(Answer::Bytes)
        }
        op::FSYNCDIR => Ok(Answer::AfterSync(tree.sync_directory(node, fields.take::<FsyncIn>()?.fh)?, Vec::new())),

        op::GETLK => Ok(answer(LkOut { lk: tree.test_lock(&Wanted::new(node, &fields.take()?, false)?)? })),
        op::SETLK | op::SETLKW => {
            let wanted = Wanted::new(node, &fields.take::<LkIn>()?, opcode == op::SETLKW)?;
            Ok(tree.try_lock(&wanted)?.map_or(Answer::AfterLock(wanted), done))
        }
        _ => Err(Errno::NOSYS),
    }
}

/// Answers a thread that replays the host's changes. `None` for a request that changes nothing anyway.
fn pretend(tree: &mut Tree, opcode: u32, node: u64, fields: &mut Fields) -> Result<Option<Answer>> {
    Ok(Some(match opcode {
        op::LOOKUP => answer(tree.replay_lookup(node, fields.name()?)?),
        // What the host made stands for what the guest asks to make.
        op::MKNOD | op::MKDIR | op::SYMLINK => answer(tree.lookup(node, new_name(opcode, fields)?.0)?),
        op::UNLINK | op::RMDIR => done(tree.replay_remove(node, fields.name()?)?),
        op::GETATTR | op::SETATTR => answer(tree.replay_attributes(node)?),
        // No handle has the number 0.
        op::OPEN => answer(OpenOut::default()),
        _ => return Ok(None),
    }))
}

fn new_name<'a>(opcode: u32, fields: &mut Fields<'a>) -> Result<(Name<'a>, New<'a>)> {
    let new = match opcode {
        op::MKNOD => New::Node { mode: fields.take::<MknodIn>()?.mode },
        op::MKDIR => New::Directory { mode: fields.take::<MkdirIn>()?.mode },
        _ => return Ok((fields.name()?, New::Symlink { target: fields.text()? })),
    };
    Ok((fields.name()?, new))
}

/// A request with no room asks for the size.
fn sized(request: GetxattrIn, value: Vec<u8>) -> Result<Answer> {
    let size = u32::try_from(value.len()).map_err(|_| Errno::RANGE)?;
    match request.size {
        0 => Ok(answer(GetxattrOut { size, padding: 0 })),
        room if size <= room => Ok(Answer::Bytes(value)),
        _ => Err(Errno::RANGE),
    }
}

fn init(tree: &mut Tree, fields: &mut Fields) -> Result<InitOut> {
    let InitIn { major, max_readahead, flags, .. } = fields.take()?;
    if major != KERNEL_VERSION {
        return Err(Errno::PROTO);
    }
    // No write-back cache: with one, the guest would ignore the sizes and times that the host reports.
    let wanted = FsOptions::ASYNC_READ
        | FsOptions::ASYNC_DIO
        | FsOptions::ATOMIC_O_TRUNC
        | FsOptions::AUTO_INVAL_DATA
        | FsOptions::BIG_WRITES
        | FsOptions::DO_READDIRPLUS
        | FsOptions::FLOCK_LOCKS
        | FsOptions::HANDLE_KILLPRIV_V2
        | FsOptions::INIT_EXT
        | FsOptions::MAX_PAGES
        | FsOptions::PARALLEL_DIROPS
        | FsOptions::POSIX_ACL
        | FsOptions::POSIX_LOCKS;
    let flags2 = fields.take::<u32>().unwrap_or(0) & DIRECT_IO_ALLOW_MMAP;
    tree.reset(flags2 != 0);
    Ok(InitOut {
        major,
        minor: KERNEL_MINOR_VERSION,
        max_readahead,
        flags: flags & u32::try_from(wanted.bits()).map_err(|_| Errno::PROTO)?,
        flags2,
        // A release is a background request. If it had to queue, a later lock could overtake it.
        max_background: u16::MAX,
        congestion_threshold: u16::MAX,
        // In bytes, since pages differ in size.
        max_write: MAX_DATA.try_into().map_err(|_| Errno::PROTO)?,
        max_pages: 256,
        time_gran: 1,
        ..InitOut::default()
    })
}
