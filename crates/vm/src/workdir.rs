//! A private directory for one VMM's sockets and throwaway files, which goes when its owner does.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use store::Store;

use crate::files::{self, Area, At, FileError};
use crate::process;

pub struct WorkDir {
    path: PathBuf,
    /// Tells a directory in use from one that a crash of the host left.
    _lock: File,
    janitor: Option<Child>,
}

impl WorkDir {
    pub fn new(store: &Store) -> Result<Self, FileError> {
        let area = Area::Running.create(store)?;
        for (abandoned, _lock) in abandoned(&area, "")? {
            // Another user's, in a shared store, is not ours to remove.
            let _ = files::remove(&abandoned);
        }
        Self::inside(&area, "")
    }

    pub(crate) fn inside(parent: &Path, prefix: &str) -> Result<Self, FileError> {
        loop {
            let path = parent.join(format!("{prefix}{}", &crate::new_machine_id()[..12]));
            let janitor = janitor(&path);
            files::create_private_dir(&path)?;
            // Until it is locked, another process may take it for abandoned.
            if let Some(lock) = files::absent_is_none(File::open(&path)).at("open", &path)?
                && files::try_own(&lock, &path)?
            {
                return Ok(Self { path, _lock: lock, janitor });
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for WorkDir {
    fn drop(&mut self) {
        let _ = files::remove(&self.path);
        if let Some(janitor) = &mut self.janitor {
            let _ = janitor.kill();
            let _ = janitor.wait();
        }
    }
}

/// A shell that removes `path` when its input closes, which even SIGKILL brings about. Without one, the next VM does.
fn janitor(path: &Path) -> Option<Child> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", "read -r _; exec rm -rf -- \"$0\""]).arg(path).env("PATH", "/bin:/usr/bin");
    process::detach(&mut command);
    command.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok()
}

/// The work directories in `parent` whose owners are gone, each with its lock taken.
pub(crate) fn abandoned(parent: &Path, prefix: &str) -> Result<Vec<(PathBuf, File)>, FileError> {
    let own = |path: PathBuf| {
        let lock = File::open(&path).ok()?;
        files::try_own(&lock, &path).ok()?.then_some((path, lock))
    };
    Ok(files::list(parent)?.into_iter().filter(|path| files::name(path).starts_with(prefix)).filter_map(own).collect())
}
