//! A file tree on a stream, for `cp`.
//!
//! The receiver trusts nothing. It names the top entry itself, takes only plain names below that, enters only real
//! directories, and puts files and links in place by renaming, which follows no link.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::direct_write;
use crate::wire::{Bytes, Wire, invalid};

const MAX_DEPTH: usize = 256;
/// What an entry counts for against the receiver's room, so that empty files cannot come without end.
const ENTRY_COST: u64 = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Entry {
    /// With its size, and followed by that many bytes.
    File(Header, u64),
    /// With its target.
    Symlink(Header, Bytes),
    /// Followed by its entries and [`Entry::End`].
    Directory(Header),
    End,
    Failed(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub name: Bytes,
    pub mode: u32,
    pub mtime: i64,
}

/// Names `path` in an error.
pub fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// The name that `source` takes inside a directory. `DIR/.` has none: its contents are copied.
pub fn name_of(source: &Path) -> Option<&OsStr> {
    source.file_name().filter(|_| !source.as_os_str().as_bytes().ends_with(b"/."))
}

/// Sends the tree at `path`, leaving out the devices, sockets and pipes in it.
pub fn send(path: &Path, stream: &mut dyn Write) -> io::Result<()> {
    let (entry, file) = match describe(path).map_err(at(path)) {
        Ok(described) => described,
        Err(error) => return Entry::Failed(error.to_string()).send(stream).and(Err(error)),
    };
    entry.send(&mut *stream)?;
    match (entry, file) {
        (Entry::File(_, size), Content::File(file)) => copy_exactly(file, stream, size).map_err(at(path)),
        (_, Content::Children(children)) => {
            children.iter().try_for_each(|child| send(child, stream))?;
            Entry::End.send(stream)
        }
        _ => Ok(()),
    }
}

enum Content {
    None,
    File(File),
    Children(Vec<PathBuf>),
}

fn describe(path: &Path) -> io::Result<(Entry, Content)> {
    let metadata = fs::symlink_metadata(path)?;
    let name = Bytes(path.file_name().unwrap_or_default().as_bytes().to_vec());
    let header = Header { name, mode: metadata.mode(), mtime: metadata.mtime() };
    if metadata.is_file() {
        Ok((Entry::File(header, metadata.len()), Content::File(File::open(path)?)))
    } else if metadata.is_symlink() {
        Ok((Entry::Symlink(header, Bytes(fs::read_link(path)?.into_os_string().into_vec())), Content::None))
    } else if metadata.is_dir() {
        let mut children = Vec::new();
        for child in fs::read_dir(path)? {
            let child = child?;
            let kind = child.file_type()?;
            if kind.is_file() || kind.is_dir() || kind.is_symlink() {
                children.push(child.path());
            }
        }
        Ok((Entry::Directory(header), Content::Children(children)))
    } else {
        Err(io::Error::other("it is no file, directory or symbolic link"))
    }
}

pub fn copy_exactly(from: impl Read, to: &mut dyn Write, size: u64) -> io::Result<()> {
    let mut from = io::BufReader::with_capacity(crate::agent::CHUNK, from.take(size));
    if io::copy(&mut from, to)? < size { Err(io::Error::other("the file was cut short")) } else { Ok(()) }
}

pub struct Receiver<R> {
    pub stream: R,
    /// How many bytes may still be written.
    pub room: u64,
    /// The permission bits that are kept.
    pub mode_mask: u32,
    /// Whether large files go past the page cache.
    pub writes_directly: bool,
    /// The user and the group that get what is written, if not the receiver's own.
    pub owner: Option<(u32, u32)>,
}

impl<R: Read> Receiver<R> {
    /// Writes one tree to `destination`, or into it as `name` if it is a directory.
    pub fn receive(&mut self, destination: &Path, name: Option<&OsStr>) -> io::Result<()> {
        let top = Entry::receive(&mut self.stream)?;
        self.receive_below(top, destination, name)
    }

    /// The same, for a caller that has read the top `entry` itself.
    pub fn receive_below(&mut self, entry: Entry, destination: &Path, name: Option<&OsStr>) -> io::Result<()> {
        match name {
            Some(name) if destination.is_dir() => self.write(entry, &destination.join(name), 0),
            // The directory that takes the contents is the caller's, and keeps its own mode.
            None if destination.is_dir() && matches!(entry, Entry::Directory(_)) => self.fill(destination, 0),
            _ => self.write(entry, destination, 0),
        }
    }

    fn write(&mut self, entry: Entry, path: &Path, depth: usize) -> io::Result<()> {
        let size = if let Entry::File(_, size) = entry { size } else { 0 };
        self.room =
            (self.room.checked_sub(size.max(ENTRY_COST))).ok_or_else(|| at(path)(io::ErrorKind::StorageFull.into()))?;
        match entry {
            Entry::File(header, size) => replace(path, |temporary| {
                let file = create_file(temporary, &mut self.stream, size, self.writes_directly)?;
                self.give_away(temporary)?;
                self.finish(&file, &header)
            }),
            Entry::Symlink(_, target) => replace(path, |temporary| {
                std::os::unix::fs::symlink(OsStr::from_bytes(&target.0), temporary)?;
                self.give_away(temporary)
            }),
            Entry::Directory(_) if depth >= MAX_DEPTH => Err(invalid("the tree is more than 256 directories deep")),
            Entry::Directory(header) => {
                if !fs::symlink_metadata(path).is_ok_and(|existing| existing.is_dir()) {
                    fs::DirBuilder::new()
                        .mode(0o700)
                        .create(path)
                        .and_then(|()| self.give_away(path))
                        .map_err(at(path))?;
                }
                self.fill(path, depth)?;
                File::open(path).and_then(|directory| self.finish(&directory, &header)).map_err(at(path))
            }
            Entry::End => Err(invalid("a directory ends that never began")),
            Entry::Failed(reason) => Err(io::Error::other(reason)),
        }
    }

    fn fill(&mut self, directory: &Path, depth: usize) -> io::Result<()> {
        loop {
            let entry = Entry::receive(&mut self.stream)?;
            let name = match &entry {
                Entry::End => return Ok(()),
                Entry::Failed(reason) => return Err(io::Error::other(reason.clone())),
                Entry::File(header, _) | Entry::Symlink(header, _) | Entry::Directory(header) => &header.name.0,
            };
            if matches!(name.as_slice(), b"" | b"." | b"..") || name.contains(&b'/') {
                return Err(invalid("an entry's name is no plain file name"));
            }
            let path = directory.join(OsStr::from_bytes(name));
            self.write(entry, &path, depth + 1)?;
        }
    }

    fn give_away(&self, path: &Path) -> io::Result<()> {
        self.owner.map_or(Ok(()), |(uid, gid)| std::os::unix::fs::lchown(path, Some(uid), Some(gid)))
    }

    fn finish(&self, file: &File, header: &Header) -> io::Result<()> {
        let since_epoch = Duration::from_secs(header.mtime.try_into().unwrap_or(0));
        file.set_modified(SystemTime::UNIX_EPOCH.checked_add(since_epoch).unwrap_or(SystemTime::UNIX_EPOCH))?;
        file.set_permissions(Permissions::from_mode(header.mode & self.mode_mask))
    }
}

/// Makes a private file of the next `size` bytes of `stream`. With `directly`, a large one goes past the page cache.
pub fn create_file(path: &Path, mut stream: impl Read, size: u64, directly: bool) -> io::Result<File> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let written = if directly { direct_write::copy_pieces(&mut stream, &file, size)? } else { 0 };
    copy_exactly(stream, &mut file, size - written).map(|()| file)
}

/// Makes `path` under another name first, so that a broken copy spoils no file that was there.
pub fn replace(path: &Path, make: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    use std::hash::{BuildHasher, RandomState};
    let temporary = path.with_file_name(format!(".subfloor-{:016x}", RandomState::new().hash_one(path)));
    make(&temporary).and_then(|()| fs::rename(&temporary, path)).map_err(|error| {
        let _ = fs::remove_file(&temporary);
        at(path)(match error.kind() {
            io::ErrorKind::ResourceBusy => {
                io::Error::new(error.kind(), "it is a mount point, which cannot be replaced")
            }
            _ => error,
        })
    })
}
