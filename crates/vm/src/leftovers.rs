//! What crashes, failed boots and removed images leave behind. An instance or a snapshot is never among it.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use files::FileError;
use serde::Serialize;
use store::Store;

use crate::area::Area;
use crate::instance::{Claim, METADATA, usual_upper};
use crate::snapshot::Snapshot;
use crate::workdir::TEMPORARY;
use crate::{Usage, workdir};

/// What is younger may be a command at work that takes none of our locks, such as Shed's.
const GRACE: Duration = Duration::from_secs(3600);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Store(#[from] store::Error),
}

#[derive(Debug, Serialize)]
pub struct Leftover {
    pub kind: &'static str,
    pub path: PathBuf,
    pub physical_bytes: u64,
}

/// The space that this crate takes besides instances and snapshots, by name.
pub fn usage(store: &Store) -> [(&'static str, Usage); 3] {
    let areas = [("unpacked_kernels", Area::Kernels), ("boot_logs", Area::Logs), ("running_vms", Area::Running)];
    areas.map(|(name, area)| (name, Usage::of(&area.path(store))))
}

struct Sweep {
    dry_run: bool,
    found: Vec<Leftover>,
}

impl Sweep {
    fn remove(&mut self, kind: &'static str, path: &Path) -> Result<(), FileError> {
        self.found.push(Leftover { kind, path: path.into(), physical_bytes: Usage::of(path).physical_bytes });
        if self.dry_run { Ok(()) } else { files::remove_all(path) }
    }

    fn remove_old_temporaries(&mut self, directory: &Path) -> Result<(), FileError> {
        let is_old_temporary = |path: &&PathBuf| {
            (files::is_temporary(path) || files::name(path).starts_with(TEMPORARY)) && is_older(path, GRACE)
        };
        files::list(directory)?.iter().filter(is_old_temporary).try_for_each(|path| self.remove("temporary", path))
    }
}

fn is_older(path: &Path, age: Duration) -> bool {
    let modified = fs::symlink_metadata(path).and_then(|metadata| metadata.modified());
    modified.is_ok_and(|time| time.elapsed().unwrap_or_default() >= age)
}

/// Removes the leftovers, and the logs of failed boots that are older than `log_age`.
pub fn prune(store: &Store, log_age: Duration, dry_run: bool) -> Result<Vec<Leftover>, Error> {
    let mut sweep = Sweep { dry_run, found: Vec::new() };
    prune_instances(store, &mut sweep)?;
    for (parent, prefix) in [(Area::Running.path(store), ""), (store.snapshots_dir().to_owned(), TEMPORARY)] {
        for abandoned in workdir::abandoned(&parent, prefix)? {
            sweep.remove("temporary", abandoned.path())?;
        }
    }
    for path in files::list(store.snapshots_dir())? {
        let is_named = path.is_dir() && !files::name(&path).starts_with('.');
        if is_named && !Snapshot::is_in(&path) && is_older(&path, GRACE) {
            sweep.remove("snapshot_directory", &path)?;
        }
    }
    for path in files::list(&Area::Logs.path(store))?.iter().filter(|path| is_older(path, log_age)) {
        sweep.remove("log", path)?;
    }
    let kernels = Area::Kernels.path(store);
    sweep.remove_old_temporaries(&kernels)?;
    for path in files::list(&kernels)? {
        let blob = format!("sha256:{}", path.file_stem().unwrap_or_default().display()).parse();
        if blob.is_ok_and(|blob| !store.has_blob(&blob)) {
            sweep.remove("kernel", &path)?;
        }
    }
    Ok(sweep.found)
}

fn prune_instances(store: &Store, sweep: &mut Sweep) -> Result<(), Error> {
    // Pins come from every directory that any config has named, and an unreadable one stops the prune.
    let pins = store.pins()?.into_iter().filter(|pin| pin.kind != store::PinKind::Snapshot);
    let pinned: HashSet<_> = pins.map(|pin| pin.name).collect();
    let directories = [store.instances_dir(), store.uppers_dir()].map(files::list);
    let mut names = Vec::new();
    for paths in directories {
        names.extend(paths?.iter().filter(|path| path.is_dir()).map(|path| files::name(path)));
    }
    names.sort();
    names.dedup();
    for name in names {
        let (home, upper) = (store.instances_dir().join(&name), usual_upper(store, &name));
        let is_orphan = || !pinned.contains(&name) && fs::symlink_metadata(home.join(METADATA)).is_err();
        if !is_orphan() {
            [&home, files::parent(&upper)].into_iter().try_for_each(|path| sweep.remove_old_temporaries(path))?;
            continue;
        }
        // Held while it is removed, so that a create of this name waits. A dry run makes no lock file.
        let claim = if sweep.dry_run { None } else { Claim::try_take(&upper)? };
        if (claim.is_some() || !Claim::is_held(&upper)) && is_orphan() {
            for (kind, path) in [("instance_directory", home.as_path()), ("upper", files::parent(&upper))] {
                if path.exists() {
                    sweep.remove(kind, path)?;
                }
            }
        }
    }
    Ok(())
}
