//! `image inspect` and `image history`.

use std::collections::BTreeMap;

use anyhow::Result;
use chrono::{DateTime, Utc};
use oci::{Annotations, Digest, Image, RunConfig};
use serde::Serialize;

use super::list::Summary;
use super::{is_bootable, parse_time, role_of, stated_size};
use crate::Images;
use crate::source::Origin;

#[derive(Debug, Serialize)]
pub struct Details {
    #[serde(flatten)]
    pub summary: Summary,
    /// Differs from `digest` where that names an index.
    pub manifest_digest: Digest,
    pub media_type: String,
    /// Those that its index offers.
    pub platforms: Vec<String>,
    /// The repositories that it was pulled from or pushed to.
    pub repositories: Vec<String>,
    pub entrypoint: Vec<String>,
    pub cmd: Vec<String>,
    pub env: Vec<String>,
    pub user: String,
    pub working_dir: String,
    pub labels: BTreeMap<String, String>,
    pub annotations: Annotations,
    pub blobs: Vec<BlobDetails>,
}

#[derive(Debug, Serialize)]
pub struct BlobDetails {
    pub role: String,
    pub digest: Digest,
    /// Unknown for a boot blob that is not at hand.
    pub size_bytes: Option<u64>,
    pub stored: bool,
}

/// A layer, and the instruction that made it.
#[derive(Debug, Serialize)]
pub struct Step {
    pub digest: Digest,
    pub size_bytes: u64,
    pub created_at: Option<DateTime<Utc>>,
    pub created_by: Option<String>,
    pub comment: Option<String>,
}

impl Images {
    pub fn inspect(&self, name: &str) -> Result<Details> {
        let resolved = self.resolve_local(name)?;
        let (Image { manifest, config, .. }, digest) = (&resolved.image, resolved.digest());
        let blobs = self.store.walk().blobs_of(digest).unwrap_or_else(|_| manifest.blobs().collect());
        let summary = Summary {
            platform: Some(config.platform.to_string()),
            created_at: parse_time(config.created.as_deref()),
            bootable: is_bootable(manifest),
            content: if self.store.has_blob(digest) { self.content_of(manifest) } else { super::Content::Elsewhere },
            ..self.summarize(digest, &blobs, &self.names()?)
        };
        let blob = |digest: Digest| {
            let at_source = || if let Origin::Files(files) = &resolved.origin { files.size(&digest) } else { None };
            let (stated, stored) = (stated_size(manifest, &digest), self.store.blob_size(&digest));
            let (role, size_bytes) = (role_of(manifest, &digest).to_owned(), stated.or(stored).or_else(at_source));
            BlobDetails { role, digest, size_bytes, stored: stored.is_some() }
        };
        let platforms =
            resolved.indexes.iter().flat_map(|index| &index.manifests).filter_map(|it| it.platform.as_ref());
        let origins = self.store.origins(manifest.digest())?;
        let RunConfig { entrypoint, cmd, env, user, working_dir, labels, .. } = config.run.clone();
        Ok(Details {
            summary: Summary { dangling: summary.dangling && self.store.has_blob(digest), ..summary },
            manifest_digest: manifest.digest().clone(),
            media_type: resolved.document().descriptor().media_type,
            platforms: platforms.filter(|platform| platform.os != "unknown").map(ToString::to_string).collect(),
            repositories: origins.iter().map(|origin| format!("{}/{}", origin.registry, origin.repository)).collect(),
            entrypoint,
            cmd,
            env,
            user,
            working_dir,
            labels,
            annotations: manifest.annotations.clone(),
            blobs: manifest.blobs().map(blob).collect(),
        })
    }

    /// From the top. Where a base left no history, its layers are those without an instruction.
    pub fn history(&self, name: &str) -> Result<Vec<Step>> {
        let Image { manifest, config, .. } = self.resolve_local(name)?.image;
        let mut made = config.history.into_iter().rev().filter(|step| !step.empty_layer);
        let step = |layer: &oci::Descriptor| {
            let made = made.next().unwrap_or_default();
            Step {
                digest: layer.digest.clone(),
                size_bytes: layer.size,
                created_at: parse_time(made.created.as_deref()),
                created_by: made.created_by,
                comment: made.comment,
            }
        };
        Ok(manifest.layers.iter().rev().map(step).collect())
    }
}
