//! An image's layers, read once: their tree, their files' bytes, and where in the layers those bytes lie.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use erofs::Order;
use inflate::{Checkpoints, Recorder};
use oci::{Digest, Image};
use tree::{Compression, ContentId, ContentSink, Shape, Spool, Tree};

use super::watch::with_progress;
use crate::Images;

pub(crate) struct Flattened {
    pub tree: Tree,
    pub contents: Contents,
    identity: Digest,
}

pub(crate) struct Contents {
    pub spool: Spool,
    /// Those of the gzip layers' checkpoints, if these are recorded.
    pub windows: Option<Arc<File>>,
    layers: Vec<(Compression, Arc<OnceLock<Checkpoints>>)>,
    /// For each content, its layer and its offset in that tar.
    origins: Vec<(usize, u64)>,
}

/// The uncompressed EROFS.
pub(crate) struct PlainDisk<'a> {
    pub image: erofs::Plain<'a>,
    /// Whether files leave the spool once they are chunked, which frees their room early.
    drains_spool: bool,
}

impl disk::PlainBytes for PlainDisk<'_> {
    fn size(&self) -> io::Result<u64> {
        Ok(self.image.size())
    }

    fn fill(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.image.read_at(offset, out)
    }

    fn done_before(&self, offset: u64) {
        if self.drains_spool {
            self.image.release_before(offset);
        }
    }
}

impl Flattened {
    /// Records checkpoints only if it is given a file for their `windows`.
    pub fn read(images: &Images, image: &Image, windows: Option<File>) -> Result<Self> {
        let spool = Spool::new_in(images.store.scratch_dir())?;
        let mut contents = Contents { spool, windows: windows.map(Arc::new), layers: Vec::new(), origins: Vec::new() };
        let tree = tree::flatten(&with_progress(images, image, "reading layers"), &mut contents)?;
        // An overlay finds lower inodes by UUID and number. The compressed EROFS numbers its own differently, so the
        // two must not share a UUID.
        let identity = Digest::of(format!("chunked {}", image.config.content_digest()).as_bytes());
        Ok(Self { tree, contents, identity })
    }

    /// `scratch` is empty. Once a disk that `is_last` has been chunked, no file can be read.
    pub fn lay_out<'a>(&'a self, order: Order, is_last: bool, scratch: &'a File) -> Result<PlainDisk<'a>> {
        let image = erofs::Plain::lay_out(&self.tree, &self.contents.spool, &self.identity, order, scratch)?;
        Ok(PlainDisk { image, drains_spool: is_last && order == Order::Layers })
    }
}

impl Contents {
    pub fn layers(&self) -> Vec<disk::Layer<'_>> {
        let layers = self.layers.iter().map(|(compression, checkpoints)| match (compression, checkpoints.get()) {
            (Compression::None, _) => disk::Layer::Tar,
            (_, Some(checkpoints)) => disk::Layer::Gzip(checkpoints),
            _ => disk::Layer::Sealed,
        });
        layers.collect()
    }

    pub fn origin_of(&self, run: &erofs::DataRun) -> disk::LayerRun {
        let (layer, start) = self.origins[run.content.0];
        disk::LayerRun { place: run.place.clone(), layer, tar_offset: start + run.skipped }
    }
}

impl ContentSink for Contents {
    fn open_layer(&mut self, mut blob: Box<dyn BufRead + Send>) -> io::Result<Box<dyn Read + Send>> {
        let mut start = Vec::new();
        blob.by_ref().take(Compression::MAGIC_SIZE as u64).read_to_end(&mut start)?;
        let (compression, checkpoints) = (Compression::detect(&start), Arc::default());
        self.layers.push((compression, Arc::clone(&checkpoints)));
        let blob = io::Cursor::new(start).chain(blob);
        match (compression, &self.windows) {
            (Compression::Gzip, Some(windows)) => Ok(Box::new(Recorder::new(blob, windows.clone(), checkpoints)?)),
            _ => tree::decompress(blob),
        }
    }

    fn locate(&mut self, offset: u64) {
        self.origins.push((self.layers.len() - 1, offset));
    }

    fn begin(&mut self, shape: &Shape) -> io::Result<ContentId> {
        self.spool.begin(shape)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.spool.write(bytes)
    }

    fn end(&mut self) -> io::Result<()> {
        self.spool.end()
    }
}
