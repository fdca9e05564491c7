//! Which kernel boots an image.

use std::path::PathBuf;
use std::{fs, io};

use base::{Context, Kind, Result, ensure};
use kernel::{BootFiles, Kernel, MAX_SIZE, check_size, fingerprint};
use oci::Digest;
use store::{KernelBlobs, Lease, Recipe};
use tree::{ContentId, Spool, Tree};

use super::module_disk::put_host_modules;
use super::watch::with_progress;
use crate::Images;
use crate::import::cached_from_layers;
use crate::source::resolved::Resolved;

/// Which kernel boots an image. By default it is the image's, else `kernel_path` of the config, else the installed one,
/// else the host's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct KernelOptions {
    /// The file of another kernel.
    pub kernel: Option<PathBuf>,
    /// The directory of that kernel's modules. By default it is the host's for the kernel's release.
    pub modules: Option<PathBuf>,
    /// An initramfs in place of the one that Subfloor makes.
    pub initramfs: Option<PathBuf>,
}

impl KernelOptions {
    /// The kernel that `--kernel` names.
    pub(crate) fn named_kernel(&self) -> Result<Option<Kernel>> {
        Ok(self.kernel.as_deref().map(|path| Kernel::from_file(path, self.modules.as_deref())).transpose()?)
    }

    /// The bytes of the file that `--initramfs` names.
    pub(crate) fn named_initramfs(&self) -> Result<Option<Vec<u8>>> {
        let Some(path) = &self.initramfs else { return Ok(None) };
        let read = || {
            check_size(fs::metadata(path)?.len(), MAX_SIZE)?;
            fs::read(path)
        };
        read().map(Some).with_context(|| format!("cannot read the initramfs {}", path.display()))
    }
}

/// The kernel for an image that has none, in the store: the config's, else the installed one, else the host's.
pub fn default_kernel(images: &Images, lease: &Lease) -> Result<KernelBlobs> {
    const HINT: &str = "get one with `subfloor system kernel install`";
    if let Some(path) = &images.config.kernel_path {
        let kernel = Kernel::from_file(path, None).context("cannot use kernel_path of the config")?;
        return put_host_kernel(images, lease, &kernel);
    }
    if let Some(installed) = images.store.installed_kernel()? {
        lease.hold(installed.all())?;
        ensure!(
            installed.all().all(|blob| images.store.unrestricted().has_blob(&blob)),
            Kind::NotFound.error("the installed kernel has gone from the store").with_hint(HINT)
        );
        installed.all().try_for_each(|blob| images.store.grant(&blob))?;
        return Ok(installed);
    }
    match Kernel::host() {
        Ok(Some(kernel)) => put_host_kernel(images, lease, &kernel),
        Ok(None) => {
            let message =
                format!("there is no kernel in the image, on this host or in {}", images.store.root().display());
            Err(Kind::NotFound.error(message).with_hint(HINT))
        }
        Err(error) => {
            let reason = format!("{:#}", base::Error::from(error));
            let message = format!("the image has no kernel, and the host's is of no use ({reason})");
            Err(Kind::Unsupported.error(message).with_hint(HINT))
        }
    }
}

/// Changes when the options, the config, the store or the host would give another kernel. Nothing if that cannot be
/// told cheaply.
pub(super) fn kernel_fingerprint(images: &Images, options: &KernelOptions) -> Result<Option<String>> {
    let named = [&options.kernel, &options.initramfs, &images.config.kernel_path];
    let named = named.map(|path| path.as_deref().map(fingerprint::of_file));
    let installed: String =
        images.store.installed_kernel()?.iter().flat_map(KernelBlobs::all).map(|it| it.hex()).collect();
    Ok(options.modules.is_none().then(|| format!("{named:?} {installed} {}", fingerprint::of_host_kernels())))
}

/// Without the disk of its modules.
pub(crate) fn put_kernel(images: &Images, lease: &Lease, kernel: &Kernel) -> Result<KernelBlobs> {
    Ok(KernelBlobs {
        kernel: images.store.put_bytes(lease, kernel.bytes())?,
        initrd: images.store.put_bytes(lease, &(images.init.initramfs)(kernel))?,
        modules: None,
    })
}

/// A kernel whose modules are on this host, and so not among the image's files.
pub(crate) fn put_host_kernel(images: &Images, lease: &Lease, kernel: &Kernel) -> Result<KernelBlobs> {
    let modules = kernel.modules_directory().map(|directory| put_host_modules(images, lease, directory));
    Ok(KernelBlobs { modules: modules.transpose()?.flatten(), ..put_kernel(images, lease, kernel)? })
}

/// The kernel among the image's files. The layers are read again only if a prune took the records.
pub(super) fn own_kernel(images: &Images, resolved: &Resolved, disk: &Digest) -> Result<Option<KernelBlobs>> {
    let image = &resolved.image;
    let find = |recipe| cached_from_layers(images, resolved, recipe);
    if let (Some(kernel), Some(initrd)) = (find(Recipe::Kernel(image))?, find(Recipe::Initramfs(image))?) {
        return Ok(Some(KernelBlobs { kernel, initrd, modules: None }));
    }
    if find(Recipe::NoKernel(image))?.is_some() {
        return Ok(None);
    }
    let mut spool = Spool::new_in(images.store.scratch_dir()).context("cannot write to the store")?;
    let tree = tree::flatten(&with_progress(images, &resolved.image, "finding the kernel"), &mut spool)?;
    let files = TreeFiles { tree: &tree, read: &|content, _| spool.read(content) };
    record_kernel(images, resolved, Kernel::find(&files), disk)
        .context("cannot use the image's kernel")
        .map_err(|error| error.with_hint("pass --kernel FILE"))
}

/// For a conversion that has the files at hand, since finding the kernel later would mean reading the layers again.
///
/// A bad kernel must not fail a conversion that may not need it: a boot that does looks again, and reports the fault.
pub(super) fn record_kernel_early(images: &Images, resolved: &Resolved, found: Found, disk: &Digest) {
    if let Err(error) = record_kernel(images, resolved, found, disk) {
        tracing::debug!("the image's kernel is of no use: {error:#}");
    }
}

/// What a search among an image's files gave.
type Found = Result<Option<Kernel>, kernel::Error>;

/// Stores and records the kernel. The record that there is none lasts as long as `disk`.
fn record_kernel(images: &Images, resolved: &Resolved, found: Found, disk: &Digest) -> Result<Option<KernelBlobs>> {
    let Some(kernel) = found? else {
        images.store.set_cached(Recipe::NoKernel(&resolved.image), disk)?;
        return Ok(None);
    };
    let blobs = put_kernel(images, &resolved.lease, &kernel)?;
    images.store.set_cached(Recipe::Kernel(&resolved.image), &blobs.kernel)?;
    images.store.set_cached(Recipe::Initramfs(&resolved.image), &blobs.initrd)?;
    Ok(Some(blobs))
}

/// An image's files, given a way to read a content of some size.
pub(crate) struct TreeFiles<'a> {
    pub tree: &'a Tree,
    pub read: &'a dyn Fn(ContentId, u64) -> io::Result<Vec<u8>>,
}

impl BootFiles for TreeFiles<'_> {
    fn read(&self, path: &str, limit: u64) -> io::Result<Option<Vec<u8>>> {
        match self.tree.resolve(path.as_bytes()).map(|id| &self.tree[id].kind) {
            Some(&tree::Kind::File { size, content }) => {
                check_size(size, limit)?;
                (self.read)(content, size).map(Some)
            }
            _ => Ok(None),
        }
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let children = self.tree.resolve(path.as_bytes()).and_then(|id| self.tree[id].children());
        Ok(children.into_iter().flatten().filter_map(|(name, _)| String::from_utf8(name.to_vec()).ok()).collect())
    }
}
