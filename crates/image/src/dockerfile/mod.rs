//! Builds a Dockerfile with an outside builder, on images of the store.

mod bases;
mod builder;

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use oci::{Descriptor, Digest, Index, IndexFields, Manifest, ManifestFields, Platform, annotation};
use vm::workdir::WorkDir;

pub use self::builder::Builder;
use self::builder::{Base, DOCKERFILE, RESULT};
use crate::Images;
use crate::convert::as_oci;
use crate::images::Want;
use crate::source::{Lookup, Resolved};

#[derive(Clone, Debug, Default)]
pub struct DockerfileOptions {
    /// Without it: `Containerfile` or `Dockerfile` in the context.
    pub file: Option<PathBuf>,
    /// The stage to build. Without it: the last.
    pub target: Option<String>,
    /// Each `NAME=VALUE`, or a `NAME` whose value is in the environment.
    pub build_arg: Vec<String>,
    pub platform: Option<Platform>,
    /// Without it: the first that works.
    pub builder: Option<Builder>,
}

impl DockerfileOptions {
    fn dockerfile(&self, context: &Path) -> Result<PathBuf> {
        let usual =
            || ["Containerfile", "Dockerfile"].map(|name| context.join(name)).into_iter().find(|it| it.exists());
        let missing = || format!("{} has no Containerfile or Dockerfile; name one with -f", context.display());
        self.file.clone().or_else(usual).with_context(missing)
    }

    fn arguments(&self) -> HashMap<String, String> {
        let with_value = |argument: &String| match argument.split_once('=') {
            Some((name, value)) => Some((name.to_owned(), value.to_owned())),
            None => Some((argument.clone(), std::env::var(argument).ok()?)),
        };
        self.build_arg.iter().filter_map(with_value).collect()
    }
}

impl Images {
    /// The ordinary image that the Dockerfile gives. It lies in the returned directory until it is imported.
    pub fn build_dockerfile(&self, context: &Path, options: &DockerfileOptions) -> Result<(Resolved, WorkDir)> {
        ensure!(
            context.is_dir(),
            "the context {} is not a directory; to build on an image, use --from",
            context.display()
        );
        let dockerfile = options.dockerfile(context)?;
        let text = fs::read(&dockerfile).with_context(|| format!("cannot read {}", dockerfile.display()))?;
        let builder = Builder::choose(options.builder)?;
        let work = WorkDir::new(&self.store)?;

        let lookup = Lookup { platform: options.platform.clone(), local: true };
        let (mut bases, mut known_layers, mut leases) = (Vec::new(), HashMap::new(), Vec::new());
        let text = bases::renamed(&text, &options.arguments(), |name| {
            let configured = self.config.images().find(|(alias, _)| *alias == name);
            if self.find_configured(configured.map_or(name, |(_, image)| image))?.is_none() {
                return Ok(None);
            }
            let base = self.resolve_with(name, &lookup)?;
            self.import_with(&base, Want::Layers).with_context(|| format!("cannot get the layers of {name}"))?;
            let layers = base.image.manifest.layers.iter().map(as_oci);
            known_layers.extend(base.image.config.diff_ids().iter().cloned().zip(layers));
            let laid_out = self.lay_out_base(&base.image.manifest, work.path())?;
            let new_name = laid_out.name.clone();
            bases.push(laid_out);
            leases.push(base.lease);
            Ok(Some(new_name))
        })?;
        place_dockerfile(&dockerfile, &text, work.path()).context("cannot write to the store")?;
        builder.build(&std::path::absolute(context)?, options, &bases, work.path())?;

        let layout = work.path().join(RESULT);
        let open = || self.resolve_with(&format!("oci:{}", layout.display()), &lookup);
        let built = open()?.image;
        // Builders compress a base's layers anew, and then no registry could share them with the base.
        let layers = built.config.diff_ids().iter().zip(&built.manifest.layers);
        let layers = layers.map(|(diff_id, own)| known_layers.get(diff_id).unwrap_or(own).clone()).collect();
        self.write_layout(&layout, ManifestFields { layers, ..ManifestFields::clone(&built.manifest) })?;
        Ok((open()?, work))
    }

    fn lay_out_base(&self, image: &Manifest, work: &Path) -> Result<Base> {
        // Buildah keeps a copy under this name, so it must tell images apart.
        let name = format!("subfloor-base-{}", &image.config.digest.hex()[..32]);
        let fields = ManifestFields::new(as_oci(&image.config), image.layers.iter().map(as_oci).collect());
        Ok(Base { manifest: self.write_layout(&work.join(&name), fields)?, name })
    }

    /// Makes `directory` a layout of one image without boot annotations, adding the blobs that it lacks from the store.
    fn write_layout(&self, directory: &Path, mut fields: ManifestFields) -> Result<Digest> {
        fields.annotations.retain(|key, _| !annotation::is_boot_key(key));
        let manifest = Manifest::new(fields);
        let path = |blob: &Digest| directory.join("blobs").join(blob.algorithm().name()).join(blob.hex());
        let write = || {
            for blob in manifest.blobs().filter(|blob| !path(blob).exists()) {
                fs::create_dir_all(directory.join("blobs").join(blob.algorithm().name()))?;
                let stored = self.store.blob_path(&blob);
                fs::hard_link(&stored, path(&blob)).or_else(|_| fs::copy(&stored, path(&blob)).map(drop))?;
            }
            let annotations = [(annotation::REF_NAME.to_owned(), "latest".to_owned())].into();
            let index = Index::new(IndexFields::new(vec![Descriptor { annotations, ..manifest.descriptor() }]));
            fs::write(path(manifest.digest()), manifest.bytes())?;
            fs::write(directory.join("index.json"), index.bytes())?;
            fs::write(directory.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#)
        };
        write().with_context(|| format!("cannot write {}", directory.display()))?;
        Ok(manifest.digest().clone())
    }
}

/// Writes the text that the builder gets, with the ignore file that belongs to the `original`, if it has one.
fn place_dockerfile(original: &Path, text: &[u8], work: &Path) -> std::io::Result<()> {
    for extension in ["dockerignore", "containerignore"] {
        let ignore_file = original.with_added_extension(extension);
        if ignore_file.exists() {
            fs::copy(ignore_file, work.join(DOCKERFILE).with_added_extension(extension))?;
        }
    }
    fs::write(work.join(DOCKERFILE), text)
}
