//! `image tag` and `image rm`.

use anyhow::{Result, bail};
use oci::Digest;

use super::Want;
use super::pull::tags_for;
use crate::Images;
use crate::source::{Name, Origin};

impl Images {
    /// An image from outside the store is copied into it.
    pub fn tag(&self, name: &str, tag: &str) -> Result<Digest> {
        store::check_tag(tag)?;
        let resolved = self.resolve_local(name)?;
        let manifest = &resolved.image.manifest;
        match &resolved.origin {
            Origin::Store(_) if self.store.has_blob(resolved.digest()) && self.store.has_blob(manifest.digest()) => {}
            Origin::Files(files) if manifest.layers.iter().all(|layer| files.size(&layer.digest).is_some()) => {
                self.import_with(&resolved, Want::Layers)?;
            }
            _ => self.import_with(&resolved, Want::Boot)?,
        }
        self.store.set_tag(tag, resolved.digest())?;
        Ok(resolved.digest().clone())
    }

    /// Removes a tag, or a reference and the tag that pulling it made. Gives the names that went.
    pub fn remove_name(&self, name: &str) -> Result<Vec<String>> {
        if self.store.remove_tag(name)? {
            return Ok(vec![name.to_owned()]);
        }
        let (text, mut removed) = (self.config.expand(name), Vec::new());
        if let Some(reference) = Name::parse(text)?.reference() {
            for spelling in [reference.to_string(), text.to_owned()] {
                let Some(digest) = self.store.reference(&spelling)? else { continue };
                for tag in tags_for(&reference) {
                    if self.store.tag(&tag)?.is_some_and(|tag| self.stands_for(&digest, &tag.digest)) {
                        self.store.remove_tag(&tag)?;
                        removed.push(tag);
                    }
                }
                self.store.remove_reference(&spelling)?;
                removed.push(spelling);
            }
        }
        if !removed.is_empty() {
            return Ok(removed);
        }
        let Some(digest) = self.find_local(name)? else { bail!("there is no tag {name}") };
        match self.names()?.named.remove(&digest).map(|(tags, _)| tags).filter(|tags| !tags.is_empty()) {
            Some(tags) => bail!("{name} is a digest, and rm removes names; its tags are: {}", tags.join(", ")),
            None => bail!("{name} has no tag; `subfloor image prune` removes it once nothing uses it"),
        }
    }

    /// Whether `image` is `document` itself, or one of its platforms.
    fn stands_for(&self, document: &Digest, image: &Digest) -> bool {
        document == image
            || matches!(self.store.document(document), Ok(oci::Document::Index(index))
                if index.manifests.iter().any(|entry| entry.digest == *image))
    }
}
