use std::path::Path;

use anyhow::Result;
use chrono::{DateTime, Utc};
use image::units::{Size, ago};
use oci::Digest;
use serde::Serialize;
use vm::instance::Instance;

use crate::cli::Context;
use crate::cli::output::Table;

#[derive(Serialize)]
pub struct Summary<'a> {
    name: &'a str,
    status: &'static str,
    /// The VMM's.
    pid: Option<u32>,
    image: &'a str,
    digest: &'a Digest,
    from_snapshot: Option<&'a str>,
    vmm: &'a str,
    cpus: u32,
    memory_bytes: u64,
    network: String,
    ports: Vec<String>,
    upper_path: &'a Path,
    upper_bytes: u64,
    physical_bytes: u64,
    created_at: Option<DateTime<Utc>>,
}

impl<'a> Summary<'a> {
    pub fn of(instance: &'a Instance) -> Self {
        let (metadata, machine) = (&instance.metadata, instance.metadata.machine());
        Self {
            name: instance.name(),
            status: if instance.is_running() { "running" } else { "stopped" },
            pid: instance.pid(),
            image: &metadata.lower_image_tag,
            digest: &metadata.lower_digest,
            from_snapshot: Some(metadata.from_snapshot.as_str()).filter(|name| !name.is_empty()),
            vmm: &metadata.backend,
            cpus: machine.cpus,
            memory_bytes: machine.memory_mb.saturating_mul(1 << 20),
            network: machine.network.to_string(),
            ports: machine.ports.iter().map(ToString::to_string).collect(),
            upper_path: instance.upper(),
            upper_bytes: metadata.upper_size_bytes,
            physical_bytes: instance.usage().physical_bytes,
            created_at: metadata.created_at,
        }
    }
}

pub fn run(context: &Context) -> Result<()> {
    let instances = context.open()?.instances()?;
    let summaries: Vec<_> = instances.iter().map(Summary::of).collect();
    let row = |it: &Summary| {
        [
            it.name.into(),
            it.status.into(),
            it.image.into(),
            it.vmm.into(),
            Size(it.physical_bytes).to_string(),
            it.created_at.map(ago).unwrap_or_default(),
            it.ports.join(" "),
        ]
    };
    let headings = ["NAME", "STATUS", "IMAGE", "VMM", "ON DISK", "CREATED", "PORTS"];
    context.report(&summaries, || Table::new(headings, summaries.iter().map(row)))
}
