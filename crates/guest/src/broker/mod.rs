//! Credentials that stay on the host. The guest opens a stream for each [`Ask`], and gets an [`Answer`].
//!
//! The host alone decides what is granted; nothing here is trusted to.

#[cfg(target_os = "linux")]
pub(crate) mod endpoints;
#[cfg(target_os = "linux")]
pub(crate) mod tool;

use crate::wire::{Bytes, message};

/// OpenSSH's own limit.
pub const MAX_SSH_MESSAGE: usize = 256 << 10;

message! {
    #[derive(Copy)]
    pub enum Service {
        1 => Ssh,
        2 => Docker,
        3 => Aws,
    }
}

impl Service {
    pub const ALL: [Self; 3] = [Self::Ssh, Self::Docker, Self::Aws];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ssh => "ssh",
            Self::Docker => "docker",
            Self::Aws => "aws",
        }
    }
}

message! {
    pub enum Ask {
        /// A message of the SSH agent protocol, without its length.
        1 => Ssh(message: Bytes),
        2 => DockerGet(server: String),
        3 => DockerList,
        4 => Aws,
        /// Granted with a few words for the user.
        5 => Health(service: Service),
    }
}

impl Ask {
    pub fn service(&self) -> Service {
        match self {
            Self::Ssh(_) => Service::Ssh,
            Self::DockerGet(_) | Self::DockerList => Service::Docker,
            Self::Aws => Service::Aws,
            Self::Health(service) => *service,
        }
    }
}

message! {
    pub enum Answer {
        /// What the asking program expects to read.
        1 => Granted(bytes: Bytes),
        2 => Refused(reason: String),
        /// The service is not forwarded to this guest.
        3 => Off(reason: String),
    }
}
