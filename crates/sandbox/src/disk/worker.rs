//! The disk server of a guest, as a process of its own.

use std::path::PathBuf;

use anyhow::Result;
use image::units::Size;
use image::{Images, Progress, Reads};
use serde::{Deserialize, Serialize};

use super::front::Front;
use super::server::{DiskServer, Ready};
use crate::child::Parent;
use crate::plan::{Plan, SideJob};

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub plan: Plan,
    pub front: Front,
    pub stats_file: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    /// Reads are answered from now on, at this path.
    Ready(PathBuf),
    /// An unverified disk has proved wrong.
    Refuted(String),
    Recorded(Reads),
}

/// Serves the disk that our parent sends, for as long as that wants it.
pub fn work(progress: Progress) -> Result<()> {
    let parent = Parent::of_this_process()?;
    let Job { plan, front, stats_file } = parent.job()?;
    let images = Images::open(&plan.settings, progress)?;
    let (wanted, dismissed) = tokio::sync::oneshot::channel::<()>();
    parent.when_gone(move || drop(wanted));

    let server = DiskServer { front, fill: plan.role.side_job == SideJob::Fill, metrics: None, stats_file };
    let announce = |ready: &Ready| {
        parent.report(&Report::Ready(ready.path.clone()));
        Ok(())
    };
    match server.run(&images, &plan.root, &images.store.lease(), announce, dismissed) {
        Ok(disk) => {
            let disk::Stats { fetched_bytes, requests, stalls, .. } = disk.stats();
            tracing::info!("fetched {} in {requests} requests; {stalls} reads waited", Size(fetched_bytes));
            if plan.role.side_job == SideJob::Record {
                parent.report(&Report::Recorded(Reads::of(&disk)));
            }
        }
        Err(error) if matches!(error.downcast_ref(), Some(disk::Error::Mismatch(_))) => {
            parent.report(&Report::Refuted(error.to_string()));
        }
        Err(error) => return Err(error),
    }
    Ok(())
}
