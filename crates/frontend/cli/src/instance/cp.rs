use std::ffi::OsStr;
use std::io::{self, BufRead, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use api::errors::{Context as _, Result, bail, ensure};
use api::{ErrorKind, Owners};

use crate::{Context, stdio};

#[derive(clap::Args)]
pub struct Args {
    /// A path, or NAME:PATH in an instance. DIR/. is the contents of DIR, and - is a tar on standard input
    source: PathBuf,
    /// A path, or NAME:PATH in an instance. If it is a directory, the copy goes inside. - is a tar on standard output
    destination: PathBuf,
    /// Keep the owners that are in the tar. By default an upload belongs to the instance's user
    #[arg(short, long)]
    archive: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        let Self { source, destination, archive } = &self;
        ensure!(!archive || source == "-", "--archive keeps the owners of a tar, so give - as the source");
        let copied = match (in_instance(source), in_instance(destination)) {
            (Some((name, source)), None) if destination == "-" => {
                ensure!(!io::stdout().is_terminal(), "a tar is not for a terminal; redirect standard output");
                context.open()?.instance(name)?.download_archive(source, stdio::stdout())
            }
            (None, Some((name, directory))) if source == "-" => {
                // As when the program that was to write it has failed.
                let is_empty = io::stdin().lock().fill_buf()?.is_empty();
                ensure!(!is_empty, ErrorKind::InvalidInput.error("standard input is empty, and so is no tar"));
                let owners = if *archive { Owners::Archived } else { Owners::User };
                context.open()?.instance(name)?.upload_archive(io::stdin(), directory, owners)
            }
            (Some((name, source)), None) => context.open()?.instance(name)?.copy_out(source, destination),
            (None, Some((name, destination))) => context.open()?.instance(name)?.copy_in(source, destination),
            _ => bail!("write exactly one of the two paths as NAME:PATH, and a local name with a colon as ./NAME"),
        };
        copied.with_context(|| format!("cannot copy {} to {}", source.display(), destination.display()))
    }
}

fn in_instance(argument: &Path) -> Option<(&str, &Path)> {
    let mut parts = argument.as_os_str().as_bytes().splitn(2, |byte| *byte == b':');
    let name = str::from_utf8(parts.next()?).ok().filter(|name| api::text::is_name(name))?;
    Some((name, Path::new(OsStr::from_bytes(parts.next()?))))
}
