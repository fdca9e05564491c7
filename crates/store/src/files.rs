//! Locks, temporary files and atomic replacement, on which the rest of the store stands.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;
use crate::error::At;

/// A file that its owner keeps locked and removes when done. Found unlocked, it is what a dead process left.
#[derive(Debug)]
pub(crate) struct Owned {
    pub file: File,
    pub path: PathBuf,
    remove: bool,
}

impl Owned {
    /// Opens or creates `path`, and waits until no one else owns it.
    pub fn take(path: PathBuf) -> Result<Self, Error> {
        loop {
            let file = open_to_lock(&path)?;
            file.lock().at("lock", &path)?;
            // The last owner, or prune, may have removed the file while we waited.
            if is_at(&file, &path).at("examine", &path)? {
                return Ok(Self { file, path, remove: true });
            }
        }
    }

    /// A new, empty file in `dir`.
    pub fn fresh(dir: &Path, extension: &str) -> Result<Self, Error> {
        Self::take(dir.join(format!("{}.{extension}", uuid::Uuid::new_v4().simple())))
    }

    /// The file at `path`, if it is there and its owner is gone. Dropping the result leaves it in place.
    pub fn abandoned(path: PathBuf) -> Result<Option<Self>, Error> {
        let Some(file) = absent_is_none(File::open(&path)).at("open", &path)? else { return Ok(None) };
        match file.try_lock() {
            Ok(()) => Ok(is_at(&file, &path).at("examine", &path)?.then_some(Self { file, path, remove: false })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).at("lock", &path),
        }
    }

    pub fn remove_on_drop(&mut self, remove: bool) {
        self.remove = remove;
    }

    pub fn install(&mut self, target: &Path, mode: u32) -> Result<(), Error> {
        let installed = install(&self.file, &self.path, target, mode);
        // Once it is renamed, its old name may be another's.
        self.remove &= installed.is_err() && is_at(&self.file, &self.path).unwrap_or(false);
        installed
    }
}

/// Syncs the file at `path`, renames it to `target` and syncs the directory.
pub(crate) fn install(file: &File, path: &Path, target: &Path, mode: u32) -> Result<(), Error> {
    file.sync_all().at("write", path)?;
    fs::rename(path, target).at("create", target)?;
    // After the rename, so that a crash never leaves a partial download that cannot be opened for writing.
    file.set_permissions(Permissions::from_mode(mode)).at("set the mode of", target)?;
    sync_parent(target)
}

impl Drop for Owned {
    fn drop(&mut self) {
        if self.remove {
            // Prune sweeps what this leaves.
            let _ = fs::remove_file(&self.path);
        }
    }
}

pub(crate) fn open_to_lock(path: &Path) -> Result<File, Error> {
    File::options().read(true).write(true).create(true).truncate(false).open(path).at("create", path)
}

fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    let held = file.metadata()?;
    Ok(absent_is_none(fs::metadata(path))?.is_some_and(|named| (named.dev(), named.ino()) == (held.dev(), held.ino())))
}

pub(crate) fn sync_parent(path: &Path) -> Result<(), Error> {
    let dir = path.parent().unwrap_or(path);
    File::open(dir).and_then(|dir| dir.sync_all()).at("sync", dir)
}

pub(crate) fn absent_is_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

/// Whether there was a file to remove.
pub(crate) fn remove(path: &Path) -> Result<bool, Error> {
    Ok(absent_is_none(fs::remove_file(path)).at("remove", path)?.is_some())
}

/// The names in `dir`, sorted; none if it is absent.
pub(crate) fn list(dir: &Path) -> Result<Vec<std::ffi::OsString>, Error> {
    let Some(entries) = absent_is_none(fs::read_dir(dir)).at("list", dir)? else { return Ok(Vec::new()) };
    let mut names = entries.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>().at("list", dir)?;
    names.sort();
    Ok(names)
}

/// How long ago `path` was written. A time in the future counts as now.
pub(crate) fn age(path: &Path) -> Result<Option<Duration>, Error> {
    let modified = absent_is_none(fs::symlink_metadata(path).and_then(|file| file.modified())).at("examine", path)?;
    Ok(modified.map(|time| time.elapsed().unwrap_or_default()))
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let Some(bytes) = absent_is_none(fs::read(path)).at("read", path)? else { return Ok(None) };
    serde_json::from_slice(&bytes).map_err(|source| Error::Malformed { path: path.to_owned(), source })
}

/// Replaces `path` atomically and durably, through a temporary file in `scratch`.
pub(crate) fn write_json(scratch: &Path, path: &Path, value: &impl Serialize) -> Result<(), Error> {
    let mut temporary = Owned::fresh(scratch, "new")?;
    let bytes = serde_json::to_vec(value).map_err(io::Error::from).at("write", path)?;
    temporary.file.write_all(&bytes).at("write", path)?;
    temporary.install(path, 0o644)
}
