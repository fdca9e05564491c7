//! A result that appears whole at its path, or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::{Builder, TempPath};

/// Of a new file, before the umask.
const MODE: u32 = 0o666;

pub(crate) struct OutputFile {
    file: File,
    directory: PathBuf,
    ending: Ending,
}

enum Ending {
    /// The file has no name yet, so that even a kill leaves nothing.
    #[cfg(target_os = "linux")]
    Link(PathBuf),
    Rename(TempPath, PathBuf),
    /// To a pipe or a device.
    CopyTo(File),
    /// The file is that pipe or device.
    None,
}

impl OutputFile {
    /// For writing in order. `-` is standard output.
    pub fn stream(path: &Path) -> io::Result<Self> {
        let direct = |file| Ok(Self { file, directory: PathBuf::new(), ending: Ending::None });
        if path == Path::new("-") {
            if io::stdout().is_terminal() {
                return Err(io::Error::other("standard output is a terminal; redirect it, or name a file"));
            }
            return direct(io::stdout().as_fd().try_clone_to_owned()?.into());
        }
        match fs::metadata(path) {
            // A symlink stays, and its target is replaced.
            Ok(existing) if existing.is_file() => {
                let output = Self::beside(fs::canonicalize(path)?)?;
                output.file.set_permissions(existing.permissions())?;
                Ok(output)
            }
            Ok(_) => direct(File::options().write(true).open(path)?),
            Err(_) => Self::beside(std::path::absolute(path)?),
        }
    }

    /// For reading and writing anywhere. What goes to a pipe or a device is put together under `scratch` first.
    pub fn seekable(path: &Path, scratch: &Path) -> io::Result<Self> {
        match Self::stream(path)? {
            Self { file, ending: Ending::None, .. } => Ok(Self {
                file: tempfile::tempfile_in(scratch)?,
                directory: scratch.into(),
                ending: Ending::CopyTo(file),
            }),
            regular => Ok(regular),
        }
    }

    fn beside(path: PathBuf) -> io::Result<Self> {
        let directory = path.parent().unwrap_or(&path).to_owned();
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{Mode, OFlags, open};
            if Path::new("/proc/self/fd").exists()
                && let Ok(file) = open(&directory, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::from(MODE))
            {
                return Ok(Self { file: file.into(), directory, ending: Ending::Link(path) });
            }
        }
        let (file, name) =
            temporary_name().permissions(Permissions::from_mode(MODE)).tempfile_in(&directory)?.into_parts();
        Ok(Self { file, directory, ending: Ending::Rename(name, path) })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Where the bytes are being written, and so a place for scratch files of their size.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn finish(mut self) -> io::Result<()> {
        let (name, path) = match self.ending {
            Ending::None => return sync_if_disk(&self.file),
            Ending::CopyTo(mut target) => {
                self.file.rewind()?;
                io::copy(&mut self.file, &mut target)?;
                return sync_if_disk(&target);
            }
            Ending::Rename(name, path) => self.file.sync_data().map(|()| (name, path))?,
            #[cfg(target_os = "linux")]
            Ending::Link(path) => {
                use rustix::fs::{AtFlags, CWD, linkat};
                self.file.sync_data()?;
                let open_file = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&self.file));
                let link = |name: &Path| Ok(linkat(CWD, &open_file, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
                (temporary_name().make_in(&self.directory, link)?.into_temp_path(), path)
            }
        };
        name.persist(path)?;
        // A directory that may be written but not read cannot be synced.
        File::open(&self.directory).map_or(Ok(()), |directory| directory.sync_all())
    }
}

fn sync_if_disk(file: &File) -> io::Result<()> {
    if file.metadata()?.file_type().is_block_device() { file.sync_data() } else { Ok(()) }
}

fn temporary_name() -> Builder<'static, 'static> {
    let mut builder = Builder::new();
    builder.prefix(".subfloor-").suffix(".tmp");
    builder
}
