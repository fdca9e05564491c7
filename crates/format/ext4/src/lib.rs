//! A file tree to an ext4 filesystem. The same input always gives the same bytes.
//!
//! Internal to Subfloor: this API may change in any release.

mod checksum;
mod directory;
mod edit;
mod error;
mod extent;
mod format;
mod groups;
mod inode;
mod journal;
mod layout;
mod name_hash;
mod node;
mod options;
mod output;
mod plan;
mod space;
mod streamed;
mod superblock;
mod writer;
mod xattr;

use std::fs::File;

use tree::{Spool, Tree};

pub use edit::{erase_unused, prepare_to_grow};
pub use error::Error;
pub use layout::{Layout, Piece};
pub use options::{Form, Options};
pub use streamed::Streamed;

/// The size in bytes of the largest filesystem, which is just under 16 TiB.
pub const MAX_SIZE: u64 = space::MAX_GROUPS as u64 * format::MAX_PER_GROUP as u64 * format::BLOCK_SIZE;

/// Replaces what `file` holds, leaving unused blocks as holes. The caller syncs it.
pub fn write(tree: &Tree, spool: &Spool, file: &File, options: Options) -> Result<Layout, Error> {
    writer::write(tree, Some(spool), file, options)
}

/// Makes `file` an empty filesystem, nearly all of it holes.
pub fn format_empty(file: &File, options: Options) -> Result<(), Error> {
    writer::write(&Tree::default(), None, file, options).map(drop)
}
