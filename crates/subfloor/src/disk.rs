//! Lazy disks for embedders.

use std::fmt;

use image::LazyOptions;
use store::Lease;

use crate::{Error, Subfloor};

/// An image's root filesystem as a read-only EROFS disk, from [`Subfloor::open_disk`].
///
/// Any number of threads may read at once. Like those of [`Subfloor`], its methods block.
pub struct Disk {
    disk: disk::Disk,
    _lease: Lease,
    subfloor: Subfloor,
}

impl Subfloor {
    /// Opens the root disk of `image`, and leaves it in its registry: reads fetch and verify what they need.
    ///
    /// An image that has no root disk yet is pulled whole and converted. One whose disk has no chunk index, as
    /// Shed's have not, is refused unless it has been pulled.
    ///
    /// ```no_run
    /// let subfloor = subfloor::Subfloor::open("/var/lib/myapp/images")?;
    /// let disk = subfloor.open_disk("localhost:5000/team/app:1")?;
    /// let mut superblock = [0; 128];
    /// disk.read_exact_at(&mut superblock, 1024)?;
    /// # Ok::<(), subfloor::Error>(())
    /// ```
    pub fn open_disk(&self, image: &str) -> Result<Disk, Error> {
        let options = LazyOptions { lazy: true, allow_unverified: false };
        let (root, lease) = image::root_disk(&self.images, image, options).map_err(Error)?;
        let disk = image::open_disk(&self.images, &root).map_err(Error)?;
        disk.prefetch();
        Ok(Disk { disk, _lease: lease, subfloor: self.clone() })
    }
}

impl Disk {
    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.disk.size()
    }

    /// Fills `buffer` with the bytes from `offset` on.
    ///
    /// While the registry cannot be reached, this retries for five minutes. It fails if the range passes the end of
    /// the disk. After an error, the content of `buffer` is unspecified.
    pub fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> Result<(), Error> {
        self.subfloor.images.runtime().block_on(self.disk.read(offset, buffer)).map_err(|error| Error(error.into()))
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Disk").field("size", &self.size()).finish_non_exhaustive()
    }
}
