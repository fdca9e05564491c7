//! Unpacked kernels, kept so that no boot waits for a decompressor.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use files::At;
use store::Store;

use super::{Error, Unfit, image, read_bounded};
use crate::area::Area;

/// Where what we know about the kernel blob at `kernel` is kept. It goes with the blob at the next prune.
pub fn record_path(store: &Store, kernel: &Path, extension: &str) -> Result<PathBuf, Error> {
    Ok(Area::Kernels.create(store)?.join(files::name(kernel)).with_added_extension(extension))
}

/// The path of the kernel as a VMM loads it without firmware.
pub fn unpacked(store: &Store, kernel: &Path) -> Result<PathBuf, Error> {
    let path = record_path(store, kernel, "unpacked")?;
    if !path.exists() {
        let bytes = read_bounded(kernel).at("read", kernel)?;
        if !image::is_kernel(&bytes) {
            return Err(Error::NotAKernel(kernel.into(), Unfit::Unknown));
        }
        let Some(unpacked) = image::unpack(&bytes)? else { return Ok(kernel.into()) };
        files::replace(&path, |mut file| file.write_all(&unpacked))?;
    }
    Ok(path)
}

/// Whether the ELF kernel at `path` has the PVH entry point, without which QEMU cannot start it.
pub fn has_pvh_entry(path: &Path) -> bool {
    const PT_NOTE: u64 = 4;
    const PROGRAM_HEADER_SIZE: u64 = 56;
    /// A note's type, 18, and its owner.
    const PVH_NOTE: &[u8] = b"\x12\0\0\0Xen\0";
    let Ok(file) = File::open(path) else { return false };
    let number = |offset: u64, size: usize| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes[..size], offset).ok().map(|()| u64::from_le_bytes(bytes))
    };
    let notes = |index: u64| {
        let header =
            number(32, 8)?.checked_add(index * PROGRAM_HEADER_SIZE).filter(|at| number(*at, 4) == Some(PT_NOTE))?;
        let mut notes = vec![0; usize::try_from(number(header + 32, 8)?).ok()?.min(1 << 16)];
        file.read_exact_at(&mut notes, number(header + 8, 8)?).ok().map(|()| notes)
    };
    (0..number(56, 2).unwrap_or(0)).filter_map(notes).any(|notes| memchr::memmem::find(&notes, PVH_NOTE).is_some())
}
