//! What the user asks to see in a guest: the host's directories and files, and volumes.

use std::ffi::OsString;
use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use base::{Context, Kind, Result, ensure};
use image::Images;
use image::config::Config;
use serde::{Deserialize, Serialize};
use vm::vmm::{self, Vmm};

use crate::name::check_name;

/// Docker's options that ask for what holds here anyway, or concern SELinux.
const NEEDLESS_OPTIONS: [&str; 6] = ["rw", "z", "Z", "cached", "delegated", "consistent"];

/// Something of the host's at a path of the guest.
///
/// It parses from `DIR:PATH[:ro]`, where DIR starts with `/` or `.`, and from `VOLUME:PATH[:ro]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mount {
    /// What is mounted.
    pub source: MountSource,
    /// Where the guest sees it.
    pub path: String,
    /// Whether the host keeps the guest from writing to it.
    pub read_only: bool,
}

/// What a [`Mount`] shows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum MountSource {
    /// A directory or a file of the host.
    Share(PathBuf),
    /// The volume of this name, which is made on first use.
    Volume(String),
}

impl Mount {
    /// One that the guest can write to.
    pub fn new(source: MountSource, path: impl Into<String>) -> Self {
        Self { source, path: path.into(), read_only: false }
    }

    pub(crate) fn writes_volume(&self) -> bool {
        self.volume().is_some() && !self.read_only
    }

    pub(crate) fn volume(&self) -> Option<&str> {
        if let MountSource::Volume(name) = &self.source { Some(name) } else { None }
    }
}

impl FromStr for Mount {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed = || format!("{text:?} is not DIR:/PATH[:ro] or VOLUME:/PATH[:ro], such as .:/work");
        // From the right, since a directory's name may have a colon in it.
        let (source, rest) = text.split_at(text.rfind(":/").ok_or_else(malformed)?);
        let (path, options) = rest[1..].split_once(':').unwrap_or((&rest[1..], "rw"));
        if let Some(unknown) = options.split(',').find(|option| *option != "ro" && !NEEDLESS_OPTIONS.contains(option)) {
            return Err(format!("{unknown:?} is not an option of a mount: expected ro or rw"));
        }
        let source = match source {
            _ if source.starts_with(['/', '.']) => MountSource::Share(source.into()),
            _ if check_name(source).is_ok() => MountSource::Volume(source.into()),
            _ => return Err(format!("{source:?} is not a volume's name; a directory starts with / or .")),
        };
        Ok(Self { source, path: path.to_owned(), read_only: options.split(',').any(|option| option == "ro") })
    }
}

impl fmt::Display for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            MountSource::Share(path) => path.display().fmt(f),
            MountSource::Volume(name) => name.fmt(f),
        }?;
        write!(f, ":{}{}", self.path, if self.read_only { ":ro" } else { "" })
    }
}

/// The mounts as they are kept: each after those that it lies in, and each share by its real path.
///
/// Links are followed only here, when the user asks. Later a guest may have put one there, through another share.
pub(crate) fn resolved(mounts: &[Mount]) -> Result<Vec<Mount>> {
    let mut mounts = mounts.to_vec();
    for mount in &mut mounts {
        if let MountSource::Share(path) = &mut mount.source {
            *path = path.canonicalize().with_context(|| format!("cannot share {}", path.display()))?;
        }
    }
    mounts.sort_by(|a, b| Path::new(&a.path).cmp(b.path.as_ref()));
    Ok(mounts)
}

/// The store and the config, with which a guest could do all that Subfloor's user can. The usual ones count even when
/// others are in use, or when they do not exist yet.
pub(crate) fn private_paths(images: &Images) -> Result<Vec<OsString>> {
    let store = &images.store;
    let in_use = [store.root(), store.instances_dir(), store.snapshots_dir(), store.uppers_dir()].map(Path::to_owned);
    let others = [images.settings().config_file, Config::usual_path(), images.config.store_dir().ok()];
    in_use.into_iter().chain(others.into_iter().flatten()).map(|path| Ok(std::path::absolute(path)?.into())).collect()
}

/// Refuses mounts from [`resolved`] that cannot be made, before any work is done for them.
pub(crate) fn check(mounts: &[Mount], vmm: Vmm) -> Result<()> {
    let invalid = |reason: String| Kind::InvalidInput.error(reason);
    ensure!(
        mounts.len() <= vmm.capabilities().max_mounts,
        invalid(format!("{vmm} takes at most {} mounts", vmm.capabilities().max_mounts))
    );
    for (index, mount) in mounts.iter().enumerate() {
        let (path, earlier) = (Path::new(&mount.path), &mounts[..index]);
        let is_plain = path.is_absolute() && path.components().all(|part| part != Component::ParentDir);
        ensure!(
            is_plain && path.parent().is_some(),
            invalid(format!("{path:?} is no absolute path below the guest's root"))
        );
        ensure!(
            earlier.iter().all(|it| Path::new(&it.path) != path),
            invalid(format!("two things are mounted at {path:?}"))
        );
        match &mount.source {
            MountSource::Volume(name) => {
                check_name(name)?;
                let is_again = earlier.iter().any(|it| it.source == mount.source);
                ensure!(!is_again, invalid(format!("the volume {name} is mounted twice")));
            }
            MountSource::Share(source) => {
                let shown = source.display();
                let hint = "bring it back, or change the mounts with `subfloor update -v`";
                let real = source.canonicalize().map_err(|error| {
                    Kind::NotFound.error(format!("the share {shown} has gone ({error})")).with_hint(hint)
                })?;
                ensure!(
                    real == *source,
                    invalid(format!("the share {shown} now leads to {}", real.display())).with_hint(hint)
                );
                ensure!(source.to_str().is_some(), invalid(format!("the path {shown} is not UTF-8")));
                ensure!(
                    source.is_dir() || source.is_file(),
                    invalid(format!("{shown} is no directory or regular file"))
                );
                vmm::check_share(vmm, source, mount.read_only)?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_written_as_for_docker() {
        let parse = |text: &str| text.parse::<Mount>().map(|mount| (mount.volume().is_some(), mount.to_string()));
        for (text, is_volume) in [(".:/w", false), ("/a:b/c:/w:ro", false), ("data:/var/lib/x", true)] {
            assert_eq!(parse(text).unwrap(), (is_volume, text.to_owned()));
        }
        assert_eq!(parse("./src:/w:z,ro").unwrap().1, "./src:/w:ro");
        for text in ["", "/data", "data:w", ":/w", "src/lib:/w", ".:/w:rx", ".:/w:"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
