//! The libraries that are loaded with a program, as far as its ELF headers tell.
//!
//! This only guides what is fetched ahead. So it knows 64-bit little-endian programs and the usual directories, and
//! takes anything else for a file that needs nothing.

use std::collections::HashMap;
use std::io;

use files::elf::{self, PT_DYNAMIC, PT_INTERP, PT_LOAD, number};

use crate::{ContentId, Kind, Spool, Tree};

const TAG_SIZE: usize = 16;
const MAX_TAGS: usize = 128;
const MAX_NAME: usize = 256;

const DT_NULL: u64 = 0;
const DT_NEEDED: u64 = 1;
const DT_STRTAB: u64 = 5;

/// Searched in this order, below each of the prefixes.
const DIRECTORIES: [&str; 4] = ["lib/x86_64-linux-gnu", "lib/aarch64-linux-gnu", "lib64", "lib"];
const PREFIXES: [&str; 3] = ["/usr/local", "/usr", ""];

pub struct Libraries<'a> {
    tree: &'a Tree,
    spool: &'a Spool,
    found: HashMap<Vec<u8>, Option<ContentId>>,
}

impl<'a> Libraries<'a> {
    pub fn new(tree: &'a Tree, spool: &'a Spool) -> Self {
        Self { tree, spool, found: HashMap::new() }
    }

    /// Those that `program` names itself, and its loader.
    pub fn of(&mut self, program: ContentId) -> io::Result<Vec<ContentId>> {
        let names = needed_names(self.spool, program)?;
        let find_once = |name| *self.found.entry(name).or_insert_with_key(|name| find(self.tree, name));
        Ok(names.into_iter().filter_map(find_once).collect())
    }
}

fn find(tree: &Tree, name: &[u8]) -> Option<ContentId> {
    let file_at = |path: &[u8]| match tree[tree.resolve(path)?].kind {
        Kind::File { content, .. } => Some(content),
        _ => None,
    };
    if name.starts_with(b"/") {
        return file_at(name);
    }
    let mut directories = PREFIXES.iter().flat_map(|prefix| DIRECTORIES.map(|it| format!("{prefix}/{it}/")));
    directories.find_map(|directory| file_at(&[directory.as_bytes(), name].concat()))
}

fn needed_names(spool: &Spool, file: ContentId) -> io::Result<Vec<Vec<u8>>> {
    // All past the file's end reads as zeros, which end every list and every name.
    let read = |offset: u64, length| {
        let mut bytes = vec![0; length];
        spool.read_at(file, offset.min(spool.shape(file).size), &mut bytes).map(|()| bytes)
    };
    let segments = elf::segments(read)?;
    let of_kind = |kind| segments.iter().filter(move |segment| segment.kind == kind);

    let Some(dynamic) = of_kind(PT_DYNAMIC).next() else { return Ok(Vec::new()) };
    let table = read(dynamic.offset, MAX_TAGS * TAG_SIZE)?;
    let tags = table.chunks(TAG_SIZE).map(|row| (number(&row[..8]), number(&row[8..])));
    let values = |wanted| tags.clone().take_while(|&(tag, _)| tag != DT_NULL).filter(move |&(tag, _)| tag == wanted);
    let strings = values(DT_STRTAB).next().and_then(|(_, address)| {
        of_kind(PT_LOAD)
            .find_map(|it| it.offset.checked_add(address.checked_sub(it.address).filter(|&at| at < it.size)?))
    });
    let needed = values(DT_NEEDED).filter_map(|(_, at)| strings?.checked_add(at));
    let name_at = |offset| Ok(read(offset, MAX_NAME)?.into_iter().take_while(|&byte| byte != 0).collect());
    of_kind(PT_INTERP).map(|segment| segment.offset).chain(needed).map(name_at).collect()
}
