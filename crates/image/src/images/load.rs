//! `image load`.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use oci::{Digest, Document, Image, Manifest, Reference};
use serde::Serialize;
use store::Lease;

use super::Want;
use super::contents::{Contents, Reach};
use super::import::is_missing;
use super::pull::tags_for;
use crate::Images;
use crate::source::{Bundle, Listed, Origin};

#[derive(Debug, Serialize)]
pub struct Loaded {
    pub tag: Option<String>,
    pub reference: Option<String>,
    pub digest: Digest,
}

impl Images {
    /// Manifests and names go in only once the blobs of every image are.
    pub fn load(&self, path: &Path) -> Result<Vec<Loaded>> {
        let (bundle, lease) = (Bundle::archive(self, path)?, self.store.lease());
        let (mut images, mut documents, mut passed_over) = (Vec::new(), Vec::new(), Vec::new());
        for listed in &bundle.images {
            let shown = listed.name.clone().unwrap_or_else(|| listed.descriptor.digest.short());
            match self.load_image(&bundle, listed, &lease).with_context(|| format!("cannot load {shown}")) {
                Ok(loaded) => {
                    images.extend(loaded.last().map(|top| (listed.name.as_deref(), top.digest().clone())));
                    documents.extend(loaded);
                }
                // Signatures and the like, and platforms that were left out.
                Err(error) if is_artifact(&error) || is_missing(&error) && listed.descriptor.platform.is_some() => {
                    passed_over.push(error);
                }
                Err(error) => return Err(error),
            }
        }
        if images.is_empty() {
            return Err(passed_over.into_iter().next().unwrap_or_else(|| anyhow!("the archive holds no image")));
        }
        passed_over.iter().for_each(|error| tracing::warn!("{error:#}"));
        self.store.put_documents(&lease, &documents)?;
        self.name_loaded(images)
    }

    /// Copies the image's blobs in. Gives its manifests and indexes, with the one that is listed last.
    fn load_image(&self, bundle: &Bundle, listed: &Listed, lease: &Lease) -> Result<Vec<Document>> {
        let origin = Origin::Files(bundle.files.clone());
        bundle.files.size(&listed.descriptor.digest).ok_or_else(|| {
            std::io::Error::new(std::io::ErrorKind::NotFound, "its manifest is missing from the archive")
        })?;
        let top = bundle.files.document(&listed.descriptor)?;
        if let Document::Manifest(manifest) = &top {
            Image::open(manifest.clone(), bundle.files.clone())?;
        }
        let mut contents = Contents::default();
        self.gather(top, &origin, lease, Reach::Local, 0, &mut contents)?;

        // An index may list platforms whose manifests are here and whose blobs are not.
        let (mut whole, mut lack) = (Vec::new(), None);
        for (manifest, _) in &contents.manifests {
            let is_at_hand = |blob: &Digest| bundle.files.size(blob).is_some() || self.store.has_blob(blob);
            let has_layers = manifest.layers.iter().all(|layer| is_at_hand(&layer.digest));
            match self.import_blobs(&origin, lease, manifest, if has_layers { Want::Layers } else { Want::Boot }) {
                Err(error) if is_missing(&error) => lack = lack.or(Some(error)),
                imported => whole.push(imported.map(|()| manifest)?),
            }
        }
        if !whole.iter().any(|manifest| self.is_platform(manifest)) {
            return Err(lack.unwrap_or_else(|| oci::Error::NotAnImage("none of its platforms is here".into()).into()));
        }
        let manifests = whole.into_iter().cloned().map(Document::Manifest);
        Ok(manifests.chain(contents.indexes.into_iter().map(Document::Index)).collect())
    }

    /// As against an attestation, which also has an image's config.
    fn is_platform(&self, manifest: &Manifest) -> bool {
        let image = Image::open(manifest.clone(), std::sync::Arc::new(self.store.clone()));
        image.is_ok_and(|image| image.config.platform.os != "unknown")
    }

    /// A name that is a registry reference is remembered as one, and gives the tag that a pull would.
    fn name_loaded(&self, images: Vec<(Option<&str>, Digest)>) -> Result<Vec<Loaded>> {
        let (mut loaded, mut given) = (Vec::new(), HashMap::new());
        for (name, digest) in images {
            let reference = name.filter(|name| !oci::is_tag(name)).and_then(|name| name.parse::<Reference>().ok());
            let tag = match &reference {
                Some(reference) => match self.tag_for(reference, &digest)? {
                    short if given.get(&short).is_none_or(|other| *other == digest) => Some(short),
                    _ => tags_for(reference).into_iter().last(),
                },
                None => name.map(store::tag_from),
            };
            given.extend(tag.clone().map(|tag| (tag, digest.clone())));
            loaded.push(Loaded { tag, reference: reference.map(|reference| reference.to_string()), digest });
        }
        let tags = loaded.iter().filter_map(|image| Some((image.tag.as_deref()?, &image.digest)));
        self.store.set_tags(&tags.collect::<Vec<_>>())?;
        for image in &loaded {
            image.reference.iter().try_for_each(|reference| self.store.set_reference(reference, &image.digest))?;
        }
        Ok(loaded)
    }
}

fn is_artifact(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(oci::Error::NotAnImage(_)))
}
