//! Cuts a filesystem image where its files begin and end, so that a file gives the same chunks in any image.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use crate::Index;
use crate::chunk::{self, Encoding};
use crate::index::MAX_CHUNK;

const BLOCK: u64 = 4096;
/// Smaller files share a chunk, which keeps the index small and compresses better.
const SMALL_FILE: u64 = 32 << 10;
/// The mean distance between the cuts that small files choose.
const GROUP_TARGET: u64 = 48 << 10;
const GROUP_LIMIT: u64 = 128 << 10;
/// Chunks compressed between writes, which bounds memory.
const BATCH: usize = 256;

/// Writes `image` as one zstd frame a chunk, and then its index. `files` are the ranges that hold file data.
pub fn write_chunked(image: &File, files: &[Range<u64>], out: &mut impl Write) -> io::Result<Index> {
    write_pieces(&cut(image, files)?, |piece| chunk::compress(&chunk::read_range(image, piece)?), out)
}

/// Like [`write_chunked`], for a file that is mostly holes. Long ones take few chunks, which [`Index::data`] leaves out.
pub fn write_sparse(image: &File, out: &mut impl Write) -> io::Result<Index> {
    let mut has_data = HashSet::new();
    files::sparse::each_run(image, |offset, bytes| {
        has_data.extend(offset / MAX_CHUNK..(offset + bytes.len() as u64).div_ceil(MAX_CHUNK));
        Ok(())
    })?;
    let size = image.metadata()?.len();
    let mut pieces = Vec::new();
    for number in 0..size.div_ceil(MAX_CHUNK) {
        let stretch = number * MAX_CHUNK..size.min((number + 1) * MAX_CHUNK);
        match has_data.contains(&number) {
            true => pieces.extend(chunk::even_pieces(stretch)),
            false => pieces.push(stretch),
        }
    }
    let hole = chunk::compress_zeros(MAX_CHUNK)?;
    let frame_of = |piece: &Range<u64>| match piece.end - piece.start {
        MAX_CHUNK => Ok(hole.clone()),
        _ => chunk::compress(&chunk::read_range(image, piece)?),
    };
    write_pieces(&pieces, frame_of, out)
}

fn write_pieces(
    pieces: &[Range<u64>],
    frame_of: impl Fn(&Range<u64>) -> io::Result<Vec<u8>> + Sync,
    out: &mut impl Write,
) -> io::Result<Index> {
    let mut index = Index::new(Encoding::Zstd);
    for batch in pieces.chunks(BATCH) {
        let frames = parallel::map(batch, parallel::cores().get(), |piece| {
            let frame = frame_of(piece)?;
            io::Result::Ok((chunk::hash(&frame), frame))
        })?;
        for (piece, (hash, frame)) in batch.iter().zip(frames) {
            out.write_all(&frame)?;
            index.push(frame.len(), chunk::length(piece), hash);
        }
    }
    out.write_all(&index.trailer())?;
    Ok(index)
}

fn cut(image: &File, files: &[Range<u64>]) -> io::Result<Vec<Range<u64>>> {
    let size = image.metadata()?.len();
    let mut files: Vec<_> = files.iter().map(|file| file.start..file.end.next_multiple_of(BLOCK).min(size)).collect();
    files.sort_by_key(|file| file.start);
    let mut pieces: Vec<Range<u64>> = Vec::new();
    let mut position = 0;
    let mut group_is_open = false;
    for file in files {
        if file.is_empty() || file.start < position {
            continue;
        }
        group_is_open &= file.start == position;
        pieces.extend(chunk::even_pieces(position..file.start));
        position = file.end;
        let length = file.end - file.start;
        if length >= SMALL_FILE {
            pieces.extend(chunk::even_pieces(file));
            group_is_open = false;
            continue;
        }
        match pieces.last_mut() {
            Some(group) if group_is_open && file.end - group.start <= GROUP_LIMIT => group.end = file.end,
            _ => pieces.push(file.clone()),
        }
        // A file's own content says whether a group ends with it, so a change disturbs only the group it is in.
        group_is_open = xxh3_64(&chunk::read_range(image, &file)?) % GROUP_TARGET >= length;
    }
    pieces.extend(chunk::even_pieces(position..size));
    Ok(pieces)
}
