//! Snapshots: a read-only copy of an upper, and the image that it stands on.

use std::fs::{self, File};
use std::path::PathBuf;

use chrono::{DateTime, Utc};
use files::At;
use oci::Digest;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use store::Store;

use crate::instance::{Error, Instance, check_name, names_in, read_versioned, write_json};
use crate::workdir::{self, TEMPORARY};
use crate::{Usage, WorkDir, upper};

const VERSION: u64 = 2;
const DOCUMENT: &str = "snapshot.json";
const DISK: &str = "rootfs.ext4";

/// `snapshot.json`, in Shed's format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Snapshot {
    #[serde(default)]
    version: u64,
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub backend: String,
    pub created_at: Option<DateTime<Utc>>,
    #[serde(default)]
    pub source_shed: String,
    #[serde(default)]
    pub source_image: String,
    #[serde(default)]
    pub comment: String,
    #[serde(default)]
    pub size_bytes: u64,
    pub lower_digest: Digest,
    #[serde(flatten)]
    other: Map<String, Value>,
    #[serde(skip)]
    directory: PathBuf,
}

fn inherited(fields: &Map<String, Value>) -> Map<String, Value> {
    fields.clone().into_iter().filter(|(key, _)| key.starts_with("subfloor_")).collect()
}

impl Snapshot {
    pub fn names(store: &Store) -> Result<Vec<String>, Error> {
        names_in(store.snapshots_dir(), DOCUMENT)
    }

    pub fn open(store: &Store, name: &str) -> Result<Self, Error> {
        check_name(name)?;
        let directory = store.snapshots_dir().join(name);
        let snapshot = read_versioned(&directory.join(DOCUMENT), VERSION)?;
        Ok(Self { name: name.into(), directory, ..snapshot.ok_or_else(|| Error::NoSnapshot(name.into()))? })
    }

    /// A running source is frozen for the copy. The caller keeps its image from prune until this returns.
    pub fn create(store: &Store, source: &mut Instance, name: &str, comment: &str) -> Result<Self, Error> {
        check_name(name)?;
        let directory = store.snapshots_dir().join(name);
        if directory.exists() {
            return Err(Error::SnapshotExists(name.into()));
        }
        store.mark_as_used(store.snapshots_dir())?;
        let unfinished = WorkDir::inside(store.snapshots_dir(), TEMPORARY)?;
        let path = unfinished.path().join(DISK);
        let upper = source.upper().to_owned();
        let copy = || File::open(&upper).and_then(|from| upper::copy(&from, &path)).at("copy", &upper);
        let disk = match source.claim() {
            Ok(_claim) => copy()?,
            Err(Error::Running(name)) => {
                source.agent()?.while_frozen(copy).map_err(|error| Error::Freeze(name, error))??
            }
            Err(error) => return Err(error),
        };
        upper::seal(&disk, &path, 0o444)?;

        let metadata = &source.metadata;
        let snapshot = Self {
            version: VERSION,
            name: name.into(),
            backend: metadata.backend.clone(),
            created_at: Some(Utc::now()),
            source_shed: source.name().into(),
            source_image: metadata.lower_image_tag.clone(),
            comment: comment.into(),
            size_bytes: Usage::of(&path).logical_bytes,
            lower_digest: metadata.lower_digest.clone(),
            other: inherited(&metadata.other),
            directory,
        };
        write_json(&unfinished.path().join(DOCUMENT), &snapshot)?;
        match fs::rename(unfinished.path(), &snapshot.directory) {
            Err(_) if snapshot.directory.exists() => return Err(Error::SnapshotExists(name.into())),
            renamed => renamed.at("create", &snapshot.directory)?,
        }
        files::sync_parent(&snapshot.directory)?;
        Ok(snapshot)
    }

    pub fn disk_path(&self) -> PathBuf {
        self.directory.join(DISK)
    }

    pub fn disk(&self) -> Result<File, Error> {
        Ok(File::open(self.disk_path()).at("open", &self.disk_path())?)
    }

    /// The fields of its source's metadata that a clone must have too.
    pub fn inherited(&self) -> Map<String, Value> {
        inherited(&self.other)
    }

    pub fn usage(&self) -> Usage {
        Usage::of(&self.directory)
    }

    pub fn delete(self) -> Result<(), Error> {
        // Under a temporary name, what a crash leaves is no broken snapshot, and prune knows it for ours.
        let doomed = workdir::new_path(files::parent(&self.directory), TEMPORARY);
        if fs::rename(&self.directory, &doomed).is_ok() {
            files::sync_parent(&doomed)?;
            return Ok(files::remove_all(&doomed)?);
        }
        // A full disk may have no room for the name.
        files::remove_all(&self.directory.join(DOCUMENT))?;
        Ok(files::remove_all(&self.directory)?)
    }
}
