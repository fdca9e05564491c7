//! Turns the host's [`Configuration`] into a running guest.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::{fmt, io};

use rustix::mount::MountFlags;

use super::console::warn;
use super::network::Network;
use super::pid1::Pid1;
use super::root::Disks;
use super::{clock, identity, mounts, sys};
use crate::boot::{Code, Configuration, Failure, Init};
use crate::broker::endpoints::{self, Endpoints};
use crate::mux::CurrentMux;
use crate::wire::Wire;

/// Who mounts the root and starts the init.
pub enum Start {
    /// PID 1 waits to be told which init to become.
    Ours { to_pid1: UnixStream },
    /// Another initramfs has done both.
    Foreign,
}

pub enum Error {
    /// In a step for which Shed has a code.
    Boot(Failure),
    Other(String),
}

impl Error {
    fn cannot(what: impl fmt::Display) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Other(format!("the guest cannot {what}: {error}"))
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Boot(failure)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Boot(failure) => failure.fmt(f),
            Self::Other(reason) => f.write_str(reason),
        }
    }
}

/// A guest that takes commands.
pub struct Guest {
    /// The latest one.
    pub configuration: Configuration,
    pub pid1: Pid1,
    network: Network,
    offers_credentials: bool,
    /// While it is open, an init's `umount -a -r` makes the upper read-only, and so clean, instead of detaching it.
    _upper: Option<File>,
}

impl Guest {
    pub fn boot(start: &Start, disks: &Disks, configuration: Configuration, host: &CurrentMux) -> Result<Self, Error> {
        set_clock_and_seed(&configuration)?;
        let pid1 = match start {
            Start::Ours { .. } => {
                let mut disks = disks.clone();
                disks.layers = configuration.layers;
                enter_root(&disks, configuration.init, configuration.lasting)?
            }
            Start::Foreign => foreign_init(),
        };
        for mount in &configuration.mounts {
            mounts::mount_for_host(mount).map_err(Error::cannot(format_args!("mount {}", mount.path)))?;
        }
        identity::apply(&configuration, &pid1);
        let mut network = Network::default();
        network.apply(&configuration);
        if let Start::Ours { to_pid1 } = start {
            start_init(to_pid1, &pid1)?;
        }
        pid1.wait_until_listening();
        let _upper = if pid1 == Pid1::Ours { None } else { warn("open the upper", disks.open_upper()) };
        let mut guest = Self { configuration, pid1, network, offers_credentials: false, _upper };
        guest.offer_credentials(host);
        Ok(guest)
    }

    pub fn reconfigure(&mut self, configuration: Configuration, host: &CurrentMux) -> Result<(), Error> {
        set_clock_and_seed(&configuration)?;
        identity::apply(&configuration, &self.pid1);
        self.network.apply(&configuration);
        self.configuration = configuration;
        self.offer_credentials(host);
        Ok(())
    }

    fn offer_credentials(&mut self, host: &CurrentMux) {
        let is_wanted = !self.configuration.forwarded.is_empty() || endpoints::image_expects_them();
        if is_wanted && !self.offers_credentials {
            self.offers_credentials = true;
            let mounted = mounts::mount_at("tmpfs", endpoints::DIRECTORY, "tmpfs", MountFlags::empty(), "mode=755");
            warn("offer the host's credentials", mounted.and_then(|()| Endpoints::open()?.serve(host)));
        }
    }
}

/// Guests that are restored from one memory start with the same time and the same random numbers.
fn set_clock_and_seed(configuration: &Configuration) -> Result<(), Error> {
    clock::set(configuration.clock).map_err(Error::cannot("set its clock"))?;
    sys::reseed(&configuration.entropy.0).map_err(Error::cannot("seed its random generator"))
}

/// Mounts the root with all that its init expects, and returns that init.
pub fn enter_root(disks: &Disks, init: Init, lasting: bool) -> Result<Pid1, Failure> {
    disks.enter(lasting)?;
    mounts::mount_api();
    let no_init = || Failure { code: Code::SwitchRoot, detail: "the image has no /sbin/init".into() };
    let pid1 = match init {
        Init::Ours => Pid1::Ours,
        Init::ImageIfAny => Pid1::of_image().unwrap_or(Pid1::Ours),
        Init::Image => Pid1::of_image().ok_or_else(no_init)?,
    };
    if pid1 != Pid1::Ours {
        mounts::mount_run();
        warn("mount the upper under /run", disks.open_upper());
    }
    Ok(pid1)
}

fn start_init(to_pid1: &UnixStream, pid1: &Pid1) -> Result<(), Failure> {
    pid1.send(to_pid1).map_err(Failure::of(Code::SwitchRoot, "starting the init"))?;
    // PID 1 answers only if it fails. Otherwise it closes the socket.
    Failure::receive(to_pid1).map_or(Ok(()), Err)
}

/// The init that another initramfs has started.
pub fn foreign_init() -> Pid1 {
    Pid1::of_image().unwrap_or(Pid1::Other("/sbin/init".into()))
}
