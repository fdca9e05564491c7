//! A pooled image as a manifest in the store, which instances pin as they pin any other.

use anyhow::{Context, Result};
use bucket::Location;
use futures::{StreamExt, TryStreamExt, stream};
use oci::{Digest, Manifest, ManifestFields, annotation};
use pool::{ImageName, Pool};
use store::Lease;

use super::manifest::{LAYER_SUFFIX, PREFIX, STACK_ANNOTATION};
use crate::Images;
use crate::source::Resolved;

const INDEXES_AT_ONCE: usize = 16;

impl Images {
    /// Finds `URL#NAME`, and stores all that its boot needs but the layers' chunks.
    pub(crate) fn open_pooled(&self, text: &str) -> Result<Resolved> {
        let (url, name) = text.rsplit_once('#').context("an image in a pool is written pool:URL#NAME")?;
        let (location, name): (Location, ImageName) = (url.parse()?, name.parse()?);
        let lease = self.store.lease();
        let open = || {
            let (manifest, stack) = self.runtime().block_on(self.fetch_pooled(&location, &name, &lease))?;
            self.store.put_manifest(&lease, &manifest)?;
            self.store.set_pool_stack(manifest.digest(), &stack)?;
            self.open_stored(manifest.digest(), None)
        };
        open().with_context(|| format!("cannot open pool:{location}#{name}"))
    }

    /// The manifest to pin, and the blob that lists the layers.
    async fn fetch_pooled(&self, location: &Location, name: &ImageName, lease: &Lease) -> Result<(Manifest, Digest)> {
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

        let mut fields = ManifestFields::clone(&source);
        fields.annotations.retain(|key, _| !annotation::is_boot_key(key));
        fields.annotations.extend([
            kernel,
            initrd,
            (STACK_ANNOTATION.to_owned(), stack_digest.to_string()),
            (annotation::SOURCE_REF.to_owned(), format!("pool:{location}#{name}")),
            (annotation::BUILT_FOR.to_owned(), source.config.digest.to_string()),
        ]);
        for (number, layer) in (1..).zip(stack.layers()) {
            fields.annotations.extend([
                (format!("{PREFIX}{number}{LAYER_SUFFIX}"), layer.data_digest().to_string()),
                (format!("{PREFIX}{number}.index.digest"), layer.index_digest.to_string()),
            ]);
        }
        Ok((Manifest::new(fields), stack_digest))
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
}
