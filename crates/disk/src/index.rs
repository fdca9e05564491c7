//! The chunk index of the draft EROFS image layer specification.

use std::fs::File;
use std::io;
use std::ops::Range;

use oci::{Digest, Hasher};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::Error;
use crate::chunk::{self, CHUNK_SIZE, Chunk, Encoding, Hash};

const MAGIC: [u8; 4] = [0xCD, 0xE4, 0xEC, 0x67];
const SHA_256: [u8; 2] = [1, 32];
const SKIPPABLE_FRAME: u32 = 0x184D_2A50;
const FRAME_HEADER: u64 = 8;
/// A chunk is held in memory whole.
pub(crate) const MAX_CHUNK: u64 = 4 << 20;
const WHAT: &str = "chunk index";

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    version: u8,
    compression: u8,
    flags: U16,
    size: U64,
    chunks: U32,
    hash: [u8; 2],
    reserved: [u8; 10],
}

#[derive(Clone, Debug, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Entry {
    stored: U64,
    plain: U64,
    hash: Hash,
}

/// The chunks of one blob, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    encoding: Encoding,
    entries: Vec<Entry>,
    size: u64,
    chunks_end: u64,
}

impl Index {
    /// The largest index that is read: enough for a disk of about 128 GiB.
    pub const MAX_BYTES: u64 = 128 << 20;

    pub(crate) fn new(encoding: Encoding) -> Self {
        Self { encoding, entries: Vec::new(), size: 0, chunks_end: 0 }
    }

    pub(crate) fn push(&mut self, stored_length: usize, plain_length: usize, hash: Hash) {
        self.entries.push(Entry { stored: self.chunks_end.into(), plain: self.size.into(), hash });
        self.chunks_end += stored_length as u64;
        self.size += plain_length as u64;
    }

    /// Indexes a file that is stored as it is.
    pub fn of_file(file: &File) -> io::Result<Self> {
        let pieces: Vec<_> = chunk::even_pieces(0..file.metadata()?.len()).collect();
        let hash = |piece: &Range<u64>| chunk::read_range(file, piece).map(|bytes| chunk::hash(&bytes));
        let hashes = parallel::map(&pieces, parallel::cores().get(), hash)?;
        let mut index = Self::new(Encoding::Raw);
        for (piece, hash) in pieces.iter().zip(hashes) {
            index.push(chunk::length(piece), chunk::length(piece), hash);
        }
        Ok(index)
    }

    /// Stands in for the index of a blob that has none. Only disks of the same `source` share its chunks.
    pub fn unverified(size: u64, source: &str) -> Result<Self, Error> {
        if size.div_ceil(CHUNK_SIZE) > Self::MAX_BYTES / size_of::<Entry>() as u64 {
            return Err(Error::Malformed { what: "disk", reason: "it is too large to stream" });
        }
        let mut index = Self::new(Encoding::Unverified);
        for piece in chunk::even_pieces(0..size) {
            let name = chunk::hash(format!("{source} {piece:?}").as_bytes());
            index.push(chunk::length(&piece), chunk::length(&piece), name);
        }
        Ok(index)
    }

    /// Parses bytes that the caller has verified. `chunks_end` is where the last zstd frame ends in the blob;
    /// a blob without compression has no use for it.
    pub fn parse(bytes: &[u8], chunks_end: u64) -> Result<Self, Error> {
        let malformed = |reason| Error::Malformed { what: WHAT, reason };
        let (header, entries) = Header::ref_from_prefix(bytes).map_err(|_| malformed("it is cut short"))?;
        if header.magic != MAGIC {
            return Err(malformed("its magic number is wrong"));
        }
        if header.version != 1 {
            return Err(Error::Version { what: WHAT, found: header.version.into() });
        }
        let size = header.size.get();
        let (encoding, chunks_end) = match (header.compression, header.flags.get()) {
            (0, 0) => (Encoding::Raw, size),
            (1, 0) => (Encoding::Zstd, chunks_end),
            _ => return Err(malformed("its compression or flags are unknown")),
        };
        if header.hash != SHA_256 {
            return Err(malformed("it has no SHA-256 hashes"));
        }
        let entries = <[Entry]>::ref_from_bytes_with_elems(entries, header.chunks.get() as usize)
            .map_err(|_| malformed("its length does not fit its number of chunks"))?;
        let starts = entries.first().map_or((chunks_end, size), |first| (first.stored.get(), first.plain.get()));
        let index = Self { encoding, entries: entries.to_vec(), size, chunks_end };
        if starts != (0, 0) || !index.chunks().all(|chunk| is_sound(&chunk)) {
            return Err(malformed("a chunk is out of order, empty or larger than 4 MiB"));
        }
        Ok(index)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        assert!(self.is_verified(), "an index without hashes is never stored");
        let header = Header {
            magic: MAGIC,
            version: 1,
            compression: self.encoding as u8,
            flags: 0.into(),
            size: self.size.into(),
            chunks: u32::try_from(self.len()).expect("a disk is smaller than 16 TiB").into(),
            hash: SHA_256,
            reserved: [0; 10],
        };
        [header.as_bytes(), self.entries.as_bytes()].concat()
    }

    /// Two indexes with the same identity describe the same bytes at the same places.
    pub(crate) fn identity(&self) -> Digest {
        let mut hasher = Hasher::default();
        hasher.update(&[self.encoding as u8]);
        hasher.update([self.size, self.chunks_end].map(U64::new).as_bytes());
        hasher.update(self.entries.as_bytes());
        hasher.finish()
    }

    /// What follows the chunks in their blob: after zstd frames, the index in a frame that `zstd -d` skips.
    pub(crate) fn trailer(&self) -> Vec<u8> {
        if self.encoding != Encoding::Zstd {
            return Vec::new();
        }
        let bytes = self.to_bytes();
        let length = u32::try_from(bytes.len()).expect("a disk is smaller than 4 TiB");
        [&SKIPPABLE_FRAME.to_le_bytes()[..], &length.to_le_bytes(), &bytes].concat()
    }

    /// Where [`Self::to_bytes`] lies in a blob from [`crate::write_chunked`].
    pub fn range_in_blob(&self) -> Range<u64> {
        let start = self.chunks_end + FRAME_HEADER;
        start..start + (size_of::<Header>() + self.entries.as_bytes().len()) as u64
    }

    /// The size of the plain bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The size of all chunks as stored.
    pub fn chunks_end(&self) -> u64 {
        self.chunks_end
    }

    /// The plain bytes of each chunk, but for those that are known by their hash to be zeros.
    pub fn data(&self) -> io::Result<Vec<Range<u64>>> {
        let hash = |length| chunk::compress_zeros(length).map(|frame| chunk::hash(&frame));
        let zeros = [hash(CHUNK_SIZE)?, hash(MAX_CHUNK)?];
        let is_zero = |chunk: &Chunk| chunk.encoding == Encoding::Zstd && zeros.contains(&chunk.hash);
        Ok(self.chunks().filter(|chunk| !is_zero(chunk)).map(|chunk| chunk.plain).collect())
    }

    pub(crate) fn is_verified(&self) -> bool {
        self.encoding != Encoding::Unverified
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn chunk(&self, number: usize) -> Chunk {
        let Entry { stored, plain, hash } = &self.entries[number];
        let next = self.entries.get(number + 1);
        let (stored_end, plain_end) = next.map_or((self.chunks_end, self.size), |n| (n.stored.get(), n.plain.get()));
        Chunk { stored: stored.get()..stored_end, plain: plain.get()..plain_end, hash: *hash, encoding: self.encoding }
    }

    pub(crate) fn chunks(&self) -> impl Iterator<Item = Chunk> {
        (0..self.len()).map(|number| self.chunk(number))
    }

    /// The numbers of the chunks that hold the bytes `plain`, which must not be empty.
    pub(crate) fn covering(&self, plain: Range<u64>) -> Range<usize> {
        let first = self.entries.partition_point(|entry| entry.plain.get() <= plain.start) - 1;
        first..first + self.entries[first..].iter().take_while(|entry| entry.plain.get() < plain.end).count()
    }
}

fn is_sound(chunk: &Chunk) -> bool {
    let fits = |range: &Range<u64>, limit| range.start < range.end && range.end - range.start <= limit;
    // zstd grows what it cannot compress by a few bytes a block.
    let stored_fits = fits(&chunk.stored, MAX_CHUNK + CHUNK_SIZE);
    fits(&chunk.plain, MAX_CHUNK) && stored_fits && (chunk.encoding == Encoding::Zstd || chunk.stored == chunk.plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Index {
        let mut index = Index::new(Encoding::Zstd);
        index.push(10, 4096, [1; 32]);
        index.push(20, 8192, [2; 32]);
        index
    }

    #[test]
    fn has_the_layout_of_the_specification() {
        let bytes = sample().to_bytes();
        let header = [0xCD, 0xE4, 0xEC, 0x67, 1, 1, 0, 0, 0, 0x30, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 1, 32];
        assert_eq!(bytes[..32], [&header[..], &[0; 10]].concat());
        assert_eq!(bytes[80..], [&10u64.to_le_bytes()[..], &4096u64.to_le_bytes(), &[2; 32]].concat());
        assert_eq!(Index::parse(&bytes, 30).unwrap(), sample());
    }

    #[test]
    fn names_what_is_wrong() {
        let refusal = |at: usize, value: u8| {
            let mut bytes = sample().to_bytes();
            bytes[at] = value;
            Index::parse(&bytes, 30).unwrap_err().to_string()
        };
        assert!(refusal(0, 0).contains("magic"));
        assert!(refusal(4, 2).contains("has version 2"));
        assert!(refusal(5, 7).contains("compression"));
        assert!(refusal(12, 1).contains("larger than 4 MiB"));
        assert!(refusal(19, 255).contains("number of chunks"));
        assert!(refusal(20, 0).contains("no SHA-256"));
        assert!(refusal(40, 1).contains("out of order"));
        assert!(refusal(80, 31).contains("out of order"));
    }

    #[test]
    fn whatever_parses_covers_the_disk() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..20_000 {
            let mut bytes = sample().to_bytes();
            bytes[random.usize(..128)] = random.u8(..);
            bytes.truncate(random.usize(100..400));
            let Ok(index) = Index::parse(&bytes, random.u64(..60)) else { continue };
            let covered = index.covering(0..index.size()).map(|number| chunk::length(&index.chunk(number).plain));
            assert_eq!(covered.sum::<usize>() as u64, index.size());
        }
    }
}
