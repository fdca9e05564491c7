use std::fs;
use std::path::{Path, PathBuf};

use files::{FileError, Lock};

use super::GLANCE;

/// A mere look at a claim holds it for a moment, and so does a supervisor that is leaving. So we try for two seconds.
const ATTEMPTS: usize = 100;

/// The right to use an upper and to write its instance's metadata.
///
/// It locks a file of its own, since an upper is replaced by `reset`, and some VMMs lock their disks themselves.
pub struct Claim(pub(super) Lock);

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
        Ok(Lock::try_take(&Self::path(upper))?.map(Self))
    }

    pub(crate) fn is_held(upper: &Path) -> bool {
        Lock::is_held(&Self::path(upper))
    }

    /// Removes the lock file and any unfinished upper, and their directory if that leaves it empty.
    pub(crate) fn remove(self) -> Result<(), FileError> {
        let beside = files::list(files::parent(self.0.path()))?;
        beside
            .iter()
            .filter(|path| files::is_temporary(path) || files::name(path).starts_with(crate::workdir::TEMPORARY))
            .try_for_each(|path| files::remove_all(path))?;
        files::remove_all(self.0.path())?;
        let _ = fs::remove_dir(files::parent(self.0.path()));
        Ok(())
    }
}
