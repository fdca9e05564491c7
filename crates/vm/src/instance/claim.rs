use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use super::GLANCE;
use crate::files::{self, At, FileError};

/// A mere look at a claim holds it for a moment, and so does a supervisor that is leaving. So we try for two seconds.
const ATTEMPTS: usize = 100;

/// The right to use an upper and to write its instance's metadata.
///
/// It locks a file of its own, since an upper is replaced by `reset`, and some VMMs lock their disks themselves.
pub struct Claim {
    pub(super) file: File,
    pub(super) path: PathBuf,
}

impl Claim {
    pub(super) fn path(upper: &Path) -> PathBuf {
        upper.with_added_extension("claim")
    }

    /// `None` if another process has it.
    pub(super) fn take(upper: &Path) -> Result<Option<Self>, FileError> {
        for _ in 0..ATTEMPTS {
            files::create_private_dir(files::parent(upper))?;
            if let Some(claim) = Self::try_take(upper)? {
                return Ok(Some(claim));
            }
            std::thread::sleep(GLANCE);
        }
        Ok(None)
    }

    pub(crate) fn try_take(upper: &Path) -> Result<Option<Self>, FileError> {
        let path = Self::path(upper);
        let opened = File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let Some(file) = files::absent_is_none(opened).at("create", &path)? else { return Ok(None) };
        Ok(files::try_own(&file, &path)?.then_some(Self { file, path }))
    }

    pub(crate) fn is_held(upper: &Path) -> bool {
        File::open(Self::path(upper)).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// Removes the lock file and any unfinished upper, and their directory if that leaves it empty.
    pub(crate) fn remove(self) -> Result<(), FileError> {
        let beside = files::list(files::parent(&self.path))?;
        beside
            .iter()
            .filter(|path| files::name(path).starts_with(files::TEMPORARY))
            .try_for_each(|path| files::remove(path))?;
        files::remove(&self.path)?;
        let _ = fs::remove_dir(files::parent(&self.path));
        Ok(())
    }
}
