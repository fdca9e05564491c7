//! A pooled image as a manifest in the store, which instances pin as they pin any other.

use anyhow::{Context, Result, ensure};
use bucket::Location;
use disk::Extent;
use futures::{StreamExt, TryStreamExt, stream};
use oci::{BlobSource, Descriptor, Digest, Manifest, ManifestFields, annotation};
use pool::{ImageName, Pool, Stack, StoredLayer};
use store::Lease;

use crate::Subfloor;
use crate::source::Resolved;

/// Names the [`Stack`], in place of an EROFS.
pub(crate) const STACK_ANNOTATION: &str = "io.subfloor.pool.digest";
const INDEXES_AT_ONCE: usize = 16;

/// The disk of a pooled image, not yet opened.
pub(crate) struct PooledDisk {
    pub pool: Pool,
    pub stack: Stack,
    pub indexes: Vec<Vec<u8>>,
}

impl PooledDisk {
    pub fn extents(&self) -> Result<(u64, Vec<Extent>)> {
        Ok(self.pool.extents(&self.stack, &self.indexes)?)
    }
}

impl Subfloor {
    /// Finds `URL#NAME`, and stores all that its boot needs but the layers' chunks.
    pub(crate) fn open_pooled(&self, text: &str) -> Result<Resolved> {
        let (url, name) = text.rsplit_once('#').context("an image in a pool is written pool:URL#NAME")?;
        let (location, name): (Location, ImageName) = (url.parse()?, name.parse()?);
        let lease = self.store.lease();
        let open = || {
            let manifest = self.runtime().block_on(self.fetch_pooled(&location, &name, &lease))?;
            let resolved = self.open_with_origins(manifest, Vec::new(), Vec::new(), lease.clone())?;
            self.store.put_manifest(&lease, &resolved.image.manifest)?;
            anyhow::Ok(resolved)
        };
        open().with_context(|| format!("cannot open pool:{location}#{name}"))
    }

    async fn fetch_pooled(&self, location: &Location, name: &ImageName, lease: &Lease) -> Result<Manifest> {
        let pool = Pool::open(location)?;
        let image = pool.image(name).await?;
        let source = Manifest::parse(image.manifest.as_bytes())?;
        source.config.digest.verify(image.config.as_bytes()).context("its config is damaged")?;
        self.store.put_bytes(lease, image.config.as_bytes())?;

        let boot_blob = async |key: &str| {
            let blob = image.boot_blobs.get(key).with_context(|| format!("it has no {key}"))?;
            self.keep(lease, blob.digest(), pool.read_blob(blob)).await?;
            anyhow::Ok((key.to_owned(), blob.digest().to_string()))
        };
        let layers = async {
            let stack = pool.stack(&image).await;
            let indexes = stack.layers().map(|layer| self.keep(lease, &layer.index_digest, pool.read_index(layer)));
            stream::iter(indexes).buffer_unordered(INDEXES_AT_ONCE).try_collect::<()>().await?;
            anyhow::Ok(stack)
        };
        let (kernel, initrd, stack) =
            futures::try_join!(boot_blob(annotation::KERNEL), boot_blob(annotation::INITRD), layers)?;
        let stack_digest = self.store.put_bytes(lease, &stack.to_bytes())?;
        self.store.set_derived(&consent_key(&stack_digest), &stack_digest)?;

        let mut fields = ManifestFields::clone(&source);
        fields.annotations.retain(|key, _| !annotation::is_boot_key(key));
        fields.annotations.extend([
            kernel,
            initrd,
            (STACK_ANNOTATION.to_owned(), stack_digest.to_string()),
            (annotation::SOURCE_REF.to_owned(), format!("pool:{location}#{name}")),
            (annotation::BUILT_FOR.to_owned(), source.config.digest.to_string()),
        ]);
        let index = |(number, layer): (usize, &StoredLayer)| {
            (format!("io.subfloor.pool.{number}.index.digest"), layer.index_digest.to_string())
        };
        fields.annotations.extend(stack.layers().enumerate().map(index));
        Ok(Manifest::new(fields))
    }

    /// Fetches a blob unless the store has it.
    async fn keep(
        &self,
        lease: &Lease,
        digest: &Digest,
        fetch: impl Future<Output = Result<Vec<u8>, pool::Error>>,
    ) -> Result<()> {
        lease.hold([digest.clone()])?;
        if !self.store.has_blob(digest) {
            self.store.put_bytes(lease, &fetch.await?)?;
        }
        Ok(())
    }

    /// The layers of a pooled image, or nothing for any other image.
    pub(crate) fn stack_of(&self, manifest: &Manifest) -> Result<Option<Stack>> {
        let Some(digest) = manifest.annotated_blob(STACK_ANNOTATION)? else { return Ok(None) };
        ensure!(
            self.store.derived(&consent_key(&digest))?.is_some(),
            "the image points into a pool, but came from elsewhere; name it as pool:URL#NAME"
        );
        Ok(Some(Stack::parse(&self.read_pool_blob(&digest)?)?))
    }

    /// Makes no request.
    pub(crate) fn pooled_disk(&self, stack: Stack) -> Result<PooledDisk> {
        let indexes = stack.layers().map(|layer| self.read_pool_blob(&layer.index_digest)).collect::<Result<_>>()?;
        Ok(PooledDisk { pool: Pool::open(&stack.location()?)?, stack, indexes })
    }

    fn read_pool_blob(&self, digest: &Digest) -> Result<Vec<u8>> {
        let size = self.store.blob_size(digest).with_context(|| format!("the store has lost the blob {digest}"))?;
        Ok(self.store.read(&Descriptor::new("", digest.clone(), size), "chunk index", disk::Index::MAX_BYTES)?)
    }
}

/// Only a pool that the user has named gets requests, and with them this host's keys. An image from a registry
/// could carry the same annotation with a URL of its own choice.
fn consent_key(stack: &Digest) -> String {
    format!("pool {stack}")
}
