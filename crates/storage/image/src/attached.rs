//! Streaming an ordinary image by an index that is attached to it, and signed by a key of the config's `indexers`.

use std::collections::BTreeSet;
use std::time::Duration;

use base::{Context, Kind, Result};
use oci::{Digest, Document, Manifest, Reference, media_type};
use remote::Repository;
use signature::{Fault, PublicKey};

use crate::Images;
use crate::import::{Want, import_with};
use crate::manifest::attached::{ARTIFACT_TYPE, Attached, BUNDLE, SUBJECT};
use crate::manifest::blobs::{annotated, is_bootable};
use crate::manifest::form::Form;
use crate::manifest::pooled::is_pooled;
use crate::root_disk::describe::read_index;
use crate::source::downloads::Downloads;
use crate::source::resolved::{Resolved, Supplier};
use crate::stored::{holds_form, indexed_manifest, is_lost, put_manifest_from};
use crate::streaming::{COULD_STREAM, LazyOptions, is_stream_wanted};
use crate::trust::keys::public_keys;

/// The image can be pulled whole, so a registry that is slow to list its referrers must not hold it up.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(10);
/// Of the referrers whose entries in the list lack their annotations.
const MAX_FETCHES: usize = 16;

/// Which index serves an image that has been streamed before.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Choice {
    /// The same one, while it is trusted and its registry has it.
    Remembered,
    /// The best that the registry has now.
    Latest,
}

/// If an ordinary image is to be streamed and can be: the image with the root disk of its index, and with no kernel.
/// The chunk index is then in the store, and [`keep`] adds the rest. Otherwise a note says why it is pulled whole.
pub(crate) fn indexed_for_stream(
    resolved: &Resolved,
    options: LazyOptions,
    choice: Choice,
) -> Result<Option<Manifest>> {
    let (images, image) = (&resolved.images, &resolved.image.manifest);
    if is_bootable(image) || is_pooled(image) {
        return Ok(None);
    }
    let has_layers = image.layers.iter().all(|layer| images.store.has_blob(&layer.digest));
    let may_fetch = !has_layers && !resolved.repositories().is_empty();
    if !is_stream_wanted(images, image, options)? {
        // A key that cannot be read must not fail a pull that needs none.
        if may_fetch && matches!(search(resolved), Ok(Ok(_))) {
            images.progress.note(COULD_STREAM);
        }
        return Ok(None);
    }
    if let Some(known) = remembered(resolved)? {
        let indexed = known.apply_to(image);
        let is_current = || choice == Choice::Remembered && !has_lost(resolved, &known.statement.blob);
        let is_usable = holds_form(images, &indexed, Form::LAYERS) || may_fetch && is_current();
        if is_usable && fetch_chunk_index(resolved, &indexed).is_ok() {
            return Ok(Some(indexed));
        }
    }
    if !may_fetch {
        return Ok(None);
    }
    let reason = match search(resolved)?.map(|found| found.apply_to(image)) {
        Ok(indexed) => match fetch_chunk_index(resolved, &indexed) {
            Ok(()) => return Ok(Some(indexed)),
            Err(error) => format!("its index cannot be used: {error:#}"),
        },
        Err(reason) => format!("it has no root disk to stream, and {reason}"),
    };
    images.progress.note(format!("pulling the whole image, because {reason}"));
    Ok(None)
}

/// Stores the image without its layers, and `indexed`, which is from [`indexed_for_stream`] and may have gained a kernel.
pub(crate) fn keep(resolved: &Resolved, indexed: &Manifest) -> Result<()> {
    let (images, image) = (&resolved.images, resolved.image.manifest.digest());
    import_with(images, resolved, Want::Nothing)?;
    put_manifest_from(images, image, resolved.repositories(), &resolved.lease, indexed)?;
    if images.store.is_pulled_lazily(image)? {
        images.store.set_pulled_lazily(indexed.digest())?;
    }
    Ok(images.store.set_converted(image, indexed.digest())?)
}

/// Refuses a manifest that this host made from an index whose signer the config no longer names.
pub(crate) fn check_indexer(resolved: &Resolved) -> Result<()> {
    let (images, manifest) = (&resolved.images, &resolved.image.manifest);
    let Some(image) = manifest.annotations.get(SUBJECT).and_then(|text| text.parse::<Digest>().ok()) else {
        return Ok(());
    };
    let mut sources = images.store.provenance(manifest.digest())?.unwrap_or_default().sources;
    sources.retain(|source| source.manifest == image && !source.is_base);
    // Someone has pushed it as an image of their own, which its own digest and signature vouch for.
    let Some(source) = sources.first() else { return Ok(()) };
    let keys = keys_for(images, sources.iter().map(|source| source.repository.clone()))?;
    Attached::verify(&manifest.annotations, &keys, &image).map(drop).map_err(|fault| {
        let name = format!("{}@{image}", source.repository);
        Kind::Unauthorized.error(format!("the index of {name} is not trusted: {fault}; name its key in indexers"))
    })
}

/// For checking an ordinary image: that image with each index that this host would use, or why there is none.
pub(crate) fn indexed_images(resolved: &Resolved) -> Result<Result<Vec<Resolved>, String>> {
    let mut all = Vec::from_iter(remembered(resolved)?);
    match search(resolved)? {
        Ok(latest) if all.iter().all(|known| known.statement.index != latest.statement.index) => all.push(latest),
        Err(reason) if all.is_empty() => return Ok(Err(reason)),
        _ => {}
    }
    let open = |attached: &Attached| {
        let mut indexed = resolved.clone();
        indexed.image.manifest = attached.apply_to(&resolved.image.manifest);
        indexed.supplier = Supplier::Store(downloads(resolved, &indexed.image.manifest)?);
        Ok(indexed)
    };
    all.iter().map(open).collect::<Result<_>>().map(Ok)
}

fn keys_for(images: &Images, repositories: impl Iterator<Item = String>) -> Result<Vec<PublicKey>> {
    let mut keys = Vec::new();
    for rule in repositories.filter_map(|repository| images.config.indexers.as_ref()?.rule_for(&repository)) {
        keys.extend(public_keys(rule.key_files)?);
    }
    Ok(keys)
}

/// The repositories that the image has come from, whatever `pull_policy` says. Their rules name its indexers.
fn sources_of(resolved: &Resolved) -> Result<impl Iterator<Item = String>> {
    let image = resolved.image.manifest.digest().clone();
    let sources = resolved.images.store.provenance(&image)?.unwrap_or_default().sources.into_iter();
    Ok(sources.filter(move |source| source.manifest == image && !source.is_base).map(|source| source.repository))
}

fn remembered(resolved: &Resolved) -> Result<Option<Attached>> {
    let (images, image) = (&resolved.images, resolved.image.manifest.digest());
    let Some(indexed) = indexed_manifest(images, image) else { return Ok(None) };
    Ok(Attached::verify(&indexed.annotations, &keys_for(images, sources_of(resolved)?)?, image).ok())
}

fn has_lost(resolved: &Resolved, blob: &Digest) -> bool {
    resolved.repositories().iter().all(|origin| is_lost(&resolved.images, origin, blob))
}

/// The best index in the image's repositories and their mirrors, or why there is none.
fn search(resolved: &Resolved) -> Result<Result<Attached, String>> {
    let (images, image) = (&resolved.images, resolved.image.manifest.digest());
    let keys = keys_for(images, sources_of(resolved)?)?;
    if keys.is_empty() {
        return Ok(Err("indexers in the config names no key for an attached index".into()));
    }
    let (mut faults, mut obstacle) = (BTreeSet::new(), None);
    let alone = |origin: &Reference| images.client().repository(origin).with_attempts(2).each_alone();
    for repository in resolved.repositories().iter().flat_map(alone) {
        let listing =
            async { tokio::time::timeout(SEARCH_TIMEOUT, list(&repository, image, &keys, &mut faults)).await };
        match images.runtime().block_on(listing) {
            Ok(Ok(found)) => {
                let rank = |it: &Attached| (it.statement.boot_set.is_some(), it.statement.created);
                if let Some(best) = found.into_iter().max_by_key(rank) {
                    return Ok(Ok(best));
                }
            }
            Ok(Err(error)) => obstacle = Some(error.to_string()),
            Err(_) => obstacle = Some(format!("no answer in {} s", SEARCH_TIMEOUT.as_secs())),
        }
    }
    Ok(Err(match (faults.first(), obstacle) {
        (Some(fault), _) => format!("no attached index is trusted: {fault}"),
        (None, Some(obstacle)) => format!("no attached index was found: {obstacle}"),
        (None, None) => "no index is attached to it; see `subfloor image index --help`".into(),
    }))
}

/// The indexes in `repository` that one of `keys` has signed for `image`. `faults` gains why the others do not count.
pub(crate) async fn list(
    repository: &Repository,
    image: &Digest,
    keys: &[PublicKey],
    faults: &mut BTreeSet<Fault>,
) -> Result<Vec<Attached>, remote::Error> {
    let (mut found, mut fetches) = (Vec::new(), 0);
    for entry in repository.referrers(image).await?.into_iter().rev() {
        // Some tools list a referrer under the type of its config, and without its annotations.
        let is_stated = entry.artifact_type.as_deref() == Some(ARTIFACT_TYPE);
        let is_unknown = entry.annotations.is_empty() && entry.artifact_type.as_deref() == Some(media_type::EMPTY);
        let annotations = match entry.annotations.contains_key(BUNDLE) {
            true => entry.annotations,
            false if fetches < MAX_FETCHES && (is_stated || is_unknown) => {
                fetches += 1;
                match repository.manifest(&entry.digest.to_string()).await {
                    Ok(Document::Manifest(it)) if it.artifact_type.as_deref() == Some(ARTIFACT_TYPE) => {
                        it.annotations.clone()
                    }
                    _ => continue,
                }
            }
            false => continue,
        };
        match Attached::verify(&annotations, keys, image) {
            Ok(attached) => found.push(attached),
            Err(fault) => _ = faults.insert(fault),
        }
    }
    Ok(found)
}

fn downloads(resolved: &Resolved, indexed: &Manifest) -> Result<Downloads> {
    resolved.lease.hold_image(indexed)?;
    Ok(Downloads::new(&resolved.images, indexed, Some(resolved.repositories().to_vec()), &resolved.lease))
}

fn fetch_chunk_index(resolved: &Resolved, indexed: &Manifest) -> Result<()> {
    let downloads = downloads(resolved, indexed)?;
    let index = annotated(indexed, Form::LAYERS.index).context("it has no chunk index")?;
    let boot_set = annotated(indexed, Form::LAYERS.boot_set);
    downloads.start([index.clone()].into_iter().chain(boot_set.clone()));
    downloads.fetch(&index)?;
    if let Some(Err(error)) = boot_set.map(|blob| downloads.fetch(&blob)) {
        tracing::debug!("going on without the boot set: {error}");
    }
    read_index(&resolved.images, indexed, Form::LAYERS).map(drop)
}
