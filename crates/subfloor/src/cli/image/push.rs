use anyhow::Result;
use image::units::{Size, count};

use crate::cli::Context;

#[derive(clap::Args)]
pub struct Args {
    /// The image
    image: String,
    /// Where it goes, such as localhost:5000/team/app:1.2
    #[arg(value_name = "REF")]
    reference: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        let pushed = context.open()?.push(&self.image, &self.reference)?;
        context.report(&pushed, || {
            format!(
                "Pushed {} ({})\n{} uploaded ({}), {} mounted, {} already there",
                pushed.reference,
                pushed.digest,
                count(pushed.uploaded_blobs, "blob"),
                Size(pushed.uploaded_bytes),
                pushed.mounted_blobs,
                pushed.existing_blobs,
            )
        })
    }
}
