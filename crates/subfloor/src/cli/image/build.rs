use anyhow::Result;
use serde_json::json;

use crate::cli::Context;
use crate::convert::KernelOptions;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// The name of the result
    #[arg(short, long)]
    tag: String,
    /// Add the chunked form of the root disk, which streams best and shares files with other images
    #[arg(long)]
    chunked: bool,
    #[command(flatten)]
    kernel: KernelOptions,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Source {
    /// Make this image bootable
    #[arg(long, value_name = "IMAGE")]
    from: Option<String>,
    /// Make the image in this archive bootable; - is standard input
    #[arg(long, value_name = "FILE")]
    from_oci_archive: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        store::check_tag(&self.tag)?;
        let subfloor = context.open()?;
        let Source { from, from_oci_archive } = self.source;
        let name = from.or(from_oci_archive.map(|file| format!("oci-archive:{file}"))).expect("clap requires a source");
        let resolved = subfloor.resolve(&name)?;
        let manifest = subfloor.build(&resolved, &self.kernel)?;
        let manifest = if self.chunked { subfloor.add_chunked_form(&resolved, manifest)? } else { manifest };
        let built = subfloor.put_bootable(&resolved, manifest)?;
        let digest = built.manifest.digest();
        subfloor.store.set_tag(&self.tag, digest)?;
        let report = json!({ "tag": self.tag, "digest": digest, "kernel": built.kernel, "initrd": built.initrd, "erofs": built.erofs });
        context.report(&report, || digest)
    }
}
