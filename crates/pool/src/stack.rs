//! An image as one disk, with a partition for each layer and the correction last.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bucket::Location;
use disk::{Blob, Body, BootSet, Extent, Index, Origin};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore};
use oci::Digest;
use serde::{Deserialize, Serialize};

use crate::error::excerpt;
use crate::boot_set::StoredBootSet;
use crate::objects::{CONCURRENCY, from_json, to_json};
use crate::{Error, ImageRecord, Pool, StoredLayer, gpt};

/// Linux gives a disk at most 255 partitions, and one is the correction's.
pub(crate) const MAX_LOWERS: usize = 254;

/// All that opening the disk needs, but the layers' indexes. A host keeps it, and so boots without asking the pool.
#[derive(Debug, Serialize, Deserialize)]
pub struct Stack {
    url: String,
    pub(crate) partitions: Vec<Partition>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Partition {
    pub layer: StoredLayer,
    #[serde(rename = "hot_set")]
    pub boot_set: Option<StoredBootSet>,
}

impl Stack {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let key = Path::from("the list of the image's pooled layers");
        let stack: Self = from_json(&key, bytes)?;
        if (1..=MAX_LOWERS + 1).contains(&stack.partitions.len()) {
            Ok(stack)
        } else {
            Err(Error::damaged(&key, "its length is wrong"))
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        to_json(self)
    }

    pub fn location(&self) -> Result<Location, Error> {
        Ok(Location::from_stored(&self.url)?)
    }

    /// In the order of their partitions.
    pub fn layers(&self) -> impl ExactSizeIterator<Item = &StoredLayer> {
        self.partitions.iter().map(|partition| &partition.layer)
    }
}

impl Pool {
    /// With the boot sets that the layers have now, whichever image they were recorded in.
    pub async fn stack(&self, image: &ImageRecord) -> Stack {
        let layers: Vec<_> = image.layers.iter().take(MAX_LOWERS).chain([&image.correction]).cloned().collect();
        let partition = |layer| async {
            // S3 calls an absent object forbidden if the reader may not list.
            let boot_set = self.boot_set(&layer).await.inspect_err(|error| tracing::warn!("no boot set: {error}"));
            Partition { boot_set: boot_set.ok().flatten(), layer }
        };
        let partitions = stream::iter(layers).map(partition).buffered(CONCURRENCY).collect().await;
        Stack { url: self.location.to_string(), partitions }
    }

    pub async fn read_index(&self, layer: &StoredLayer) -> Result<Vec<u8>, Error> {
        let range = Some(layer.index_range.clone());
        self.objects.read_verified(&layer.data_key(), range, Index::MAX_BYTES, &layer.index_digest).await
    }

    /// The disk's size and content, given the verified index of each of [`Stack::layers`]. Makes no request.
    pub fn extents(&self, stack: &Stack, indexes: &[Vec<u8>]) -> Result<(u64, Vec<Extent>), Error> {
        let mut blobs = Vec::new();
        for (Partition { layer, boot_set }, index) in stack.partitions.iter().zip(indexes) {
            let mut blob = self.blob(layer, index)?;
            if let Some(boot_set) = boot_set {
                match BootSet::parse(&boot_set.chunks, &blob.index) {
                    Ok(set) => blob.boot_set = Some((set, self.origin(boot_set.pack_key(layer)))),
                    Err(error) => tracing::warn!("booting without the boot set of layer {}: {error}", layer.diff_id()),
                }
            }
            blobs.push(blob);
        }
        let identity = Digest::of(&blobs.iter().flat_map(|blob| blob.name.bytes()).copied().collect::<Vec<_>>());
        let sizes: Vec<_> = blobs.iter().map(|blob| blob.index.size()).collect();
        let gpt::Table { disk_size, offsets, head, tail } = gpt::partition(&sizes, &identity);

        let mut extents = vec![Extent::Bytes { offset: 0, bytes: head.into() }];
        extents.extend(offsets.into_iter().zip(blobs).map(|(offset, blob)| Extent::Blob { offset, blob }));
        extents.push(Extent::Bytes { offset: disk_size - tail.len() as u64, bytes: tail.into() });
        Ok((disk_size, extents))
    }

    pub(crate) fn blob(&self, layer: &StoredLayer, index: &[u8]) -> Result<Blob, Error> {
        let index = Arc::new(Index::parse(index, layer.chunks_end)?);
        Ok(Blob {
            name: layer.data.digest.clone(),
            index,
            origin: self.origin(layer.data_key()),
            local: None,
            boot_set: None,
        })
    }

    fn origin(&self, key: Path) -> Arc<dyn Origin> {
        Arc::new(Object { store: self.objects.store.clone(), key })
    }
}

struct Object {
    store: Arc<dyn ObjectStore>,
    key: Path,
}

#[async_trait]
impl Origin for Object {
    async fn open(&self, range: Range<u64>) -> io::Result<Body> {
        let response =
            self.store.get_opts(&self.key, GetOptions::new().with_range(Some(range))).await.map_err(to_io)?;
        Ok(Body::Range(response.into_stream().map_err(to_io).boxed()))
    }
}

fn to_io(error: object_store::Error) -> io::Error {
    let is_missing = matches!(error, object_store::Error::NotFound { .. });
    io::Error::new(if is_missing { io::ErrorKind::NotFound } else { io::ErrorKind::Other }, excerpt(&error))
}
