use std::collections::HashSet;

use crate::{Error, Index};

const MAGIC: [u8; 4] = *b"SFBS";
const VERSION: u32 = 1;
const WHAT: &str = "boot set";

/// The chunks of one blob that a workload reads, in the order in which it needs them.
///
/// Its *pack* is those chunks as stored, back to back, so that one request fetches them all.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BootSet {
    pub(crate) chunks: Vec<usize>,
}

impl BootSet {
    /// Parses a magic number, a version and chunk numbers, of four little-endian bytes each.
    pub fn parse(bytes: &[u8], index: &Index) -> Result<Self, Error> {
        let malformed = |reason| Err(Error::Malformed { what: WHAT, reason });
        let ([MAGIC, version, numbers @ ..], []) = bytes.as_chunks::<4>() else {
            return malformed("its magic number or its length is wrong");
        };
        let found = u32::from_le_bytes(*version);
        if found != VERSION {
            return Err(Error::Version { what: WHAT, found });
        }
        let chunks: Vec<_> = numbers.iter().map(|number| u32::from_le_bytes(*number) as usize).collect();
        let mut seen = HashSet::new();
        if !chunks.iter().all(|&number| number < index.len() && seen.insert(number)) {
            return malformed("it names a chunk twice, or one that the disk lacks");
        }
        Ok(Self { chunks })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let numbers = self.chunks.iter().map(|&number| u32::try_from(number).expect("an index counts in 32 bits"));
        [MAGIC].into_iter().chain([VERSION].into_iter().chain(numbers).map(u32::to_le_bytes)).flatten().collect()
    }

    /// Adds the chunks of `other`, a set of the same blob, that this set lacks.
    pub fn extend(&mut self, other: &Self) {
        let known: HashSet<_> = self.chunks.iter().copied().collect();
        self.chunks.extend(other.chunks.iter().filter(|number| !known.contains(number)));
    }

    pub fn len(&self) -> usize {
        self.chunks.len()
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_only_what_fits_the_index() {
        let index = Index::unverified(3 << 16, "").unwrap();
        let parse = |bytes: &[u8]| BootSet::parse(bytes, &index).map_err(|error| error.to_string());
        let set = BootSet { chunks: vec![2, 0] };
        assert_eq!(set.to_bytes(), b"SFBS\x01\0\0\0\x02\0\0\0\0\0\0\0");
        assert_eq!(parse(&set.to_bytes()), Ok(set));
        assert!(parse(b"SFBS\x02\0\0\0").unwrap_err().contains("has version 2"));
        assert!(parse(b"SFBS\x01\0\0\0\0").unwrap_err().contains("length"));
        assert!(parse(&BootSet { chunks: vec![3] }.to_bytes()).unwrap_err().contains("lacks"));
        assert!(parse(&BootSet { chunks: vec![1, 1] }.to_bytes()).unwrap_err().contains("twice"));
    }
}
