//! Where a registry has no referrers API, the distribution specification has the client keep the list, under a tag.

use oci::{Digest, Document, Index, IndexFields};

use crate::repository::found;
use crate::{Error, Repository};

/// A tag holds this much of a digest.
const MAX_HEX: usize = 64;

impl Repository {
    pub(crate) async fn list_as_referrer(&self, subject: &Digest, referrer: &Document) -> Result<(), Error> {
        let tag = format!("{}-{}", subject.algorithm().name(), &subject.hex()[..MAX_HEX]);
        let mut fields = match found(self.manifest_upstream(&tag).await)? {
            None => IndexFields::new(Vec::new()),
            Some(Document::Index(index)) => IndexFields::clone(&index),
            Some(Document::Manifest(_)) => {
                return Err(Error::Protocol { host: self.host(), what: format!("no index for the tag {tag}") });
            }
        };
        if fields.manifests.iter().all(|entry| entry.digest != *referrer.digest()) {
            fields.manifests.push(referrer.as_referrer());
            self.store_manifest(&tag, &Document::Index(Index::new(fields))).await?;
        }
        Ok(())
    }
}
