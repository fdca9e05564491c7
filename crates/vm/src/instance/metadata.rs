//! `metadata.json`, in Shed's format. Fields that we do not know are kept.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use chrono::{DateTime, Utc};
use files::{At, FileError};
use oci::Digest;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Error;
use crate::broker::Forward;
use crate::{Machine, Network, PortForward, StaticIp};

const VERSION: u64 = 3;
const OWN_VERSION: u64 = 1;
pub(super) const RUNNING: &str = "running";
pub(super) const STOPPED: &str = "stopped";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Metadata {
    #[serde(default)]
    version: u64,
    #[serde(default)]
    pub(super) name: String,
    /// What was last written. Only [`super::Instance::is_running`] says what is true.
    #[serde(default)]
    pub(super) status: String,
    pub created_at: Option<DateTime<Utc>>,
    #[serde(default)]
    pub backend: String,
    #[serde(default)]
    cpus: u32,
    #[serde(default)]
    memory_mb: u64,
    /// Shed's older name for the upper's path.
    #[serde(default)]
    pub(super) rootfs_path: PathBuf,
    /// The manifest's.
    pub lower_digest: Digest,
    #[serde(default)]
    pub lower_image_tag: String,
    #[serde(default)]
    pub(super) upper_path: PathBuf,
    #[serde(default)]
    pub upper_size_bytes: u64,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub from_snapshot: String,
    /// The VMM's, or 0.
    #[serde(default)]
    pub(super) pid: u32,
    /// Absent in an instance that Shed made.
    #[serde(skip_serializing_if = "Option::is_none")]
    subfloor: Option<Own>,
    /// Also where other parts of Subfloor keep what they need to boot the image. Snapshots and clones inherit the
    /// keys that begin with `subfloor_`.
    #[serde(flatten)]
    pub other: Map<String, Value>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Own {
    version: u64,
    machine_id: String,
    network: Network,
    ip: Option<StaticIp>,
    ports: Vec<PortForward>,
    #[serde(default)]
    forward: Forward,
    #[serde(flatten)]
    other: Map<String, Value>,
}

impl Metadata {
    pub fn new(image: Digest, image_name: String, backend: crate::vmm::Kind, machine: Machine) -> Self {
        let Machine { cpus, memory_mb, network, ip, ports, forward } = machine;
        let machine_id = crate::new_machine_id();
        Self {
            version: VERSION,
            name: String::new(),
            status: STOPPED.into(),
            created_at: Some(Utc::now()),
            backend: backend.to_string(),
            cpus,
            memory_mb,
            rootfs_path: PathBuf::new(),
            lower_digest: image,
            lower_image_tag: image_name,
            upper_path: PathBuf::new(),
            upper_size_bytes: 0,
            from_snapshot: String::new(),
            pid: 0,
            subfloor: Some(Own { version: OWN_VERSION, machine_id, network, ip, ports, forward, other: Map::new() }),
            other: Map::new(),
        }
    }

    pub(super) fn read(path: &Path) -> Result<Option<Self>, Error> {
        let metadata: Option<Self> = read_versioned(path, VERSION)?;
        // It goes on the kernel's command line.
        match metadata.as_ref().map(Self::machine_id) {
            Some(id) if !id.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                Err(Error::Malformed { path: path.into(), source: serde::de::Error::custom("machine_id is not hex") })
            }
            _ => Ok(metadata.map(|metadata| Self { version: VERSION, ..metadata })),
        }
    }

    pub fn is_sheds(&self) -> bool {
        self.subfloor.is_none()
    }

    /// Empty for an instance that Shed made, which keeps the identity that it has.
    pub fn machine_id(&self) -> &str {
        self.subfloor.as_ref().map_or("", |own| &own.machine_id)
    }

    pub fn machine(&self) -> Machine {
        let own = self.subfloor.clone().map(|own| (own.network, own.ip, own.ports, own.forward));
        let (network, ip, ports, forward) = own.unwrap_or_default();
        let memory_mb = if self.memory_mb == 0 { Machine::DEFAULT_MEMORY_MB } else { self.memory_mb };
        Machine { cpus: self.cpus.max(1), memory_mb, network, ip, ports, forward }
    }
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<(), FileError> {
    files::replace(path, |mut file| file.write_all((serde_json::to_string_pretty(value)? + "\n").as_bytes()))
}

/// Reads a document of exactly this version. Any other is refused before its fields are looked at.
pub(crate) fn read_versioned<T: DeserializeOwned>(path: &Path, known: u64) -> Result<Option<T>, Error> {
    let Some(bytes) = files::absent_is_none(fs::read(path)).at("read", path)? else { return Ok(None) };
    let malformed = |source| Error::Malformed { path: path.into(), source };
    let document: Value = serde_json::from_slice(&bytes).map_err(malformed)?;
    let found = document["version"].as_u64().or(document["schema_version"].as_u64()).unwrap_or(0);
    let own = document["subfloor"]["version"].as_u64().unwrap_or(0);
    if found < known {
        Err(Error::Older { path: path.into(), found, known })
    } else if found > known {
        Err(Error::Newer { path: path.into(), found, known })
    } else if own > OWN_VERSION {
        Err(Error::Newer { path: path.into(), found: own, known: OWN_VERSION })
    } else {
        serde_json::from_value(document).map_err(malformed)
    }
}
