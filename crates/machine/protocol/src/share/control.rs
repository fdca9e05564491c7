//! What the agent tells a share's server through the mount itself, so that it is ordered with the guest's requests.
//!
//! A message is the lookup of a name in the root. The name is longer than any file's can be, and the answer is an
//! error, which the guest's kernel does not cache. This works on a read-only mount and on either front.

use std::io;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, statat};
use rustix::io::Errno;

use super::Kind;

/// One more than `NAME_MAX`.
const PADDING: [u8; 256] = [b'#'; 256];
/// No other filesystem gives this for a lookup, so a wrong mount cannot seem to have obeyed.
pub const DONE: Errno = Errno::ALREADY;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    /// Show the files that have no recorded owner as this user's.
    Owner {
        uid: u32,
        gid: u32,
    },
    /// End the wait of [`Notice::Waiting`](super::Notice::Waiting) with `EINTR`.
    Interrupt {
        ticket: u64,
    },
    /// For a thread that replays, this name is a directory in which each file has its node's number for a name.
    Nodes,
    /// From now on, nothing that the calling thread does changes the host.
    Replay(Pretend),
    EndReplay,
}

/// How the server answers the lookups of a thread that replays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pretend {
    Nothing,
    /// No name exists, so that it can be created again.
    Absent,
    /// The same, except for a name under which the guest knows that very file already.
    AbsentIfUnknown,
    /// A missing name exists, so that it can be removed again.
    Present(Kind),
}

impl Control {
    pub fn name(self) -> Vec<u8> {
        let text = match self {
            Self::Owner { uid, gid } => &format!("owner {uid} {gid}"),
            Self::Interrupt { ticket } => &format!("interrupt {ticket}"),
            Self::Nodes => "nodes",
            Self::Replay(Pretend::Nothing) => "replay",
            Self::Replay(Pretend::Absent) => "replay absent",
            Self::Replay(Pretend::AbsentIfUnknown) => "replay unknown",
            Self::Replay(Pretend::Present(Kind::Directory)) => "replay directory",
            Self::Replay(Pretend::Present(_)) => "replay file",
            Self::EndReplay => "end",
        };
        [&PADDING, text.as_bytes()].concat()
    }

    pub fn parse(name: &[u8]) -> Option<Self> {
        Some(match str::from_utf8(name.strip_prefix(&PADDING)?).ok()? {
            "nodes" => Self::Nodes,
            "replay" => Self::Replay(Pretend::Nothing),
            "replay absent" => Self::Replay(Pretend::Absent),
            "replay unknown" => Self::Replay(Pretend::AbsentIfUnknown),
            "replay directory" => Self::Replay(Pretend::Present(Kind::Directory)),
            "replay file" => Self::Replay(Pretend::Present(Kind::File)),
            "end" => Self::EndReplay,
            text => match text.split(' ').collect::<Vec<_>>()[..] {
                ["owner", uid, gid] => Self::Owner { uid: uid.parse().ok()?, gid: gid.parse().ok()? },
                ["interrupt", ticket] => Self::Interrupt { ticket: ticket.parse().ok()? },
                _ => return None,
            },
        })
    }

    pub fn send(self, root: impl AsFd) -> io::Result<()> {
        match statat(root, self.name(), AtFlags::SYMLINK_NOFOLLOW) {
            Err(DONE) => Ok(()),
            Err(error) => Err(error.into()),
            Ok(_) => Err(io::Error::other("the mount is not a share")),
        }
    }
}
