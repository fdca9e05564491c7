use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use image::images::{PullOptions, Want};
use image::{Images, LazyOptions, Progress, Settings};

use crate::Error;

/// A store of images, and the settings to work with it.
///
/// Clones are cheap, and any number of threads and processes may share a store. Methods block, so async code must
/// call them, and drop the last clone, on a blocking thread.
#[derive(Clone)]
pub struct Subfloor {
    pub(crate) images: Images,
    /// The `subfloor` binary, if it is not the one on `PATH`.
    pub(crate) program: Option<PathBuf>,
}

impl Subfloor {
    /// Opens the store in the directory `store`, creating it if need be. Reads no config file.
    pub fn open(store: impl AsRef<Path>) -> Result<Self, Error> {
        let settings = Settings { store: Some(store.as_ref().to_owned()), config_file: None };
        Self::new(&settings, Progress::hidden()).map_err(Error)
    }

    pub(crate) fn new(settings: &Settings, progress: Progress) -> Result<Self> {
        let images = Images::open(settings, progress)?;
        images.config_warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Self { images, program: None })
    }

    /// Pulls an image from a registry, ready to boot, and gives its digest.
    ///
    /// The image is tagged as by `subfloor image pull`, and stays until that tag is removed. Credentials and proxies
    /// are those that Docker and Podman would use.
    pub fn pull(&self, reference: &str) -> Result<String, Error> {
        let options = PullOptions { tag: None, platform: None, want: Want::Boot, lazy: LazyOptions::default() };
        self.images.pull_with(reference, &options).map(|pulled| pulled.digest.to_string()).map_err(Error)
    }
}

#[doc(hidden)]
impl std::ops::Deref for Subfloor {
    type Target = Images;

    fn deref(&self) -> &Images {
        &self.images
    }
}

impl fmt::Debug for Subfloor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subfloor").field("store", &self.images.store.root()).finish_non_exhaustive()
    }
}
