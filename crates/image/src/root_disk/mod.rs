//! What a root disk is, and the way from that to its bytes.

mod data;
mod describe;
mod open;

pub use self::data::{ChunkedDisk, RootDisk};
pub(crate) use self::describe::{Purpose, describe, describe_blob, read_index, unverified_index};
pub use self::open::{fill, open_disk};
