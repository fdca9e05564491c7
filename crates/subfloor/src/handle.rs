use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use store::Store;
use tokio::runtime::Runtime;

use crate::Error;
use crate::config::Config;
use crate::progress::Progress;

/// A store of images, and the settings to work with it.
///
/// Clones are cheap, and any number of threads and processes may share a store. Methods block, so async code must
/// call them, and drop the last clone, on a blocking thread.
#[derive(Clone)]
pub struct Subfloor {
    pub(crate) store: Store,
    pub(crate) config: Arc<Config>,
    pub(crate) progress: Progress,
    /// The config file that the user named, which a child process must read too.
    pub(crate) config_file: Option<PathBuf>,
    runtime: Arc<OnceLock<Runtime>>,
    client: Arc<OnceLock<remote::Client>>,
}

impl Subfloor {
    /// Opens the store in the directory `store`, creating it if need be. Reads no config file.
    pub fn open(store: impl AsRef<Path>) -> Result<Self, Error> {
        Self::new(Some(store.as_ref()), Config::default(), Progress::hidden()).map_err(Error)
    }

    pub(crate) fn new(store: Option<&Path>, config: Config, progress: Progress) -> Result<Self> {
        let root = store.map_or_else(|| config.store_dir(), |dir| Ok(dir.to_owned()))?;
        let store = Store::open(&root, &config.places()).context("cannot open the store")?;
        Ok(Self {
            store,
            config: Arc::new(config),
            progress,
            config_file: None,
            runtime: Arc::default(),
            client: Arc::default(),
        })
    }

    /// This program once more, with the same store and config.
    pub(crate) fn own_command(&self) -> Result<Command> {
        let program = std::env::current_exe().context("cannot find this program")?;
        // An upgrade may have replaced it since it started.
        let mut command = Command::new(if program.exists() { &program } else { Path::new("/proc/self/exe") });
        command.arg("--store").arg(self.store.root());
        if let Some(config) = &self.config_file {
            command.arg("--config").arg(std::path::absolute(config)?);
        }
        Ok(command)
    }

    /// Started on first use, so that local commands spawn no threads.
    pub(crate) fn runtime(&self) -> &Runtime {
        self.runtime.get_or_init(|| Runtime::new().expect("the system can start threads"))
    }

    pub(crate) fn client(&self) -> &remote::Client {
        self.client.get_or_init(|| remote::Client::new(self.config.remote_options()))
    }
}

impl fmt::Debug for Subfloor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subfloor").field("store", &self.store.root()).finish_non_exhaustive()
    }
}
