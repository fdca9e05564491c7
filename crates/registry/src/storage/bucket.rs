use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use tokio::io::AsyncWriteExt;

use super::{Body, Object, Storage, about};

/// S3 allows 10,000 parts, so this bounds a blob at 100 GiB.
const PART_SIZE: usize = 10 << 20;
const PARTS_IN_FLIGHT: usize = 3;
/// The largest object that S3 copies in one request.
const MAX_COPY: u64 = 5 << 30;

#[derive(Clone)]
pub struct Bucket(pub Arc<dyn ObjectStore>);

#[async_trait]
impl Storage for Bucket {
    async fn stat(&self, key: &str) -> io::Result<Option<Object>> {
        Ok(found(self.0.head(&path(key)?).await)?.map(object))
    }

    async fn read(&self, key: &str, limit: u64) -> io::Result<Option<Bytes>> {
        match found(self.0.get(&path(key)?).await)? {
            Some(result) if result.meta.size > limit => Err(about(key, io::ErrorKind::FileTooLarge.into())),
            Some(result) => Ok(Some(result.bytes().await?)),
            None => Ok(None),
        }
    }

    async fn stream(&self, key: &str, range: Range<u64>) -> io::Result<Body> {
        if range.is_empty() {
            return Ok(stream::empty().boxed());
        }
        let options = GetOptions { range: Some(range.into()), ..GetOptions::default() };
        Ok(self.0.get_opts(&path(key)?, options).await?.into_stream().err_into().boxed())
    }

    async fn write(&self, key: &str, bytes: Bytes) -> io::Result<()> {
        self.0.put(&path(key)?, bytes.into()).await?;
        Ok(())
    }

    async fn write_stream(&self, key: &str, mut body: Body) -> io::Result<()> {
        let mut writer =
            BufWriter::with_capacity(self.0.clone(), path(key)?, PART_SIZE).with_max_concurrency(PARTS_IN_FLIGHT);
        while let Some(chunk) = body.next().await {
            // Copied, since a small chunk may keep a large network buffer alive.
            if let Err(error) = async { writer.write_all(&chunk?).await }.await {
                _ = writer.abort().await;
                return Err(error);
            }
        }
        writer.shutdown().await
    }

    async fn refresh(&self, key: &str) -> io::Result<bool> {
        use object_store::Error::{AlreadyExists, NotFound, Precondition};
        let Some(link) = found(self.0.get(&path(key)?).await)? else { return Ok(false) };
        let unchanged =
            PutMode::Update(UpdateVersion { e_tag: link.meta.e_tag.clone(), version: link.meta.version.clone() });
        match self.0.put_opts(&path(key)?, link.bytes().await?.into(), unchanged.into()).await {
            Ok(_) => Ok(true),
            // Someone else has just refreshed it, or deleted it.
            Err(AlreadyExists { .. } | NotFound { .. } | Precondition { .. }) => Ok(self.stat(key).await?.is_some()),
            Err(error) => Err(error.into()),
        }
    }

    async fn join(&self, parts: &[(String, u64)], key: &str) -> io::Result<()> {
        if let [(part, ..=MAX_COPY)] = parts {
            return Ok(self.0.copy(&path(part)?, &path(key)?).await?);
        }
        let bucket = self.clone();
        let bodies = stream::iter(parts.to_vec()).then(move |(part, size)| {
            let bucket = bucket.clone();
            async move { bucket.stream(&part, 0..size).await }
        });
        self.write_stream(key, bodies.try_flatten().boxed()).await
    }

    async fn delete(&self, keys: Vec<String>) -> io::Result<()> {
        let paths = keys.iter().map(|key| path(key)).collect::<io::Result<Vec<_>>>()?;
        let mut outcomes = self.0.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(outcome) = outcomes.next().await {
            found(outcome)?;
        }
        Ok(())
    }

    fn list(&self, directory: &str) -> BoxStream<'static, io::Result<Object>> {
        match path(directory) {
            Ok(prefix) => self.0.list(Some(&prefix)).map_ok(object).err_into().boxed(),
            Err(error) => stream::iter([Err(error)]).boxed(),
        }
    }

    async fn children(&self, directory: &str) -> io::Result<Vec<String>> {
        let listing = self.0.list_with_delimiter(Some(&path(directory)?)).await?;
        Ok(listing.common_prefixes.iter().filter_map(|prefix| prefix.filename().map(str::to_owned)).collect())
    }
}

fn path(key: &str) -> io::Result<Path> {
    Path::parse(key).map_err(io::Error::other)
}

fn object(meta: ObjectMeta) -> Object {
    Object { key: meta.location.into(), size: meta.size, modified: meta.last_modified.into() }
}

fn found<T>(outcome: object_store::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}
