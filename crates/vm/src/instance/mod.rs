//! Lasting VMs: their files, and who may touch them.
//!
//! Whoever uses an upper or writes the metadata holds the [`Claim`], a lock beside the upper. The VMM holds it too, so
//! it ends with the VMM however that ends, and no recorded status or process ID has to be believed.

mod claim;
mod metadata;
mod supervisor;

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use files::{At, FileError};
use store::Store;

pub use self::claim::Claim;
pub(crate) use self::claim::is_temporary;
pub use self::metadata::Metadata;
pub(crate) use self::metadata::{read_versioned, write_json};
pub use self::supervisor::Supervisor;
use crate::agent::{self, Agent};
use crate::{Log, Usage, process, upper};

pub(crate) const METADATA: &str = "metadata.json";
pub(crate) const CREATING: &str = ".creating";
const CONSOLE_LOG: &str = "console.log";
const SOCKET: &str = "agent.sock";
/// How long a killed VMM may take to go. It may be waiting for the host's disk.
const KILL_LIMIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Agent(#[from] agent::Error),
    #[error("{0:?} is not a name: use up to 63 of A-Z a-z 0-9 . _ - and start with a letter or a digit")]
    BadName(String),
    #[error("there is no instance {0}; `subfloor ls` lists them")]
    NotFound(String),
    #[error("there is already an instance {0}")]
    Exists(String),
    #[error("there is no snapshot {0}; `subfloor snapshot ls` lists them")]
    NoSnapshot(String),
    #[error("there is already a snapshot {0}")]
    SnapshotExists(String),
    #[error("{} is there already, and may belong to another store or program; choose another name", .0.display())]
    Occupied(PathBuf),
    #[error("{0} is running; stop it first")]
    Running(String),
    #[error("{0} is not running; start it with `subfloor start {0}`")]
    NotRunning(String),
    #[error("another command is working on {0}; try again when it has finished")]
    Busy(String),
    #[error("{name} runs in process {pid}, which Subfloor did not start or has lost; stop it with what started it")]
    Foreign { name: String, pid: u32 },
    #[error("the VMM of {0} was killed but has not ended")]
    Stuck(String),
    #[error("{0} could not be frozen for the copy; stop it first")]
    Freeze(String, #[source] agent::Error),
    #[error("{} is malformed", path.display())]
    Malformed { path: PathBuf, source: serde_json::Error },
    #[error(
        "{} has the old version {found}, and Subfloor reads only {known}; it is left as it is: use the Shed that made it",
        path.display()
    )]
    Older { path: PathBuf, found: u64, known: u64 },
    #[error("{} has version {found}, and this Subfloor reads up to {known}; upgrade Subfloor", path.display())]
    Newer { path: PathBuf, found: u64, known: u64 },
    /// As the supervisor reported it.
    #[error("{0}")]
    Start(String),
}

/// A name is also a directory, a hostname and a word on the kernel's command line.
pub fn check_name(name: &str) -> Result<(), Error> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let is_name = is_plain && name.len() < 64 && name.starts_with(|first: char| first.is_ascii_alphanumeric());
    if is_name { Ok(()) } else { Err(Error::BadName(name.to_owned())) }
}

/// The names of the directories in `parent` that hold `document`.
pub(crate) fn names_in(parent: &Path, document: &str) -> Result<Vec<String>, Error> {
    let directories = files::list(parent)?.into_iter().filter(|directory| directory.join(document).exists());
    Ok(directories.map(|directory| files::name(&directory)).filter(|name| check_name(name).is_ok()).collect())
}

pub(crate) fn usual_upper(store: &Store, name: &str) -> PathBuf {
    store.uppers_dir().join(name).join("upper.ext4")
}

/// Whether `path` is one of the files beside an instance's metadata that mean nothing without it.
fn is_disposable(path: &Path) -> bool {
    is_temporary(path) || [CREATING, CONSOLE_LOG, SOCKET].contains(&files::name(path).as_str())
}

/// What a new instance's upper starts as.
pub enum Contents {
    Empty { size: u64 },
    CopyOf(File),
}

pub struct Instance {
    name: String,
    directory: PathBuf,
    upper: PathBuf,
    pub metadata: Metadata,
}

impl Instance {
    pub fn names(store: &Store) -> Result<Vec<String>, Error> {
        names_in(store.instances_dir(), METADATA)
    }

    pub fn open(store: &Store, name: &str) -> Result<Self, Error> {
        check_name(name)?;
        let directory = store.instances_dir().join(name);
        let metadata = Metadata::read(&directory.join(METADATA))?.ok_or_else(|| Error::NotFound(name.into()))?;
        // In a store that was moved or copied, the recorded path leads to another store's upper.
        let usual = usual_upper(store, name);
        let recorded = [&metadata.upper_path, &metadata.rootfs_path].into_iter().find(|path| path.is_file());
        let upper = recorded.filter(|_| !files::parent(&usual).exists()).cloned().unwrap_or(usual);
        Ok(Self { name: name.into(), directory, upper, metadata })
    }

    /// Fails if `name` cannot be given to a new instance.
    pub fn check_free(store: &Store, name: &str) -> Result<(), Error> {
        check_name(name)?;
        let (directory, upper) = (store.instances_dir().join(name), usual_upper(store, name));
        if directory.join(METADATA).exists() {
            Err(Error::Exists(name.into()))
        } else if Claim::is_unfinished(&upper, &directory) {
            Ok(())
        } else if upper.exists() {
            Err(Error::Occupied(upper))
        } else if !files::list(&directory)?.iter().all(|path| is_disposable(path)) {
            // Deleting the instance would take all that is in its directory.
            Err(Error::Occupied(directory))
        } else {
            Ok(())
        }
    }

    /// The caller keeps the image from prune until this returns.
    pub fn create(
        store: &Store,
        name: &str,
        mut metadata: Metadata,
        contents: Contents,
    ) -> Result<(Self, Claim), Error> {
        Self::check_free(store, name)?;
        let (directory, upper) = (store.instances_dir().join(name), usual_upper(store, name));
        store.mark_as_used(store.instances_dir())?;
        let claim = Claim::take(&upper)?.ok_or_else(|| Error::Busy(name.into()))?;
        Self::check_free(store, name)?;
        metadata.name = name.into();
        (metadata.upper_path, metadata.rootfs_path) = (upper.clone(), upper.clone());
        let mut instance = Self { name: name.into(), directory, upper, metadata };
        match instance.write_new(&claim, contents) {
            Ok(()) => Ok((instance, claim)),
            Err(error) => instance.delete(claim).and(Err(error.into())),
        }
    }

    fn write_new(&mut self, claim: &Claim, contents: Contents) -> Result<(), FileError> {
        claim.note_unfinished(&self.directory)?;
        files::create_private_dir(&self.directory)?;
        let marker = self.directory.join(CREATING);
        std::fs::write(&marker, self.metadata.lower_digest.to_string()).at("write", &marker)?;
        match contents {
            Contents::Empty { size } => upper::create(&self.upper, size)?,
            Contents::CopyOf(source) => {
                // Until the metadata is written, this is nobody's upper.
                files::remove_all(&self.upper)?;
                let copy = upper::copy(&source, &self.upper).at("write", &self.upper)?;
                upper::seal(&copy, &self.upper, 0o600)?;
            }
        }
        self.metadata.upper_size_bytes = Usage::of(&self.upper).logical_bytes;
        self.save()?;
        claim.note_finished()?;
        files::remove_all(&marker)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn upper(&self) -> &Path {
        &self.upper
    }

    pub fn log_path(&self) -> PathBuf {
        self.directory.join(CONSOLE_LOG)
    }

    pub fn log(&self) -> Result<Log, Error> {
        Ok(Log::open(&self.log_path())?)
    }

    pub fn usage(&self) -> Usage {
        let upper = if self.upper.starts_with(&self.directory) { Usage::default() } else { Usage::of(&self.upper) };
        Usage::of(&self.directory) + upper
    }

    pub fn is_running(&self) -> bool {
        self.metadata.status == metadata::RUNNING && (Claim::is_held(&self.upper) || self.runs_without_claim())
    }

    /// The VMM's process ID, while it runs.
    pub fn pid(&self) -> Option<u32> {
        Some(self.metadata.pid).filter(|pid| *pid != 0 && self.is_running())
    }

    /// Shed takes no claim. Its VMM is known by having the upper open.
    fn runs_without_claim(&self) -> bool {
        let pid = self.metadata.pid;
        pid != 0
            && process::has_open(pid, &self.upper).unwrap_or_else(|| self.metadata.is_sheds() && process::exists(pid))
    }

    /// Takes the upper for ourselves, and corrects what a crash left in the metadata.
    pub fn claim(&mut self) -> Result<Claim, Error> {
        let claim = if self.is_running() { None } else { Claim::take(&self.upper)? };
        match (self.reload(), claim) {
            // It was deleted meanwhile, and taking the claim has made its directory again.
            (Err(error), Some(claim)) if !self.upper.exists() => claim.remove().map_err(Error::from).and(Err(error)),
            (Err(error), _) => Err(error),
            (Ok(()), Some(claim)) if !self.runs_without_claim() => {
                claim.note_finished()?;
                if self.metadata.status == metadata::RUNNING {
                    self.record(None)?;
                }
                Ok(claim)
            }
            (Ok(()), _) if self.is_running() => Err(Error::Running(self.name.clone())),
            (Ok(()), _) => Err(Error::Busy(self.name.clone())),
        }
    }

    fn reload(&mut self) -> Result<(), Error> {
        let metadata = Metadata::read(&self.directory.join(METADATA))?;
        self.metadata = metadata.ok_or_else(|| Error::NotFound(self.name.clone()))?;
        Ok(())
    }

    fn save(&self) -> Result<(), FileError> {
        write_json(&self.directory.join(METADATA), &self.metadata)
    }

    /// Writes down that the instance runs in this process, 0 while there is none yet, or that it has stopped.
    fn record(&mut self, pid: Option<u32>) -> Result<(), FileError> {
        self.metadata.status = if pid.is_some() { metadata::RUNNING } else { metadata::STOPPED }.into();
        self.metadata.pid = pid.unwrap_or(0);
        self.save()
    }

    /// While the guest is still booting, the first request waits for it.
    pub fn agent(&self) -> Result<Agent, Error> {
        let path = self.directory.join(SOCKET);
        match crate::socket::with_short_path(&path, |path| UnixStream::connect(path)) {
            Ok(socket) => Ok(Agent::new(socket)?),
            Err(_) if !self.is_running() => Err(Error::NotRunning(self.name.clone())),
            Err(_) if self.runs_without_claim() => {
                Err(Error::Foreign { name: self.name.clone(), pid: self.metadata.pid })
            }
            Err(error) => Ok(Err(error).at("connect to", &path)?),
        }
    }

    /// Asks the guest to shut down, and kills the VMM if it has not after `timeout`. Returns whether that was needed.
    pub fn stop(&mut self, timeout: Duration) -> Result<bool, Error> {
        if self.is_running() && !Claim::is_held(&self.upper) {
            return Err(Error::Foreign { name: self.name.clone(), pid: self.metadata.pid });
        }
        let start = Instant::now();
        let (mut asked, mut forced) = (false, false);
        while self.is_running() {
            let left = timeout.saturating_sub(start.elapsed());
            if start.elapsed() > timeout.saturating_add(KILL_LIMIT) {
                return Err(Error::Stuck(self.name.clone()));
            } else if left.is_zero() {
                if process::has_open(self.metadata.pid, &Claim::path(&self.upper)) != Some(false) {
                    process::kill(self.metadata.pid);
                    forced = true;
                }
            } else if !asked {
                // This fails for as long as a guest is between two boots.
                asked = self.agent().is_ok_and(|agent| agent.with_patience(left).and_then(Agent::power_off).is_ok());
            }
            std::thread::sleep(POLL_INTERVAL);
            self.reload()?;
        }
        // The supervisor is gone when its claim is. If that is someone else's by now, it is no concern of ours.
        match self.claim() {
            Ok(_) | Err(Error::Running(_) | Error::Busy(_)) => Ok(forced),
            Err(error) => Err(error),
        }
    }

    /// Replaces the upper with an empty one.
    pub fn reset(&self, _: &Claim) -> Result<(), Error> {
        let sizes = [self.metadata.upper_size_bytes, Usage::of(&self.upper).logical_bytes];
        Ok(upper::create(&self.upper, sizes.into_iter().find(|size| *size != 0).unwrap_or(upper::DEFAULT_SIZE))?)
    }

    pub fn delete(self, claim: Claim) -> Result<(), Error> {
        // A full disk must not stop a delete. Without the note, what a crash leaves is only not pruned.
        let _ = claim.note_unfinished(&self.directory);
        // The metadata goes first, so that a crash leaves no broken instance.
        for path in [&self.directory.join(METADATA), &self.upper, &self.directory] {
            files::remove_all(path)?;
        }
        Ok(claim.remove()?)
    }
}
