//! Names that the store answers by itself.

use anyhow::{Result, bail};
use oci::{Digest, Reference, annotation};

use super::Name;
use crate::Images;

/// Shorter prefixes are too often words.
const MIN_PREFIX: usize = 4;

impl Images {
    /// What a tag, a digest or a unique prefix of one names.
    pub(crate) fn find_local(&self, name: &str) -> Result<Option<Digest>> {
        if let Some(tag) = self.store.tag(name)? {
            return Ok(Some(tag.digest));
        }
        if let Ok(digest) = name.parse() {
            return Ok(Some(digest).filter(|digest| self.store.has_blob(digest)));
        }
        let prefix = name.strip_prefix("sha256:").unwrap_or(name);
        if prefix.len() < MIN_PREFIX || !prefix.bytes().all(|c| c.is_ascii_hexdigit()) {
            return Ok(None);
        }
        let mut matching = Vec::new();
        for digest in self.store.digests()?.into_iter().filter(|digest| digest.hex().starts_with(prefix)) {
            matching.extend(self.store.try_document(&digest)?.map(|_| digest));
        }
        if let [first, second, ..] = &matching[..] {
            bail!("{name} starts both {first} and {second}; give more digits");
        }
        Ok(matching.pop())
    }

    /// What the reference, spelled as `text`, last resolved to, if that is still in the store.
    pub(crate) fn find_reference(&self, reference: &Reference, text: &str) -> Result<Option<Digest>> {
        let mut found = reference.digest.clone();
        // Shed remembers a reference as it was typed.
        for spelling in [&reference.to_string(), text] {
            found = found.or(self.store.reference(spelling)?);
        }
        // Before that it only tagged the config's images, and the manifest said which reference it was built for.
        for (tag, _) in self.config.images().filter(|(_, image)| *image == text) {
            let is_that = |digest: &Digest| {
                let manifest = self.store.manifest(digest);
                manifest.is_ok_and(|it| it.annotations.get(annotation::SOURCE_REF).is_some_and(|from| from == text))
            };
            found = found.or(self.store.tag(tag)?.map(|tag| tag.digest).filter(is_that));
        }
        Ok(found.filter(|digest| self.store.has_blob(digest)))
    }

    /// The stored image that a value of the config stands for.
    pub(crate) fn find_configured(&self, image: &str) -> Result<Option<Digest>> {
        match (self.find_local(image)?, Name::parse(image).ok().and_then(|name| name.reference())) {
            (None, Some(reference)) => self.find_reference(&reference, image),
            (found, _) => Ok(found),
        }
    }
}
