//! File operations that name their path when they fail.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::ops::Add;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;
use store::Store;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}", path.display())]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    source: io::Error,
}

pub(crate) trait At<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, FileError>;
}

impl<T, E: Into<io::Error>> At<T> for Result<T, E> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, FileError> {
        self.map_err(|source| FileError { action, path: path.to_owned(), source: source.into() })
    }
}

/// Where this crate keeps what Shed's layout has no place for.
#[derive(Clone, Copy)]
pub(crate) enum Area {
    /// A directory for each running VMM.
    Running,
    /// The console logs of failed boots.
    Logs,
    /// Unpacked kernels, and whether KVM runs them.
    Kernels,
}

impl Area {
    pub fn path(self, store: &Store) -> PathBuf {
        store.own(match self {
            Self::Running => "running",
            Self::Logs => "logs",
            Self::Kernels => "kernels",
        })
    }

    pub fn create(self, store: &Store) -> Result<PathBuf, FileError> {
        let path = self.path(store);
        fs::create_dir_all(&path).at("create", &path)?;
        Ok(path)
    }
}

pub(crate) fn absent_is_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

/// Makes a directory that only its owner can enter, since it holds a guest's data or its agent's socket.
pub(crate) fn create_private_dir(path: &Path) -> Result<(), FileError> {
    fs::create_dir_all(parent(path)).at("create", parent(path))?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).at("create", path)?;
    sync_parent(path)
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

pub(crate) fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

pub(crate) fn sync_parent(path: &Path) -> Result<(), FileError> {
    File::open(parent(path)).and_then(|directory| directory.sync_all()).at("sync", parent(path))
}

/// The entries of a directory in order; none if it is absent.
pub(crate) fn list(directory: &Path) -> Result<Vec<PathBuf>, FileError> {
    let entries = absent_is_none(fs::read_dir(directory)).at("list", directory)?.into_iter().flatten();
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>().at("list", directory)?;
    paths.sort();
    Ok(paths)
}

/// Removes a file or a whole directory, if it is there.
pub(crate) fn remove(path: &Path) -> Result<(), FileError> {
    let is_directory = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir());
    let removed = if is_directory { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    absent_is_none(removed).map(drop).at("remove", path)
}

/// Replaces `path`, atomically and durably, with what `fill` writes. Only its owner can read it.
pub(crate) fn replace(path: &Path, fill: impl FnOnce(&File) -> io::Result<()>) -> Result<(), FileError> {
    let temporary = tempfile::Builder::new().prefix(TEMPORARY).tempfile_in(parent(path)).at("create", path)?;
    fill(temporary.as_file()).and_then(|()| temporary.as_file().sync_all()).at("write", path)?;
    temporary.persist(path).at("create", path)?;
    sync_parent(path)
}

/// Gives the new `file` at `path` its mode, and makes it durable.
pub(crate) fn seal(file: &File, path: &Path, mode: u32) -> Result<(), FileError> {
    file.set_permissions(fs::Permissions::from_mode(mode)).and_then(|()| file.sync_all()).at("write", path)?;
    sync_parent(path)
}

/// How the names of unfinished files and directories begin.
pub(crate) const TEMPORARY: &str = ".new-";

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<(), FileError> {
    replace(path, |mut file| file.write_all((serde_json::to_string_pretty(value)? + "\n").as_bytes()))
}

/// Takes the lock on `file`, opened from `path`. Fails if another process has it, or has removed it meanwhile.
pub(crate) fn try_own(file: &File, path: &Path) -> Result<bool, FileError> {
    match file.try_lock() {
        Ok(()) => Ok(is_same(file.metadata(), fs::metadata(path))),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error).at("lock", path),
    }
}

pub(crate) fn is_same(one: io::Result<fs::Metadata>, other: io::Result<fs::Metadata>) -> bool {
    matches!((one, other), (Ok(one), Ok(other)) if (one.dev(), one.ino()) == (other.dev(), other.ino()))
}

/// Calls `act` with a name for the socket at `path` that fits in a socket address, however deep the store lies.
pub(crate) fn with_socket_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    const MAX_LENGTH: usize = 100;
    if path.as_os_str().len() <= MAX_LENGTH || !cfg!(target_os = "linux") {
        return act(path);
    }
    let directory = File::open(parent(path))?;
    act(Path::new(&format!("/proc/self/fd/{}/{}", directory.as_raw_fd(), name(path))))
}

/// The size of files as they read, and the space that they take.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Usage {
    pub logical_bytes: u64,
    pub physical_bytes: u64,
}

impl Usage {
    /// Of a file, or of all the files below a directory. What cannot be read counts as nothing.
    pub fn of(path: &Path) -> Self {
        match fs::symlink_metadata(path) {
            Ok(metadata) if metadata.is_dir() => list(path).unwrap_or_default().iter().map(|path| Self::of(path)).sum(),
            Ok(metadata) => Self { logical_bytes: metadata.len(), physical_bytes: metadata.blocks() * 512 },
            Err(_) => Self::default(),
        }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            logical_bytes: self.logical_bytes + other.logical_bytes,
            physical_bytes: self.physical_bytes + other.physical_bytes,
        }
    }
}

impl std::iter::Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}
