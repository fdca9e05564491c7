//! An image's root filesystem as a file of its own.

use std::fs::File;
use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use oci::{Image, VerifyingReader, annotation};

use super::flush::while_flushing;
use super::threads;
use crate::Images;
use crate::output_file::OutputFile;
use crate::source::Resolved;

#[derive(Clone, Copy, Debug)]
pub enum Format {
    Erofs,
    /// Without a size, it has some room to spare.
    Ext4 {
        size: Option<u64>,
    },
}

impl Images {
    /// Returns the size of the result. On failure `path` is as it was.
    pub fn export(&self, resolved: &Resolved, format: Format, path: &Path) -> Result<u64> {
        let export = || {
            let output = OutputFile::seekable(path, self.store.scratch_dir())?;
            while_flushing(output.file(), || match format {
                Format::Erofs if self.has_only_chunked_form(&resolved.image.manifest) => {
                    self.unpack_chunked(resolved, output.file())
                }
                Format::Erofs => self.export_erofs(&resolved.image, output.file(), output.directory()),
                Format::Ext4 { size } => self.export_ext4(&resolved.image, output.file(), output.directory(), size),
            })?;
            let size = output.file().metadata()?.len();
            output.finish()?;
            anyhow::Ok(size)
        };
        export().with_context(|| format!("cannot export to {}", path.display()))
    }

    fn export_erofs(&self, image: &Image, mut file: &File, scratch: &Path) -> Result<()> {
        if let Some(disk) = image.manifest.annotated_blob(annotation::EROFS)? {
            match image
                .blobs
                .open(&disk)
                .and_then(|blob| io::copy(&mut VerifyingReader::new(blob, &disk, None), &mut file))
            {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                copied => return copied.map(drop).with_context(|| format!("cannot copy the root disk {disk}")),
            }
        }
        erofs::write_compressed(&self.with_progress(image, "converting"), file, scratch, threads())?;
        Ok(())
    }

    fn export_ext4(&self, image: &Image, file: &File, scratch: &Path, size: Option<u64>) -> Result<()> {
        let mut spool = tree::Spool::new_in(scratch)?;
        let tree = tree::flatten(&self.with_progress(image, "reading layers"), &mut spool)?;
        ext4::write(
            &tree,
            &spool,
            file,
            ext4::Options::derived(ext4::Form::Writable { size }, &image.config.content_digest()),
        )?;
        Ok(())
    }
}
