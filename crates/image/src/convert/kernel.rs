//! Which kernel boots an image.

use std::fs;
use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use oci::Digest;
use store::Lease;
use tree::{ContentId, Kind, Spool, Tree};
use vm::kernel::{BootFiles, Kernel, MAX_SIZE, check_size, fingerprint};

use super::{record_key, recorded};
use crate::Images;
use crate::source::Resolved;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KernelOptions {
    /// Without it: the image's, else `kernel_path` of the config, else the host's.
    pub kernel: Option<PathBuf>,
    /// The modules of `kernel`. Without it: the host's for its release.
    pub modules: Option<PathBuf>,
    /// Stands in for the one that Subfloor makes.
    pub initramfs: Option<PathBuf>,
}

impl KernelOptions {
    /// The kernel that `--kernel` names.
    pub fn named_kernel(&self) -> Result<Option<Kernel>> {
        Ok(self.kernel.as_deref().map(|path| Kernel::from_file(path, self.modules.as_deref())).transpose()?)
    }

    /// The bytes of the file that `--initramfs` names.
    pub fn named_initramfs(&self) -> Result<Option<Vec<u8>>> {
        let Some(path) = &self.initramfs else { return Ok(None) };
        let read = || {
            check_size(fs::metadata(path)?.len(), MAX_SIZE)?;
            fs::read(path)
        };
        read().map(Some).with_context(|| format!("cannot read the initramfs {}", path.display()))
    }
}

/// A kernel and its initramfs, in the store.
pub(super) struct KernelBlobs {
    pub kernel: Digest,
    pub initrd: Digest,
}

impl Images {
    /// The kernel for an image that has none: the config's, else the host's.
    pub fn fallback_kernel(&self) -> Result<Kernel> {
        if let Some(path) = &self.config.kernel_path {
            return Kernel::from_file(path, None).context("cannot use kernel_path of the config");
        }
        let package = format!("linux-image-cloud-{}", oci::Platform::host().architecture);
        let cure = format!("install {package} (Debian) or linux-image-virtual (Ubuntu), or pass --kernel FILE");
        match Kernel::host() {
            Ok(Some(kernel)) => Ok(kernel),
            Ok(None) => bail!("neither the image nor this host has a kernel: {cure}"),
            Err(error) => {
                bail!("the image has no kernel, and the host's is of no use ({:#}): {cure}", anyhow::Error::new(error))
            }
        }
    }

    /// Changes when the options, the config or the host would give another kernel. Nothing if that cannot be told
    /// cheaply.
    pub(super) fn kernel_fingerprint(&self, options: &KernelOptions) -> Option<String> {
        let named = [&options.kernel, &options.initramfs, &self.config.kernel_path];
        let named = named.map(|path| path.as_deref().map(fingerprint::of_file));
        options.modules.is_none().then(|| format!("{named:?} {}", fingerprint::of_host_kernels()))
    }

    pub(super) fn put_kernel(&self, lease: &Lease, kernel: &Kernel) -> Result<KernelBlobs> {
        Ok(KernelBlobs {
            kernel: self.store.put_bytes(lease, kernel.bytes())?,
            initrd: self.store.put_bytes(lease, &kernel.initramfs())?,
        })
    }

    /// The kernel among the image's files. The layers are read again only if a prune took the records.
    pub(super) fn own_kernel(&self, resolved: &Resolved, disk: &Digest) -> Result<Option<KernelBlobs>> {
        let find = |what| recorded(&self.store, &resolved.lease, &record_key(what, &resolved.image));
        if let (Some(kernel), Some(initrd)) = (find("kernel")?, find("initrd")?) {
            return Ok(Some(KernelBlobs { kernel, initrd }));
        }
        if find("no kernel")?.is_some() {
            return Ok(None);
        }
        let mut spool = Spool::new_in(self.store.scratch_dir()).context("cannot write to the store")?;
        let tree = tree::flatten(&self.with_progress(&resolved.image, "finding the kernel"), &mut spool)?;
        let files = TreeFiles { tree: &tree, read: &|content, _| spool.read(content) };
        self.record_own_kernel(resolved, &files, disk).context("cannot use the image's kernel; pass --kernel FILE")
    }

    /// That there is none is recorded on `disk`, since a record lasts as long as its blob.
    pub(super) fn record_own_kernel(
        &self,
        resolved: &Resolved,
        files: &TreeFiles,
        disk: &Digest,
    ) -> Result<Option<KernelBlobs>> {
        let record = |what, blob| self.store.set_derived(&record_key(what, &resolved.image), blob);
        let blobs = Kernel::find(files)?.map(|kernel| self.put_kernel(&resolved.lease, &kernel)).transpose()?;
        match &blobs {
            Some(blobs) => record("kernel", &blobs.kernel).and_then(|()| record("initrd", &blobs.initrd))?,
            None => record("no kernel", disk)?,
        }
        Ok(blobs)
    }
}

/// An image's files, given a way to read a content of some size.
pub(crate) struct TreeFiles<'a> {
    pub tree: &'a Tree,
    pub read: &'a dyn Fn(ContentId, u64) -> io::Result<Vec<u8>>,
}

impl BootFiles for TreeFiles<'_> {
    fn read(&self, path: &str, limit: u64) -> io::Result<Option<Vec<u8>>> {
        match self.tree.resolve(path.as_bytes()).map(|id| &self.tree[id].kind) {
            Some(&Kind::File { size, content }) => {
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
