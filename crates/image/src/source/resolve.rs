//! Finding an image, and copying nothing but the config of one that is in a registry.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use oci::{BlobSource, Descriptor, Digest, Document, Image, Index, Manifest, Platform, Reference};
use remote::Repository;
use store::Lease;

use super::{Bundle, Downloads, Files, Name, Origin, Resolved};
use crate::Images;
use crate::config::PullPolicy;

pub(crate) const MAX_INDEX_DEPTH: usize = 4;

/// How to find an image. The default is what `run` does.
#[derive(Clone, Debug, Default)]
pub struct Lookup {
    /// Without it: this host's, else the only one of an index that is at hand.
    pub platform: Option<Platform>,
    /// Never take a plain name to a registry, as befits a command about the store. `docker://` still goes there.
    pub local: bool,
}

impl Images {
    /// Finds `name`, in any of the forms of IMAGE.
    pub fn resolve(&self, name: &str) -> Result<Resolved> {
        self.resolve_with(name, &Lookup::default())
    }

    /// Like [`Self::resolve`], but a plain name must be in the store.
    pub(crate) fn resolve_local(&self, name: &str) -> Result<Resolved> {
        self.resolve_with(name, &Lookup { local: true, ..Lookup::default() })
    }

    pub fn resolve_with(&self, name: &str, lookup: &Lookup) -> Result<Resolved> {
        let text = self.config.expand(name);
        let platform = lookup.platform.as_ref();
        let from_bundle = |bundle: Bundle, tag| {
            let open = || self.open_files(&bundle.files, bundle.find(tag)?, platform);
            open().with_context(|| format!("cannot open {text}"))
        };
        match Name::parse(text)? {
            Name::Layout(dir, tag) => from_bundle(Bundle::layout(dir)?, tag),
            Name::Archive(file, tag) => from_bundle(Bundle::archive(self, file)?, tag),
            Name::Pool(rest) => self.open_pooled(rest),
            Name::Registry(reference) => self.resolve_reference(reference, text, platform, false),
            Name::Plain(plain) => match (self.find_local(plain)?, Name::Plain(plain).reference()) {
                (Some(digest), _) => self.open_stored(&digest, platform).with_context(|| format!("cannot open {name}")),
                (None, Some(reference)) => self.resolve_reference(reference, text, platform, lookup.local),
                (None, None) => Err(match plain.parse::<Reference>() {
                    Err(error) if plain.contains(['/', '@']) => error.into(),
                    _ => no_such_image(plain),
                }),
            },
        }
    }

    fn resolve_reference(
        &self,
        reference: Reference,
        text: &str,
        platform: Option<&Platform>,
        local: bool,
    ) -> Result<Resolved> {
        let policy = self.config.pull_policy.unwrap_or_default();
        let may_pull = !local && policy != PullPolicy::Never;
        let must_pull = may_pull && policy == PullPolicy::Always && reference.digest.is_none();
        if let Some(digest) = self.find_reference(&reference, text)?.filter(|_| !must_pull) {
            // What was pulled for another platform is no answer while the registry may have this host's.
            let platform = platform.cloned().or(may_pull.then(Platform::host));
            match self.open_stored(&digest, platform.as_ref()) {
                Ok(resolved) => return Ok(Resolved { reference: Some(reference), ..resolved }),
                Err(error) if !may_pull => return Err(error.context(format!("cannot open {text}"))),
                Err(error) => tracing::info!("pulling {reference} again: {error:#}"),
            }
        }
        ensure!(!local, no_such_image(text));
        ensure!(may_pull, "there is no image {text} in the store, and pull_policy is never");
        let resolved = self.open_remote(&reference, platform).with_context(|| match text.contains(['/', ':']) {
            true => format!("cannot pull {reference}"),
            false => format!("there is no image {text} in the store, and cannot pull {reference}"),
        })?;
        // A new name for an image that is here needs no import, and must still work when the registry is down.
        resolved.lease.hold([resolved.digest().clone()])?;
        if self.store.has_blob(resolved.digest()) {
            self.store.set_reference(&reference.to_string(), resolved.digest())?;
        }
        Ok(resolved)
    }

    /// An image of the store, by the digest of its manifest or of an index.
    pub fn open_stored(&self, digest: &Digest, platform: Option<&Platform>) -> Result<Resolved> {
        let (store, lease) = (&self.store, self.store.lease());
        lease.hold([digest.clone()])?;
        let is_held = |entry: &Descriptor| store.has_blob(&entry.digest);
        let (manifest, indexes) =
            descend(store.document(digest)?, platform, is_held, |entry| Ok(store.document(&entry.digest)?))?;
        self.open_with_origins(manifest, indexes, None, lease)
    }

    /// Asks the registry, whatever the store holds and `pull_policy` says.
    pub(crate) fn open_remote(&self, reference: &Reference, platform: Option<&Platform>) -> Result<Resolved> {
        let (repository, lease) = (self.client().repository(reference), self.store.lease());
        let fetch = |target: String| Ok(self.runtime().block_on(repository.manifest(&target))?);
        let held_or_fetched = |digest: &Digest| match self.store.try_document(digest)? {
            Some(document) => Ok(document),
            None => fetch(digest.to_string()),
        };
        let top = match self.held_if_current(&repository, reference, &lease)? {
            Some(held) => held,
            None => fetch(reference.target())?,
        };
        let platform = platform.cloned().unwrap_or_else(Platform::host);
        let (manifest, indexes) = descend(top, Some(&platform), |_| true, |entry| held_or_fetched(&entry.digest))?;
        let resolved = self.open_with_origins(manifest, indexes, Some(vec![reference.clone()]), lease)?;
        Ok(Resolved { reference: Some(reference.clone()), ..resolved })
    }

    /// The store's copy of what `reference` names at its registry now. This spares a GET, which may cost quota.
    fn held_if_current(
        &self,
        repository: &Repository,
        reference: &Reference,
        lease: &Lease,
    ) -> Result<Option<Document>> {
        // A HEAD proves nothing, so a registry may pick only among images that came from this very repository.
        let is_same_repository =
            |text: &str| text.parse().is_ok_and(|known: Reference| known.with_tag("") == reference.with_tag(""));
        let mut candidates = match &reference.digest {
            Some(pinned) => vec![pinned.clone()],
            None => {
                let known = self.store.references()?.into_iter();
                known.filter_map(|(text, digest)| is_same_repository(&text).then_some(digest)).collect()
            }
        };
        candidates.retain(|digest| self.store.has_blob(digest));
        if candidates.is_empty() {
            return Ok(None);
        }
        let current = self.runtime().block_on(repository.manifest_digest(&reference.target()))?;
        let Some(digest) = current.filter(|digest| candidates.contains(digest)) else { return Ok(None) };
        lease.hold([digest.clone()])?;
        Ok(self.store.try_document(&digest)?)
    }

    fn open_with_origins(
        &self,
        manifest: Manifest,
        indexes: Vec<Index>,
        origins: Option<Vec<Reference>>,
        lease: Lease,
    ) -> Result<Resolved> {
        lease.hold_image(&manifest)?;
        let downloads = Downloads::new(self, &manifest, origins, &lease);
        let image = Image::open(manifest, Arc::new(downloads.clone()))?;
        Ok(Resolved { image, indexes, origin: Origin::Store(downloads), reference: None, lease })
    }

    pub(crate) fn open_files(
        &self,
        files: &Arc<Files>,
        top: Document,
        platform: Option<&Platform>,
    ) -> Result<Resolved> {
        let is_held = |entry: &Descriptor| files.size(&entry.digest).is_some();
        let (manifest, indexes) = descend(top, platform, is_held, |entry| files.document(entry))?;
        let image = Image::open(manifest, files.clone() as Arc<dyn BlobSource>)?;
        let lease = self.store.lease();
        lease.hold_image(&image.manifest)?;
        Ok(Resolved { image, indexes, origin: Origin::Files(files.clone()), reference: None, lease })
    }
}

fn no_such_image(name: &str) -> anyhow::Error {
    anyhow!("there is no image {name} in the store; `subfloor image ls` lists what is")
}

/// From a manifest or an index to one platform's manifest, and the indexes on the way.
pub(crate) fn descend(
    mut document: Document,
    platform: Option<&Platform>,
    is_held: impl Fn(&Descriptor) -> bool,
    read: impl Fn(&Descriptor) -> Result<Document>,
) -> Result<(Manifest, Vec<Index>)> {
    let mut indexes = Vec::new();
    while indexes.len() <= MAX_INDEX_DEPTH {
        let index = match document {
            Document::Manifest(manifest) => return Ok((manifest, indexes)),
            Document::Index(index) => index,
        };
        let mut held = (*index).clone();
        held.manifests.retain(&is_held);
        let wanted = platform.cloned().unwrap_or_else(Platform::host);
        let images = || held.manifests.iter().filter(|entry| held_is_image(&held, entry));
        let entry = match held.select(&wanted) {
            Err(_) if platform.is_none() && images().count() == 1 => images().next().expect("there is one"),
            entry => entry?,
        };
        document = listed_as(entry, read(entry)?)?;
        indexes.push(index);
    }
    bail!("its indexes nest deeper than the limit of {MAX_INDEX_DEPTH}")
}

/// The store keeps a manifest under its SHA-256 digest, where an index that named it otherwise would not find it.
pub(crate) fn listed_as(entry: &Descriptor, document: Document) -> Result<Document> {
    ensure!(entry.digest == *document.digest(), "its index names a manifest by SHA-512, which only blobs may use");
    Ok(document)
}

/// Attestations and other attachments are never selected, not even for the platform that they state.
fn held_is_image(index: &oci::IndexFields, entry: &Descriptor) -> bool {
    entry.platform.as_ref().is_some_and(|platform| index.select(platform).is_ok_and(|chosen| chosen == entry))
}
