//! One chunk: where it lies, what names it, and how its stored and plain bytes turn into each other.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use oci::Digest;
use zstd::bulk::{Compressor, Decompressor};

/// Half a guest's read-ahead. Larger chunks waste bytes on scattered reads; smaller ones swell the index.
pub(crate) const CHUNK_SIZE: u64 = 64 << 10;
/// Chunks are named by their compressed bytes, so another level would share nothing with older images.
const ZSTD_LEVEL: i32 = 6;

pub(crate) type Hash = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Raw = 0,
    Zstd = 1,
    /// Raw, and the hash only names a place in a blob.
    Unverified = 2,
}

/// Names a chunk's plain bytes in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key(pub Hash);

impl Key {
    /// Enough to find a chunk, though not to trust it.
    pub fn prefix(&self) -> u64 {
        u64::from_le_bytes(*self.0.first_chunk().expect("a hash is longer than its prefix"))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    pub stored: Range<u64>,
    pub plain: Range<u64>,
    pub hash: Hash,
    pub encoding: Encoding,
}

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> =
        RefCell::new(Compressor::new(ZSTD_LEVEL).expect("the level is valid"));
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

impl Chunk {
    /// The encoding is part of the key: else one image could plant another's zstd frame as plain bytes.
    pub fn key(&self) -> Key {
        let mut key = self.hash;
        key[0] ^= self.encoding as u8;
        Key(key)
    }

    pub fn decode(&self, stored: Bytes) -> io::Result<Bytes> {
        if self.encoding != Encoding::Zstd {
            return Ok(stored);
        }
        let plain = DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(&stored, length(&self.plain)))?;
        if plain.len() != length(&self.plain) {
            return Err(io::Error::other("a chunk is shorter than its index says"));
        }
        Ok(plain.into())
    }

    /// The stored bytes, if whoever made the chunk compressed as we do. The caller checks the hash.
    pub fn encode(&self, plain: Bytes) -> io::Result<Bytes> {
        if self.encoding == Encoding::Zstd { compress(&plain).map(Bytes::from) } else { Ok(plain) }
    }
}

pub(crate) fn compress(plain: &[u8]) -> io::Result<Vec<u8>> {
    COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(plain))
}

pub(crate) fn compress_zeros(length: u64) -> io::Result<Vec<u8>> {
    compress(&vec![0; in_memory(length)])
}

pub(crate) fn hash(bytes: &[u8]) -> Hash {
    Digest::of(bytes).bytes().try_into().expect("SHA-256 has 32 bytes")
}

/// A count of bytes that is known to fit in memory.
pub(crate) fn in_memory(bytes: u64) -> usize {
    usize::try_from(bytes).expect("hosts have 64 bits")
}

pub(crate) fn length(range: &Range<u64>) -> usize {
    in_memory(range.end - range.start)
}

pub(crate) fn read_range(file: &File, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length(range)];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes)
}

/// `range` in pieces of [`CHUNK_SIZE`], of which the last may be shorter.
pub(crate) fn even_pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(in_memory(CHUNK_SIZE)).map(move |start| start..end.min(start + CHUNK_SIZE))
}
