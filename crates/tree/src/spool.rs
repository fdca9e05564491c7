use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::{ContentId, ContentSink, Shape};

const BUFFER_SIZE: usize = 256 << 10;

/// Keeps file bytes as they are, without their holes, in a scratch file that has no name.
pub struct Spool {
    file: File,
    flushed: u64,
    buffer: Vec<u8>,
    contents: Vec<Spooled>,
}

struct Spooled {
    shape: Shape,
    /// Where each run starts in the spool.
    starts: Vec<u64>,
}

impl Spool {
    pub fn new_in(directory: &Path) -> io::Result<Self> {
        let file = tempfile::tempfile_in(directory)?;
        Ok(Self { file, flushed: 0, buffer: Vec::with_capacity(BUFFER_SIZE), contents: Vec::new() })
    }

    pub fn shape(&self, content: ContentId) -> &Shape {
        &self.contents[content.0].shape
    }

    /// A whole file, which the caller knows to be small enough.
    pub fn read(&self, content: ContentId) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; usize::try_from(self.shape(content).size).map_err(io::Error::other)?];
        self.read_at(content, 0, &mut bytes).map(|()| bytes)
    }

    /// Fills `buffer` from `offset` of the file. Holes, and all past the end, read as zeros.
    pub fn read_at(&self, content: ContentId, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let Spooled { shape, starts } = &self.contents[content.0];
        let end = offset + buffer.len() as u64;
        let index = |position: u64| usize::try_from(position - offset).expect("inside the buffer");
        let first = shape.runs.partition_point(|run| run.end <= offset);
        let mut filled = 0;
        for (run, start) in shape.runs[first..].iter().zip(&starts[first..]).take_while(|(run, _)| run.start < end) {
            let (from, to) = (run.start.max(offset), run.end.min(end));
            buffer[filled..index(from)].fill(0);
            self.read_spooled(start + (from - run.start), &mut buffer[index(from)..index(to)])?;
            filled = index(to);
        }
        buffer[filled..].fill(0);
        Ok(())
    }

    fn read_spooled(&self, position: u64, buffer: &mut [u8]) -> io::Result<()> {
        let on_disk = usize::try_from(self.flushed.saturating_sub(position)).unwrap_or(usize::MAX);
        let (head, tail) = buffer.split_at_mut(on_disk.min(buffer.len()));
        let buffered = usize::try_from(position.saturating_sub(self.flushed)).expect("inside the buffer");
        tail.copy_from_slice(&self.buffer[buffered..buffered + tail.len()]);
        self.file.read_exact_at(head, position)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.write_all(&self.buffer)?;
        self.flushed += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }
}

impl ContentSink for Spool {
    fn begin(&mut self, shape: &Shape) -> io::Result<ContentId> {
        let mut next = self.flushed + self.buffer.len() as u64;
        let starts = shape.runs.iter().map(|run| {
            let start = next;
            next += run.end - run.start;
            start
        });
        self.contents.push(Spooled { shape: shape.clone(), starts: starts.collect() });
        Ok(ContentId(self.contents.len() - 1))
    }

    fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        // Whole, aligned writes let the kernel use large folios.
        while !bytes.is_empty() {
            let (head, rest) = bytes.split_at(bytes.len().min(BUFFER_SIZE - self.buffer.len()));
            self.buffer.extend_from_slice(head);
            if self.buffer.len() == BUFFER_SIZE {
                self.flush()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    fn end(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_back_runs_and_holes_from_disk_and_buffer() {
        let mut spool = Spool::new_in(&std::env::temp_dir()).unwrap();
        spool.begin(&Shape::dense(BUFFER_SIZE as u64 - 2)).unwrap();
        spool.write(&vec![9; BUFFER_SIZE - 2]).unwrap();
        let content = spool.begin(&Shape { size: 9, runs: vec![1..4, 6..8] }).unwrap();
        spool.write(b"abcde").unwrap();

        let mut bytes = [1; 10];
        spool.read_at(content, 0, &mut bytes).unwrap();
        assert_eq!(&bytes, b"\0abc\0\0de\0\0");
        spool.read_at(content, 3, &mut bytes[..4]).unwrap();
        assert_eq!(&bytes[..4], b"c\0\0d");
    }
}
