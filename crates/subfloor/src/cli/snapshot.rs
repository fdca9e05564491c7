use std::path::PathBuf;

use anyhow::{Context as _, Result};
use chrono::{DateTime, Utc};
use image::units::{Size, ago};
use oci::Digest;
use serde::Serialize;
use serde_json::json;
use vm::snapshot::Snapshot;

use super::Context;
use super::instance::Destruction;
use super::output::{Table, confirm};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy what an instance has written. A running one is frozen meanwhile
    Create {
        /// The instance
        instance: String,
        /// The new snapshot's name
        snapshot: String,
        /// A note to keep with it
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
        comment: String,
    },
    /// List the snapshots
    Ls,
    /// Show one snapshot
    Inspect {
        /// The snapshot
        name: String,
    },
    /// Remove a snapshot. Its clones are not affected
    Delete(Destruction),
}

#[derive(Serialize)]
struct Summary<'a> {
    name: &'a str,
    instance: &'a str,
    image: &'a str,
    digest: &'a Digest,
    comment: &'a str,
    path: PathBuf,
    upper_bytes: u64,
    physical_bytes: u64,
    created_at: Option<DateTime<Utc>>,
}

impl<'a> Summary<'a> {
    fn of(snapshot: &'a Snapshot) -> Self {
        Self {
            name: &snapshot.name,
            instance: &snapshot.source_shed,
            image: &snapshot.source_image,
            digest: &snapshot.lower_digest,
            comment: &snapshot.comment,
            path: snapshot.disk_path(),
            upper_bytes: vm::Usage::of(&snapshot.disk_path()).logical_bytes,
            physical_bytes: snapshot.usage().physical_bytes,
            created_at: snapshot.created_at,
        }
    }

    fn row(&self) -> [String; 6] {
        let (size, age) = (Size(self.physical_bytes).to_string(), self.created_at.map(ago).unwrap_or_default());
        [self.name, self.instance, self.image, &size, &age, self.comment].map(str::to_owned)
    }

    fn details(&self) -> Table<2> {
        let details = [
            ("Name", self.name.to_owned()),
            ("Instance", self.instance.to_owned()),
            ("Image", self.image.to_owned()),
            ("Digest", self.digest.to_string()),
            ("Comment", self.comment.to_owned()),
            ("Path", self.path.display().to_string()),
            ("Upper size", Size(self.upper_bytes).to_string()),
            ("On disk", Size(self.physical_bytes).to_string()),
            ("Created", self.created_at.map(|time| time.to_rfc3339()).unwrap_or_default()),
        ];
        Table::bare(details.map(|(label, value)| [label.to_owned(), value]))
    }
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        let subfloor = context.open()?;
        match self {
            Self::Create { instance, snapshot, comment } => {
                let created = subfloor.create_snapshot(&instance, &snapshot, &comment);
                context
                    .report(&Summary::of(&created.with_context(|| format!("cannot snapshot {instance}"))?), String::new)
            }
            Self::Ls => {
                let snapshots = subfloor.snapshots()?;
                let summaries: Vec<_> = snapshots.iter().map(Summary::of).collect();
                let headings = ["NAME", "INSTANCE", "IMAGE", "ON DISK", "CREATED", "COMMENT"];
                context.report(&summaries, || Table::new(headings, summaries.iter().map(Summary::row)))
            }
            Self::Inspect { name } => {
                let snapshot = Snapshot::open(&subfloor.store, &name)?;
                let summary = Summary::of(&snapshot);
                context.report(&summary, || summary.details())
            }
            Self::Delete(Destruction { name, force }) => {
                let snapshot = Snapshot::open(&subfloor.store, &name)?;
                confirm(&format!("delete the snapshot {name}"), force)?;
                snapshot.delete()?;
                context.report(&json!({ "name": name }), String::new)
            }
        }
    }
}
