//! The uncompressed image, in which a file has the same blocks whatever stands around it.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Seek, SeekFrom, Write};
use std::ops::Range;

use tree::{Kind, Spool, Tree};

use crate::Error;
use crate::format::{BLOCK, BLOCK_U64, narrow};
use crate::metadata::DataArea;
use crate::placement::{Encoding, Placement};
use crate::sparse::ChunkMap;

const COPY_SIZE: usize = 256 << 10;

/// Writes `tree` to the empty `file`, with no file inlined or shared. `content_digest` gives it its UUID.
///
/// Returns the bytes that each file's blocks take, in the order of [`Tree::live`]. The ranges adjoin from the
/// second block on, and all that follows them is metadata.
pub fn write_plain(
    tree: &Tree,
    spool: &Spool,
    content_digest: &oci::Digest,
    file: &File,
) -> Result<Vec<Range<u64>>, Error> {
    let live = tree.live();
    let mut out = BufWriter::with_capacity(COPY_SIZE, file);
    out.seek(SeekFrom::Start(BLOCK_U64))?;
    let mut buffer = vec![0; COPY_SIZE];
    let (mut placements, mut ranges, mut end) = (HashMap::new(), Vec::new(), 1);
    for inode in &live {
        let Kind::File { size, content } = tree[inode.id].kind else { continue };
        let shape = spool.shape(content);
        let map = shape.has_holes().then(|| ChunkMap::new(shape));
        let stored = map.as_ref().map_or(&shape.runs, |map| &map.stored);
        let start = end;
        for range in stored {
            // The spool reads zeros past a file's end, which pad its last block.
            for offset in range.clone().step_by(COPY_SIZE) {
                let length = narrow::<usize, _>((range.end - offset).min(COPY_SIZE as u64)).next_multiple_of(BLOCK);
                spool.read_at(content, offset, &mut buffer[..length])?;
                out.write_all(&buffer[..length])?;
                end += (length / BLOCK) as u64;
            }
        }
        ranges.extend((start < end).then_some(start * BLOCK_U64..end * BLOCK_U64));
        let encoding = map.map_or(Encoding::Plain, Encoding::Sparse);
        let blocks = Placement::Blocks { start, count: end - start, encoding };
        placements.insert(content, if size == 0 { Placement::Spooled(content) } else { blocks });
    }
    out.flush()?;
    DataArea { file, end, tree, live: &live, placements: &placements, spool }.finish(content_digest)?;
    Ok(ranges)
}
