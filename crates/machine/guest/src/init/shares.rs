//! The host's directories and files in this guest.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use protocol::agent::Reply;
use protocol::boot::{self, MountSource, ShareFront, share_tag};
use protocol::mux::{Stream, lock};
use protocol::share::{Access, Notice};
use protocol::wire::{Bytes, Wire};
use rustix::mount::MountFlags;

use super::console::warn;
use super::mounts;
use super::user::User;
use crate::share::Mount;

const GIT_CONFIG: &str = "/etc/gitconfig";
const GIT_SETTING: &str = "/dev/.subfloor/gitconfig";

/// By their indexes.
#[derive(Default)]
pub struct Shares {
    offered: Mutex<BTreeMap<u8, Stream>>,
    mounted: Mutex<BTreeMap<u8, Arc<Mount>>>,
}

impl Shares {
    /// Keeps the stream of a share until it is mounted.
    pub fn offer(&self, index: u8, stream: Stream) -> io::Result<()> {
        let mut offered = lock(&self.offered);
        Reply::Done.send(&stream)?;
        offered.insert(index, stream);
        Ok(())
    }

    pub fn mount(
        &self,
        index: u8,
        front: ShareFront,
        file: Option<&Bytes>,
        target: &Path,
        read_only: bool,
    ) -> io::Result<()> {
        let tag = share_tag(index);
        let access = if read_only { Access::ReadOnly } else { Access::ReadWrite };
        mounts::with_mount_point(&tag, |root| {
            let mount = match front {
                ShareFront::VirtioFs => Some(Mount::virtio_fs(&tag, root.as_ref(), access)?),
                ShareFront::Stream => {
                    let stream = lock(&self.offered).remove(&index).ok_or(io::ErrorKind::NotConnected)?;
                    Some(Mount::stream(stream, root.as_ref(), access)?)
                }
                ShareFront::Foreign => {
                    mounts::mount_at(&tag, root, "virtiofs", MountFlags::empty(), "").map(|()| None)?
                }
            };
            lock(&self.mounted).extend(mount.map(|mount| (index, Arc::new(mount))));
            let source = Path::new(root).join(OsStr::from_bytes(file.map_or(&[], |name| &name.0)));
            // It is read-only already, if it is to be.
            mounts::bind(&source, target, false)
        })
    }

    /// Before anything is mounted. Git refuses a repository of another user's, unless its config says that it is safe.
    pub fn prepare(&self, mounts: &[boot::Mount]) {
        if main_user(mounts).is_some() {
            warn("let git use the shares", trust_all_repositories());
        }
    }

    /// Once all is mounted, since a share may bring /etc/passwd. An unknown user is left for a command to report.
    pub fn give_to_main_user(&self, mounts: &[boot::Mount]) -> io::Result<()> {
        let Some(user) = main_user(mounts) else { return Ok(()) };
        let (uid, gid) = User::resolve(user).map_or((0, 0), |user| (user.uid, user.gid));
        lock(&self.mounted).values().try_for_each(|mount| mount.set_owner(uid, gid))
    }

    /// Acts on the server's notices as they come, until the stream ends.
    pub fn follow(&self, index: u8, stream: &Stream) -> io::Result<()> {
        let mount = lock(&self.mounted).get(&index).cloned().ok_or(io::ErrorKind::NotFound)?;
        loop {
            Reply::Done.send(stream)?;
            // A change that cannot be replayed still shows, and a wait is reported again.
            let _ = mount.heed(&Vec::<Notice>::receive(stream)?);
        }
    }
}

/// `None` if our server has no share in this guest.
fn main_user(mounts: &[boot::Mount]) -> Option<&str> {
    mounts.iter().find_map(|mount| match &mount.source {
        MountSource::Share { front, owner, .. } if *front != ShareFront::Foreign => Some(owner.as_str()),
        _ => None,
    })
}

/// The setting itself lasts for this boot. Git passes over an included file that is missing.
fn trust_all_repositories() -> io::Result<()> {
    for file in [GIT_SETTING, GIT_CONFIG] {
        Path::new(file).parent().map(fs::create_dir_all).transpose()?;
    }
    fs::write(GIT_SETTING, "[safe]\n\tdirectory = *\n")?;
    if super::etc::read_text(GIT_CONFIG)?.contains(GIT_SETTING) {
        return Ok(());
    }
    let include = format!("\n# Subfloor's setting for a guest that has shares.\n[include]\n\tpath = {GIT_SETTING}\n");
    File::options().append(true).create(true).open(GIT_CONFIG)?.write_all(include.as_bytes())
}
