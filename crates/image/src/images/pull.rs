//! `image pull` and `pull-images`.

use anyhow::{Context, Result, bail, ensure};
use oci::{Digest, Platform, Reference};
use serde::Serialize;

use super::{Content, Want, is_bootable};
use crate::Images;
use crate::config::PullPolicy;
use crate::convert::KernelOptions;
use crate::lazy::{LazyOptions, PullMode, blobs_to_boot};
use crate::source::{Name, Origin, Resolved};

#[derive(Clone, Debug)]
pub struct PullOptions {
    /// Without it, one is made from the reference.
    pub tag: Option<String>,
    /// With it, the tag names that platform's manifest and not the index.
    pub platform: Option<Platform>,
    pub want: Want,
    pub lazy: LazyOptions,
}

#[derive(Debug, Serialize)]
pub struct Pulled {
    pub reference: String,
    pub tag: String,
    pub digest: Digest,
}

impl Images {
    pub fn pull_with(&self, name: &str, options: &PullOptions) -> Result<Pulled> {
        options.tag.as_deref().map(store::check_tag).transpose()?;
        let reference = parse_reference(self.config.expand(name))?;
        let pull = || {
            let resolved = self.open_remote(&reference, options.platform.as_ref())?;
            let offered = &resolved.image.config.platform;
            match &options.platform {
                Some(wanted) => {
                    ensure!(offered.shares_architecture(wanted), "the image is for {offered}, not {wanted}")
                }
                None if resolved.require_host_platform().is_err() => {
                    bail!("the image is for {offered}, which this host cannot boot; `--platform {offered}` pulls it")
                }
                None => {}
            }
            let digest = if options.platform.is_some() { resolved.image.manifest.digest() } else { resolved.digest() };
            let tag = options.tag.clone().map_or_else(|| self.tag_for(&reference, digest), Ok)?;
            self.make_ready(&resolved, options.want, options.lazy)?;
            self.store.set_tag(&tag, digest)?;
            Ok(Pulled { reference: reference.to_string(), tag, digest: digest.clone() })
        };
        pull().with_context(|| format!("cannot pull {reference}"))
    }

    /// Brings in one image of the config and tags it. A reference that is held is asked again only under `always`.
    pub fn pull_configured(&self, alias: &str, image: &str) -> Result<Pulled> {
        let tag = store::tag_from(alias);
        let is_local = self.find_local(image)?.is_some() && image != alias;
        let is_reference = !is_local && Name::parse(image)?.reference().is_some();
        let resolved = match self.resolve_local(alias) {
            Ok(held) if !is_reference => held,
            Ok(held) if self.config.pull_policy != Some(PullPolicy::Always) && self.is_ready(&held) => held,
            Err(error) if !is_reference => return Err(error),
            _ => {
                return self.pull_with(
                    alias,
                    &PullOptions { tag: Some(tag), platform: None, want: Want::Boot, lazy: LazyOptions::default() },
                );
            }
        };
        self.make_ready(&resolved, Want::Boot, LazyOptions::default())?;
        self.store.set_tag(&tag, resolved.digest())?;
        Ok(Pulled { reference: image.to_owned(), tag, digest: resolved.digest().clone() })
    }

    /// Whether nothing of a pull is left to fetch.
    fn is_ready(&self, resolved: &Resolved) -> bool {
        let content = self.content_of(&resolved.image.manifest);
        let stays_lazy = content == Content::Lazy && self.config.pull_mode == Some(PullMode::Lazy);
        resolved.require_host_platform().is_ok() && (content.is_local() || stays_lazy)
    }

    /// Imports the image, and writes its root disk if it brings none.
    fn make_ready(&self, resolved: &Resolved, want: Want, lazy: LazyOptions) -> Result<()> {
        let manifest = &resolved.image.manifest;
        if want == Want::Boot && self.pull_lazily(resolved, lazy)? {
            return Ok(());
        }
        if resolved.require_host_platform().is_err() {
            return self.import_with(resolved, want);
        }
        if is_bootable(manifest) {
            self.import_with(resolved, want)?;
            let lacks_boot_blobs = blobs_to_boot(manifest).any(|blob| !self.store.has_blob(&blob));
            if lacks_boot_blobs && let Err(error) = self.bootable(resolved, &KernelOptions::default()) {
                tracing::warn!("the image is whole but its boot blobs are missing: {error:#}");
            }
            return Ok(());
        }
        resolved.origin.start(manifest.layers.iter().map(|layer| layer.digest.clone()));
        let disk = self.root_disk(resolved).or_else(|error| match &resolved.origin {
            Origin::Store(downloads) if downloads.mended() => self.root_disk(resolved),
            _ => Err(error),
        })?;
        self.import_with(resolved, Want::Layers)?;
        self.keep_root_disk(manifest.digest(), &disk)
    }

    /// `app` for `HOST/team/app:latest` and `app-1.2` for `HOST/team/app:1.2`. Where that tag names an image from
    /// anywhere else, the whole reference, so that the other keeps its name.
    pub(super) fn tag_for(&self, reference: &Reference, digest: &Digest) -> Result<String> {
        let [short, long] = tags_for(reference);
        let Some(taken) = self.store.tag(&short)?.map(|tag| tag.digest) else { return Ok(short) };
        let is_same = |origin: &Reference| origin.with_tag("") == reference.with_tag("");
        let was_ours = self.store.origins(&taken)?.iter().any(is_same);
        Ok(if was_ours || taken == *digest { short } else { long })
    }
}

/// The tags that a reference may be given, the better first.
pub(super) fn tags_for(reference: &Reference) -> [String; 2] {
    let suffix = match (reference.tag.as_deref(), &reference.digest) {
        (None | Some("latest"), None) => String::new(),
        (Some(tag), _) => format!("-{tag}"),
        (None, Some(digest)) => format!("-{}", digest.short()),
    };
    let Reference { registry, repository, .. } = reference;
    let name = repository.rsplit('/').next().unwrap_or(repository);
    [format!("{name}{suffix}"), format!("{registry}/{repository}{suffix}")].map(|text| store::tag_from(&text))
}

/// A registry reference, with or without `docker://`.
pub(super) fn parse_reference(text: &str) -> Result<Reference> {
    match Name::parse(text)? {
        Name::Registry(reference) => Ok(reference),
        Name::Plain(plain) => {
            plain.parse::<Reference>()?;
            Name::Plain(plain)
                .reference()
                .with_context(|| format!("{plain} names no repository; write REPOSITORY@DIGEST"))
        }
        // The message repeats the name, so one that holds a password must be refused first.
        Name::Pool(pooled)
            if let Err(error) = pooled.split('#').next().unwrap_or_default().parse::<bucket::Location>() =>
        {
            Err(error.into())
        }
        _ => bail!("{text} is not in a registry; `subfloor image tag {text} TAG` copies it into the store"),
    }
}
