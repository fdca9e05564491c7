//! Deleting what nothing needs.
//!
//! Prune decides under an exclusive lock that leases and names take shared, for a moment, to change. It reads the
//! manifests before taking the lock and frees the space after it, so others wait only for a listing and renames.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base::{At, Lock};
use oci::{Digest, companion};

use crate::blobs::ALGORITHMS;
use crate::reach::Reached;
use crate::{Error, KernelBlobs, PinKind, Store, StoredBlob, Tag, Walk};

/// Another tool's temporary file has no lock to show that it lives, so it must be this old to count as dead.
const FOREIGN_TEMPORARY_LIFE: Duration = Duration::from_secs(3600);
/// The extensions of the files that their writers keep locked.
const LOCKED: [&str; 5] = ["new", "partial", "lock", "lease", "trash"];

#[derive(Clone, Debug, Default)]
pub struct PruneOptions {
    /// Keep only what instances, snapshots, markers and leases pin.
    pub all: bool,
    pub dry_run: bool,
    /// Registry references whose images are kept, as tags are. They need not have been pulled.
    pub references: Vec<String>,
    /// Likewise for digests.
    pub digests: Vec<Digest>,
    /// Delete only what this manifest or index reaches, and what no other in the store does.
    pub only: Option<Digest>,
}

/// What was removed, or would be.
#[derive(Debug, Default)]
pub struct Pruned {
    pub blobs: Vec<StoredBlob>,
    pub tags: Vec<String>,
    pub temporary_files: usize,
    pub temporary_bytes: u64,
}

struct Plan {
    live: HashSet<Digest>,
    kept_tags: BTreeMap<String, Tag>,
    pruned: Pruned,
}

impl Store {
    pub fn prune(&self, options: &PruneOptions) -> Result<Pruned, Error> {
        if !options.dry_run {
            let settings = self.settings()?;
            self.mark_if_used(&settings, settings.directories());
        }
        let mut walk = self.walk();
        // Only fills the walk's cache: without the lock, a failure may be a race with another prune.
        let _ = self.plan(options, &mut walk);

        let lock = Lock::wait(&self.own("prune.lock"))?;
        let plan = self.plan(options, &mut walk)?;
        let trash = if options.dry_run { Vec::new() } else { self.carry_out(&plan, &mut walk)? };
        drop(lock);

        for path in trash {
            base::remove_file(&path)?;
        }
        let mut pruned = plan.pruned;
        self.sweep_temporary_files(options.dry_run, &mut pruned)?;
        Ok(pruned)
    }

    fn plan(&self, options: &PruneOptions, walk: &mut Walk) -> Result<Plan, Error> {
        let blame = |root: String| move |error| Error::Root { root, source: Box::new(error) };
        // Leases are read first. A process names or pins its image before it ends its lease, so no image is missed.
        let leased = self.leased()?;
        let pins = self.pins()?;
        self.check_marks()?;
        let mut kept_tags = BTreeMap::new();
        let mut live = Reached::default();
        for name in self.tag_names()? {
            let blame = || blame(format!("tag {name}"));
            let Some(tag) = self.tag(&name).map_err(blame())? else { continue };
            if !options.all {
                walk.image(&tag.digest, &mut live).map_err(blame())?;
            }
            kept_tags.insert(name, tag);
        }
        if !options.all {
            let resolved = options.references.iter().map(|reference| self.reference(reference));
            let resolved = resolved.collect::<Result<Vec<_>, _>>()?.into_iter().flatten();
            for digest in resolved.chain(options.digests.clone()).filter(|digest| self.has_blob(digest)) {
                walk.image(&digest, &mut live).map_err(blame(format!("the config's image {digest}")))?;
            }
        }
        // An instance pins what its image was converted to, and its user knows that by the image's tag.
        for Tag { digest, .. } in kept_tags.values().filter(|_| options.all) {
            let mut image = Reached::default();
            let is_pinned = |converted: Digest| pins.iter().any(|pin| pin.digest == converted);
            let is_used = |document: &Digest| self.converted(document).ok().flatten().is_some_and(is_pinned);
            if walk.image(digest, &mut image).is_ok() && image.documents.iter().any(is_used) {
                walk.image(digest, &mut live)?;
            }
        }
        for digest in &leased {
            walk.any(digest, &mut live)?;
        }
        if let Some(only) = &options.only {
            let doomed = if self.has_blob(only) { walk.blobs_of(only)? } else { HashSet::new() };
            for digest in self.digests()?.iter().filter(|digest| !doomed.contains(digest)) {
                walk.any(digest, &mut live)?;
            }
        }
        walk.conversions(&mut live)?;
        live.blobs.extend(self.installed_kernel()?.iter().flat_map(KernelBlobs::all));
        for pin in &pins {
            if pin.kind != PinKind::Creating || self.has_blob(&pin.digest) {
                walk.image(&pin.digest, &mut live).map_err(blame(pin.to_string()))?;
            }
            live.blobs.insert(pin.digest.clone());
        }
        for (name, digest) in self.index_names()? {
            if companion::subject_of(&name).is_some_and(|subject| live.documents.contains(&subject)) {
                walk.any(&digest, &mut live)?;
            }
        }

        let emptied = kept_tags.extract_if(.., |_, tag| !live.documents.contains(&tag.digest));
        let tags = emptied.map(|(name, _)| name).collect();
        let mut blobs = Vec::new();
        for digest in self.digests()?.into_iter().filter(|digest| !live.blobs.contains(digest)) {
            blobs.extend(self.blob_size(&digest).map(|size| StoredBlob { digest, size }));
        }
        Ok(Plan { live: live.blobs, kept_tags, pruned: Pruned { blobs, tags, ..Pruned::default() } })
    }

    /// Removes names, then indexes, manifests and their blobs, so that a kill leaves no half image.
    /// Gives the files that are left to delete.
    fn carry_out(&self, plan: &Plan, walk: &mut Walk) -> Result<Vec<PathBuf>, Error> {
        let is_live = |digest: &Digest| plan.live.contains(digest);
        for name in &plan.pruned.tags {
            base::remove_file(&self.tag_path(name, "json"))?;
        }
        base::sync_parent(&self.tag_path("", "json"))?;
        for (reference, _) in self.references()?.iter().filter(|(_, digest)| !is_live(digest)) {
            self.remove_reference(reference)?;
        }
        let described = plan.kept_tags.iter().map(|(name, tag)| Ok((name.clone(), walk.descriptor(&tag.digest)?)));
        let described = described.collect::<Result<_, Error>>()?;
        // A full disk is when prune is needed most, so an index that cannot be written waits for the space.
        let reconcile = || self.edit_index(|entries| entries.reconcile(Clone::clone(&described), is_live));
        let reconciled = reconcile();

        let mut doomed = Vec::new();
        for blob in &plan.pruned.blobs {
            // An index reaches more blobs than its manifests, and they more than their layers, so this sorts them first.
            let mut reached = Reached::default();
            let _ = walk.any(&blob.digest, &mut reached);
            doomed.push((Reverse(reached.blobs.len()), &blob.digest));
        }
        doomed.sort();
        let mut trash = Vec::new();
        for (_, digest) in doomed {
            let (path, moved) = (self.blob_path(digest), self.scratch_dir().join(format!("{}.trash", digest.hex())));
            if reconciled.is_ok() && fs::rename(&path, &moved).is_ok() {
                trash.push(moved);
            } else {
                base::remove_file(&path)?;
            }
        }
        self.sweep_notes(is_live)?;
        self.sweep_cached(is_live)?;
        // This only keeps the records short, and a full disk must not fail the prune for it.
        if let Err(error) = self.sweep_readers(is_live) {
            tracing::debug!("the readers of blobs were not swept: {error}");
        }
        reconciled.or_else(|_| reconcile())?;
        Ok(trash)
    }

    /// Removes the leases of killed processes, which prune also does.
    pub fn remove_dead_leases(&self) -> Result<(), Error> {
        sweep(&self.own("leases"), Writers::OnlyUs, false, &mut Pruned::default())
    }

    fn sweep_temporary_files(&self, dry_run: bool, pruned: &mut Pruned) -> Result<(), Error> {
        for dir in [self.scratch_dir(), &self.own("leases")] {
            sweep(dir, Writers::OnlyUs, dry_run, pruned)?;
        }
        let blob_dirs = ALGORITHMS.map(|algorithm| self.blob_dir(algorithm));
        for dir in blob_dirs.into_iter().chain(["tags", "refs"].map(|name| self.root().join(name))) {
            sweep(&dir, Writers::AnyTool, dry_run, pruned)?;
        }
        Ok(())
    }
}

#[derive(PartialEq)]
enum Writers {
    OnlyUs,
    AnyTool,
}

/// Removes the temporary files of `dir` whose writers have died.
fn sweep(dir: &Path, writers: Writers, dry_run: bool, pruned: &mut Pruned) -> Result<(), Error> {
    for path in base::list(dir)? {
        let name = base::name(&path);
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
        let is_temporary = writers == Writers::OnlyUs || extension == "tmp" || name.starts_with('.');
        let is_dead_if_unlocked = LOCKED.contains(&extension)
            || is_temporary && extension != "json" && base::age(&path)?.is_some_and(|age| age > FOREIGN_TEMPORARY_LIFE);
        if is_dead_if_unlocked
            && path.is_file()
            && let Some(mut dead) = Lock::try_existing(&path)?
        {
            pruned.temporary_files += 1;
            pruned.temporary_bytes += dead.file().metadata().at("examine", dead.path())?.len();
            dead.remove_on_drop(!dry_run);
        }
    }
    Ok(())
}
