//! The writable disk of a guest: a sparse ext4 file.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use files::{At, FileError};
use guest::boot::UpperState;
use rustix::fs::SeekFrom;
use rustix::io::Errno;

pub const DEFAULT_SIZE: u64 = 5 << 30;
const BLOCK: usize = 4096;

fn format(file: &File, size: u64) -> io::Result<()> {
    ext4::format_empty(file, size, uuid::Uuid::new_v4().into_bytes()).map_err(io::Error::other)
}

/// An empty upper for one boot. Nothing is synced, since nothing will be wanted after a crash.
pub fn create_throwaway(path: &Path, size: u64) -> Result<(), FileError> {
    File::create_new(path).and_then(|file| format(&file, size)).at("create", path)
}

/// Puts an empty upper at `path`. After a crash there is either the old one or the new.
pub(crate) fn create(path: &Path, size: u64) -> Result<(), FileError> {
    files::replace(path, |file| format(file, size))
}

/// Makes the disk larger. The guest grows the filesystem on it at its next boot.
pub(crate) fn grow(path: &Path, size: u64) -> Result<(), FileError> {
    let file = File::options().write(true).open(path).at("open", path)?;
    file.set_len(size).and_then(|()| file.sync_all()).at("grow", path)
}

/// Formats an upper that Shed has only marked.
pub(crate) fn format_if_fresh(path: &Path) -> Result<(), FileError> {
    let file = File::open(path).at("open", path)?;
    if UpperState::of(&file) == UpperState::Fresh {
        create(path, file.metadata().at("examine", path)?.len())?;
    }
    Ok(())
}

/// Makes a new file at `path` by a reflink, or else with only the data of `from`. It is not synced.
pub(crate) fn copy(from: &File, path: &Path) -> io::Result<File> {
    #[cfg(target_os = "macos")]
    if rustix::fs::fclonefileat(from, rustix::fs::CWD, path, rustix::fs::CloneFlags::empty()).is_ok() {
        return File::open(path);
    }
    let to = File::create_new(path)?;
    #[cfg(target_os = "linux")]
    if rustix::fs::ioctl_ficlone(&to, from).is_ok() {
        return Ok(to);
    }
    copy_data(from, &to).map(|()| to)
}

/// Gives the copy at `path` its mode, and makes it durable.
pub(crate) fn seal(file: &File, path: &Path, mode: u32) -> Result<(), FileError> {
    file.set_permissions(Permissions::from_mode(mode)).and_then(|()| file.sync_all()).at("write", path)?;
    files::sync_parent(path)
}

fn copy_data(from: &File, to: &File) -> io::Result<()> {
    to.set_len(from.metadata()?.len())?;
    let mut buffer = vec![0; 1 << 20];
    let mut offset = 0;
    loop {
        offset = match rustix::fs::seek(from, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(()),
            start => start?,
        };
        let end = rustix::fs::seek(from, SeekFrom::Hole(offset))?;
        while offset < end {
            let size = usize::try_from(end - offset).unwrap_or(usize::MAX).min(buffer.len());
            from.read_exact_at(&mut buffer[..size], offset)?;
            write_sparsely(to, &buffer[..size], offset)?;
            offset += size as u64;
        }
    }
}

/// Leaves holes for blocks of zeros, which a filesystem that cannot list its holes reports as data.
fn write_sparsely(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    let is_zero: Vec<_> = bytes.chunks(BLOCK).map(|block| block == &[0; BLOCK][..block.len()]).collect();
    let mut start = 0;
    for run in is_zero.chunk_by(|one, next| one == next) {
        let end = (start + run.len() * BLOCK).min(bytes.len());
        if !run[0] {
            file.write_all_at(&bytes[start..end], offset + start as u64)?;
        }
        start = end;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn a_copy_has_the_data_and_keeps_the_holes() {
        let (from, to) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        let data = [testkit::noise(1, 5000), vec![0; 3 * BLOCK], testkit::noise(2, 2 << 20)].concat();
        let offsets = [1, 40 << 30, (1 << 40) - data.len() as u64];
        offsets.iter().for_each(|offset| from.write_all_at(&data, *offset).unwrap());
        copy_data(&from, &to).unwrap();
        for offset in offsets {
            let mut copied = vec![1; data.len()];
            to.read_exact_at(&mut copied, offset).unwrap();
            assert!(copied == data);
        }
        let metadata = to.metadata().unwrap();
        assert_eq!(metadata.len(), 1 << 40);
        assert!(metadata.blocks() * 512 < 7 << 20);
    }
}
