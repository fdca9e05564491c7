use std::path::PathBuf;

use anyhow::{Result, ensure};
use image::convert::Format;
use image::source::Lookup;
use image::units::Size;
use oci::Platform;
use serde_json::json;

use crate::cli::Context;

#[derive(clap::Args)]
pub struct Args {
    /// The image
    image: String,
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[arg(long, value_enum, default_value_t = Filesystem::Erofs)]
    format: Filesystem,
    /// The size of an ext4 disk [default: a quarter more than it holds, and at least 1G more]
    #[arg(long)]
    size: Option<Size>,
    /// Export the image of another platform than this host's
    #[arg(long, value_name = "OS/ARCH")]
    platform: Option<Platform>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum Filesystem {
    /// Compressed and read-only
    Erofs,
    /// Journalled and writable
    Ext4,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        ensure!(self.size.is_none() || self.format == Filesystem::Ext4, "--size needs --format ext4");
        let format = match self.format {
            Filesystem::Erofs => Format::Erofs,
            Filesystem::Ext4 => Format::Ext4 { size: self.size.map(|size| size.0) },
        };
        let subfloor = context.open()?;
        let resolved =
            subfloor.resolve_with(&self.image, &Lookup { platform: self.platform.clone(), ..Lookup::default() })?;
        let (found, wanted) = (&resolved.image.config.platform, self.platform.unwrap_or_else(Platform::host));
        ensure!(
            found.shares_architecture(&wanted),
            "the image's architecture is {found}, not {wanted}; pass --platform {found} to export it all the same"
        );
        let size = subfloor.export(&resolved, format, &self.output)?;
        if self.output.as_os_str() == "-" {
            return Ok(());
        }
        let digest = resolved.image.manifest.digest();
        let report = json!({ "digest": digest, "path": self.output.to_string_lossy(), "format": self.format, "size_bytes": size });
        context.report(&report, String::new)
    }
}
