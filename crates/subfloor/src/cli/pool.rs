use anyhow::{Context as _, Result};
use bucket::Location;
use chrono::{DateTime, Utc};
use image::units::{Duration, Size, ago, count};
use pool::{Catalog, Collected, ImageName, Orphan};
use serde_json::json;

use super::Context;
use super::options::KernelArgs;
use super::output::Table;

#[derive(clap::Args)]
pub struct Args {
    /// The pool: a directory, file:///DIR, s3://BUCKET/PREFIX, gs://BUCKET/PREFIX or az://CONTAINER/PREFIX
    #[arg(long, global = true, env = "SUBFLOOR_POOL", hide_env_values = true)]
    url: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Add an image, converting only the layers that the pool lacks
    Publish {
        /// The image
        image: String,
        /// Its name in the pool, which moves if it exists
        name: ImageName,
        #[command(flatten)]
        kernel: KernelArgs,
    },
    /// List the images, and what sharing their layers saves
    Ls,
    /// Remove an image's name. Its layers stay until gc
    Rm { name: ImageName },
    /// Delete the layers that no image has used for a while
    Gc {
        /// How long a layer must have been seen unused
        #[arg(long, value_name = "DURATION", default_value = "24h")]
        grace: Duration,
        /// Show what would go, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        // Not left to clap, which would repeat a URL that holds a secret.
        let location: Location = self.url.context("name the pool with --url or SUBFLOOR_POOL")?.parse()?;
        let images = &context.open()?.images;
        match self.command {
            Command::Publish { image, name, kernel } => {
                let published = image::publish(images, &image, &location, &name, &kernel.into())?;
                let new = published.layers.iter().filter(|layer| layer.uploaded).count();
                let (layers, size) = (count(published.layers.len(), "layer"), Size(published.uploaded_bytes));
                context.progress.note(format!("{new} of {layers} new, {size} uploaded"));
                context.report(&published, || &published.image)
            }
            Command::Ls => {
                list(context, &image::with_pool(images, &location, "list", async |pool| pool.catalog().await)?)
            }
            Command::Rm { name } => {
                image::with_pool(images, &location, "remove from", async |pool| pool.remove(&name).await)?;
                context.report(&json!({ "name": name.to_string() }), String::new)
            }
            Command::Gc { grace, dry_run } => {
                let collected = image::with_pool(images, &location, "collect in", async |pool| {
                    pool.collect(grace.0, dry_run).await
                })?;
                report_collection(context, &collected, dry_run)
            }
        }
    }
}

fn list(context: &Context, catalog: &Catalog) -> Result<()> {
    let Catalog { images, used_size, other_size } = catalog;
    let unshared_size = images.iter().fold(0_u64, |total, image| total.saturating_add(image.size));
    let saved_size = unshared_size.saturating_sub(*used_size);
    let listed = images.iter().map(|image| {
        json!({
            "name": image.name,
            "digest": image.digest,
            "published_at": DateTime::<Utc>::from(image.published),
            "layers": image.layers,
            "size_bytes": image.size,
            "unique_bytes": image.unique_bytes,
        })
    });
    let report = json!({
        "images": listed.collect::<Vec<_>>(),
        "used_bytes": used_size,
        "saved_bytes": saved_size,
        "other_bytes": other_size,
    });
    context.report(&report, || {
        let rows = images.iter().map(|image| {
            let (size, unique) = (Size(image.size).to_string(), Size(image.unique_bytes).to_string());
            [
                image.name.clone(),
                image.digest.short(),
                image.layers.to_string(),
                size,
                unique,
                ago(image.published.into()),
            ]
        });
        format!(
            "{}\nImages take {}; sharing saves {} ({}%). Boot sets and unused layers take {}.",
            Table::new(["NAME", "DIGEST", "LAYERS", "SIZE", "UNIQUE", "PUBLISHED"], rows),
            Size(*used_size),
            Size(saved_size),
            saved_size.saturating_mul(100) / unshared_size.max(1),
            Size(*other_size),
        )
    })
}

fn report_collection(context: &Context, collected: &Collected, dry_run: bool) -> Result<()> {
    let Collected { removed, waiting } = collected;
    let total = |orphans: &[Orphan]| orphans.iter().map(|orphan| orphan.size_bytes).sum::<u64>();
    let report = json!({ "dry_run": dry_run, "removed": removed, "freed_bytes": total(removed), "waiting": waiting });
    context.report(&report, || {
        format!(
            "{}{} {} ({}). In their grace period: {} ({}).",
            Table::bare(removed.iter().map(|orphan| [orphan.name.clone(), Size(orphan.size_bytes).to_string()])),
            if dry_run { "Would remove" } else { "Removed" },
            count(removed.len(), "item"),
            Size(total(removed)),
            waiting.len(),
            Size(total(waiting)),
        )
    })
}
