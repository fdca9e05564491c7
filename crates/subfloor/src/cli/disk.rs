//! `subfloor disk`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use clap::Subcommand;
use image::units::Size;

use super::Context;
use super::options::LazyArgs;
use super::output::Table;
use crate::Subfloor;
use crate::lazy::{Front, Job, Ready, Server, disk_stats};

#[derive(Subcommand)]
pub enum Command {
    /// Offer an image's root disk to any VMM, until interrupted
    Serve(Serve),
    /// Show the counters of an instance's disk server
    Stats(Stats),
    /// The disk server of a VM
    #[command(hide = true)]
    Work { job: String },
}

#[derive(clap::Args)]
pub struct Serve {
    /// The image
    image: String,
    #[command(flatten)]
    front: FrontArgs,
    #[command(flatten)]
    lazy: LazyArgs,
    /// Fetch the rest of a lazy disk in the background
    #[arg(long)]
    fill: bool,
    /// Serve counters for Prometheus at http://ADDRESS/metrics
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<SocketAddr>,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct FrontArgs {
    /// As an NBD server on this Unix socket
    #[arg(long, value_name = "SOCKET")]
    nbd: Option<PathBuf>,
    /// As this file
    #[arg(long, value_name = "FILE")]
    fuse: Option<PathBuf>,
    /// As a new block device
    #[arg(long)]
    ublk: bool,
}

#[derive(clap::Args)]
pub struct Stats {
    /// The instance
    name: String,
    /// Print them in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

impl Command {
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        let subfloor = context.open()?;
        match self {
            Self::Serve(args) => args.run(context, &subfloor)?,
            Self::Stats(args) => args.run(context, &subfloor)?,
            Self::Work { job } => return work(context, &subfloor, &serde_json::from_str(&job)?),
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Serve {
    fn run(self, context: &Context, subfloor: &Subfloor) -> Result<()> {
        let (root, lease) = image::root_disk(subfloor, &self.image, self.lazy.into())?;
        let FrontArgs { nbd, fuse, .. } = self.front;
        let name = || root.identity().to_string();
        let front = nbd.map(Front::Nbd).or(fuse.map(Front::Fuse)).unwrap_or_else(|| Front::Ublk(name()));
        let server = Server { front, fill: self.fill, metrics: self.metrics, stats_file: None, is_supervised: false };
        let stats = server.run(subfloor, &root, &lease, |ready| announce(context, ready))?;
        report_stats(context, &stats)
    }
}

impl Stats {
    fn run(self, context: &Context, subfloor: &Subfloor) -> Result<()> {
        let instance = vm::instance::Instance::open(&subfloor.store, &self.name)?;
        let stats = disk_stats(&instance)?;
        let stats =
            stats.with_context(|| format!("{} has no disk server: its root disk is a local file", self.name))?;
        if self.prometheus { context.report(&stats, || stats.to_prometheus()) } else { report_stats(context, &stats) }
    }
}

fn work(context: &Context, subfloor: &Subfloor, job: &Job) -> Result<ExitCode> {
    let root = serde_json::from_slice(&std::fs::read(&job.root_file)?)?;
    match job.server.run(subfloor, &root, &subfloor.store.lease(), |ready| announce(context, ready)) {
        Err(error) if matches!(error.downcast_ref(), Some(disk::Error::Mismatch(_))) => {
            context.progress.note(error.to_string());
            Ok(Job::REFUTED.into())
        }
        outcome => {
            let disk::Stats { fetched_bytes, requests, stalls, .. } = outcome?;
            tracing::info!("fetched {} in {requests} requests; {stalls} reads waited", Size(fetched_bytes));
            Ok(ExitCode::SUCCESS)
        }
    }
}

fn announce(context: &Context, ready: &Ready) -> Result<()> {
    if let Some(address) = ready.metrics {
        context.progress.note(format!("counters are at http://{address}/metrics"));
    }
    context.report(ready, || ready.path.display())
}

fn report_stats(context: &Context, stats: &disk::Stats) -> Result<()> {
    context.report(stats, || {
        Table::bare(stats.rows().into_iter().map(|(name, _, value)| [name.into(), value.to_string()]))
    })
}
