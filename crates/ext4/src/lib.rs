//! A file tree to an ext4 filesystem. The same input always gives the same bytes.
//!
//! Internal to Subfloor: this API may change in any release.

mod checksum;
mod directory;
mod error;
mod extent;
mod format;
mod groups;
mod inode;
mod name_hash;
mod node;
mod output;
mod plan;
mod space;
mod superblock;
mod writer;
mod xattr;

use std::collections::BTreeMap;
use std::fs::File;

use oci::Digest;
use tree::{ContentId, Spool, Tree};

pub use error::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// As small as can be, with no journal and no `lost+found`.
    ReadOnly,
    /// Journalled. Without a size, it has a quarter of what it holds to spare, and at least 1 GiB.
    Writable { size: Option<u64> },
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub form: Form,
    pub uuid: [u8; 16],
}

impl Options {
    /// With a UUID that follows from `content`, a digest that covers the whole tree.
    pub fn derived(form: Form, content: &Digest) -> Self {
        let mut uuid = *content.bytes().first_chunk().expect("no digest is shorter than a UUID");
        // Version 8 of RFC 9562, which is for UUIDs made in one's own way.
        uuid[6] = uuid[6] & 0x0f | 0x80;
        uuid[8] = uuid[8] & 0x3f | 0x80;
        Self { form, uuid }
    }
}

/// Where each file's bytes went. What no piece covers is a hole.
pub type Layout = BTreeMap<ContentId, Vec<Piece>>;

/// Whole blocks, so the last piece of a file may end with padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub file_offset: u64,
    pub disk_offset: u64,
    pub length: u64,
}

/// Replaces what `file` holds, leaving unused blocks as holes. The caller syncs it.
pub fn write(tree: &Tree, spool: &Spool, file: &File, options: Options) -> Result<Layout, Error> {
    writer::write(tree, Some(spool), file, options)
}

/// Makes `file` an empty, journalled filesystem of `size` bytes, nearly all of them holes.
pub fn format_empty(file: &File, size: u64, uuid: [u8; 16]) -> Result<(), Error> {
    writer::write(&Tree::default(), None, file, Options { form: Form::Writable { size: Some(size) }, uuid }).map(drop)
}
