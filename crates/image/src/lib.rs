//! Finds, converts, stores and ships images, and says what their root disks are.

pub mod config;
pub mod convert;
pub mod dockerfile;
mod handle;
pub mod images;
pub mod lazy;
mod output_file;
pub mod pool;
pub mod progress;
pub mod source;
pub mod units;

pub use convert::{Bootable, KernelOptions};
pub use handle::{Images, Settings};
pub use lazy::LazyOptions;
pub use progress::Progress;
