//! The writable disk of a guest: a sparse ext4 file.

use std::fs::{File, Permissions};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use base::{At, Context, FileError, Kind, ensure};
use ext4::Options;
use image::{Images, RootDisk};
use protocol::boot::UpperState;
use uuid::Uuid;

pub const DEFAULT_SIZE: u64 = 5 << 30;
const ROOM_TO_FLUSH: u64 = 32 << 20;

fn format(file: &File, options: Options) -> io::Result<()> {
    ext4::format_empty(file, options).map_err(|error| io::Error::other(base::Error::from(error)))
}

fn with_new_uuid(size: u64) -> Options {
    Options::writable(size, Uuid::new_v4().into_bytes())
}

/// An empty upper for one boot. Nothing is synced, since nothing will be wanted after a crash.
///
/// It has no UUID, which all the guests of a template would share.
pub fn create_throwaway(path: &Path, size: u64) -> Result<(), FileError> {
    File::create_new(path).and_then(|file| format(&file, Options::writable(size, [0; 16]))).at("create", path)
}

/// That of a warm image. It is not synced either.
pub(crate) fn unpack(images: &Images, warm: &RootDisk, path: &Path) -> base::Result<()> {
    image::unpack(images, warm, &File::create_new(path).at("create", path)?)
        .context("cannot get the warm image's upper")
}

/// Puts an empty upper at `path`. After a crash there is either the old one or the new.
pub(crate) fn create(path: &Path, size: u64) -> Result<(), FileError> {
    base::replace(path, |file| format(file, with_new_uuid(size)))
}

/// The same for a disk whose room on the host counts against a limit.
#[cfg(target_os = "linux")]
pub(crate) fn create_with_smallest_journal(path: &Path, size: u64) -> Result<(), FileError> {
    base::replace(path, |file| format(file, Options { has_smallest_journal: true, ..with_new_uuid(size) }))
}

/// Fails if the disk cannot have `size` bytes. Changes nothing.
pub(crate) fn check_growth(path: &Path, size: u64) -> base::Result<()> {
    ensure!(size <= ext4::MAX_SIZE, Kind::InvalidInput.error("an upper must be smaller than 16 TiB"));
    let mut file = File::options().write(true).open(path).at("open", path)?;
    // A seek fails past the largest file that the host's filesystem can hold.
    let too_large = |_| io::Error::from(io::ErrorKind::FileTooLarge);
    file.seek(SeekFrom::Start(size)).map_err(too_large).at("grow", path)?;
    Ok(())
}

/// Makes the disk at least `size` bytes long. The guest grows the filesystem on it at its next boot.
pub(crate) fn grow(path: &Path, size: u64) -> Result<(), FileError> {
    let file = File::options().write(true).open(path).at("open", path)?;
    if file.metadata().at("examine", path)?.len() < size {
        file.set_len(size).and_then(|()| file.sync_all()).at("grow", path)?;
    }
    Ok(())
}

/// Erases what the guest has deleted from a frozen copy of its upper.
pub(crate) fn erase_unused(path: &Path) -> Result<(), FileError> {
    let file = File::options().read(true).write(true).open(path).at("open", path)?;
    ext4::erase_unused(&file).at("erase deleted files from", path)
}

/// For before a guest is told to write out all that it has. If the host then had no room, the guest would lose those
/// writes and its filesystem would turn read-only.
pub(crate) fn check_room(path: &Path) -> Result<(), FileError> {
    match base::free_space(path)? {
        ROOM_TO_FLUSH.. => Ok(()),
        _ => Err(io::Error::from(rustix::io::Errno::NOSPC)).at("flush the guest's writes to", path),
    }
}

/// Before a boot: finishes an `update` to `size` that was cut short, and formats an upper that Shed has only marked.
pub(crate) fn prepare(path: &Path, size: u64) -> Result<(), FileError> {
    grow(path, size)?;
    let file = File::options().read(true).write(true).open(path).at("open", path)?;
    match UpperState::of(&file) {
        UpperState::Fresh => create(path, file.metadata().at("examine", path)?.len()),
        UpperState::Ext4 => ext4::prepare_to_grow(&file).at("grow", path),
        UpperState::Unknown => Ok(()),
    }
}

/// Makes a new file at `path`, which is not synced.
pub(crate) fn copy(from: &Path, path: &Path) -> Result<(), FileError> {
    File::open(from).and_then(|file| base::sparse::copy(&file, path)).at("copy", from).map(drop)
}

/// Gives the copy at `path` its mode, and makes it durable.
pub(crate) fn seal(file: &File, path: &Path, mode: u32) -> Result<(), FileError> {
    file.set_permissions(Permissions::from_mode(mode)).and_then(|()| file.sync_all()).at("write", path)?;
    base::sync_parent(path)
}
