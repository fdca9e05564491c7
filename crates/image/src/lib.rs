//! Finds, converts, stores and ships images, and says what their root disks are.

mod boot;
pub mod config;
pub mod convert;
pub mod dockerfile;
mod handle;
pub mod images;
mod kind;
pub mod lazy;
mod output_file;
pub mod pool;
mod profile;
pub mod progress;
mod root_disk;
pub mod source;
pub mod units;

pub use boot::{BootOptions, Bootable, bootable, bootable_pinned, root_disk};
pub use convert::KernelOptions;
pub use handle::{Images, Settings};
pub use kind::Kind;
pub use lazy::LazyOptions;
pub use profile::{Profiled, Reads, disk_to_profile, store_boot_sets};
pub use progress::Progress;
pub use root_disk::{ChunkedDisk, RootDisk, fill, open_disk};
