use anyhow::Result;
use image::units::{Size, ago};

use crate::cli::Context;
use crate::cli::output::Table;
use crate::{InstanceInfo, Status};

pub fn run(context: &Context) -> Result<()> {
    let instances = context.open()?.instances()?;
    let row = |it: &InstanceInfo| {
        [
            it.name.clone(),
            if it.status == Status::Running { "running" } else { "stopped" }.into(),
            it.image.clone(),
            it.vmm.clone(),
            Size(it.physical_bytes).to_string(),
            it.created_at.map(|time| ago(time.into())).unwrap_or_default(),
            it.ports.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
        ]
    };
    let headings = ["NAME", "STATUS", "IMAGE", "VMM", "ON DISK", "CREATED", "PORTS"];
    context.report(&instances, || Table::new(headings, instances.iter().map(row)))
}
