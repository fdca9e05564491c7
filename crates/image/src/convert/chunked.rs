//! Writing the chunked form, and unpacking it.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::{Context, Result};
use oci::{Digest, Manifest};

use super::watch::with_progress;
use crate::Images;
use crate::manifest::blobs::with_blobs;
use crate::manifest::form::{CHUNKED_VERSION, CHUNKS_END, Form};
use crate::root_disk::describe::{Purpose, describe};
use crate::root_disk::open::open_disk;
use crate::source::resolved::Resolved;
use crate::stored::held_blob;

const BUFFER: usize = 1 << 20;

/// `manifest`, which has the layers of `resolved`, with the chunked form added. Its blobs are in the store.
pub(crate) fn add_chunked_form(images: &Images, resolved: &Resolved, manifest: Manifest) -> Result<Manifest> {
    let form = Form::CHUNKED;
    let is_held = |key| held_blob(images, &manifest, key).is_some();
    if is_held(form.blob) && is_held(form.index) {
        return Ok(manifest);
    }
    let (blob, index) = write_chunked(images, resolved).context("cannot write the chunked form")?;
    let mut fields = (*manifest).clone();
    fields.annotations.retain(|key, _| key != form.boot_set && key != form.boot_pack);
    fields.annotations.insert(CHUNKS_END.to_owned(), index.chunks_end().to_string());
    fields.annotations.insert(CHUNKED_VERSION.to_owned(), "1".to_owned());
    let index = images.store.put_bytes(&resolved.lease, &index.to_bytes())?;
    Ok(with_blobs(&Manifest::new(fields), [(form.blob, &blob), (form.index, &index)]))
}

/// As after a whole pull of an image with both forms.
pub(super) fn has_only_chunked_form(images: &Images, manifest: &Manifest) -> bool {
    Form::all_of(manifest).filter(|(_, blob)| images.store.has_blob(blob)).map(|(form, _)| form).eq([Form::CHUNKED])
}

/// Writes the uncompressed EROFS that the chunked form holds.
pub(super) fn unpack_chunked(images: &Images, resolved: &Resolved, mut out: &File) -> Result<()> {
    let root = describe(images, &resolved.image.manifest, &resolved.lease, Purpose::Serve)?;
    let (disk, mut buffer) = (open_disk(images, &root)?, vec![0; BUFFER]);
    for offset in (0..disk.size()).step_by(BUFFER) {
        buffer.truncate(usize::try_from(disk.size() - offset)?);
        images.runtime().block_on(disk.read(offset, &mut buffer))?;
        out.write_all(&buffer)?;
    }
    Ok(())
}

fn write_chunked(images: &Images, resolved: &Resolved) -> Result<(Digest, disk::Index)> {
    let (image, scratch) = (&resolved.image, images.store.scratch_dir());
    let mut spool = tree::Spool::new_in(scratch)?;
    let tree = tree::flatten(&with_progress(images, image, "reading layers"), &mut spool)?;
    // An overlay finds lower inodes by UUID and number. The two forms number theirs differently, so they must not
    // share a UUID.
    let identity = Digest::of(format!("chunked {}", image.config.content_digest()).as_bytes());
    let plain = tempfile::tempfile_in(scratch)?;
    let files = erofs::write_plain(&tree, &spool, &identity, &plain)?;
    drop((tree, spool));

    let mut blob = images.store.new_blob()?;
    let mut out = BufWriter::with_capacity(BUFFER, images.progress.bytes("chunking", None).wrap_write(&mut blob));
    let index = disk::write_chunked(&plain, &files, &mut out)?;
    out.flush()?;
    drop(out);
    Ok((blob.commit(&resolved.lease)?.digest, index))
}
