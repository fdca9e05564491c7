//! One VMM process, from its start to its end.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use files::{At, FileError};
use guest::boot::{self, Code};
use guest::protocol::GREETING;
use rustix::event::{PollFd, PollFlags, Timespec};
use store::Store;

use crate::agent::{self, Agent, Link};
use crate::broker::Broker;
use crate::console::{LastWords, Seen, Signs};
use crate::control::{Cause, Control};
use crate::log::Log;
use crate::shares::Shares;
use crate::spec::{Identity, Spec};
use crate::vmm::{self, Launcher, names};
use crate::vmm_process::VmmProcess;
use crate::{kernel, process, socket};

/// Far beyond any boot that is going to work, on a busy host and with a lower that is still on its way.
const BOOT_TIMEOUT: Duration = Duration::from_secs(300);
/// How long an agent has to show that the console's report of its guest's end is false.
const PING_TIMEOUT: Duration = Duration::from_secs(30);
/// The same before the agent has connected, when no command has run and there is little to lose.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// The agent's channel may close a moment before the console says why, and the console before the VMM exits.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Vmm(#[from] vmm::Error),
    #[error(transparent)]
    Agent(#[from] agent::Error),
    #[error("{code}: {} ({detail}); {}", explain(*code).0, explain(*code).1)]
    Init { code: Code, detail: String },
    #[error("the guest's kernel has crashed: {0}")]
    Panic(String),
    #[error("the VM has ended; its last output was: {0}")]
    Ended(String),
    #[error("the guest has shut itself down")]
    ShutDown,
    #[error(
        "the guest's agent did not answer within {} s; its kernel needs virtio_console for QEMU, and \
         vmw_vsock_virtio_transport for the other VMMs",
        BOOT_TIMEOUT.as_secs()
    )]
    Silent,
    #[error("what answers in the guest is not Subfloor's agent")]
    Impostor,
}

/// What a code means, and its cure.
fn explain(code: Code) -> (&'static str, &'static str) {
    match code {
        Code::NoLower => {
            ("the image's disk did not appear", "use a kernel with virtio_blk, and --modules if it has any")
        }
        Code::LowerMount => (
            "the image's disk did not mount",
            "check it with `subfloor image verify`, and use a kernel of 5.15 or later with EROFS",
        ),
        Code::OverlayMount => (
            "the overlay did not mount",
            "use a kernel with overlayfs, or give an instance a new upper with `subfloor reset`",
        ),
        Code::NoUpper => ("the upper disk did not appear", "use a kernel with virtio_blk, and --modules if it has any"),
        Code::UpperUnknown => {
            ("the upper is neither ext4 nor fresh", "`subfloor reset` mends that, and discards what the instance wrote")
        }
        Code::UpperFormat => ("a fresh upper could not be formatted", "`subfloor reset` formats it on the host"),
        Code::UpperMount => (
            "the upper did not mount",
            "repair it with `e2fsck`, or discard what the instance wrote with `subfloor reset`",
        ),
        Code::SwitchRoot => ("switching to the new root failed", "an image that is booted needs a working /sbin/init"),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    PoweredOff,
    Restarted,
}

/// A running guest. It ends when this is dropped, and on Linux when the thread that started it does.
pub struct Vm {
    process: VmmProcess,
    control: Box<dyn Control>,
    listener: UnixListener,
    shares: Shares,
    directory: PathBuf,
}

impl Vm {
    /// `directory` is private, and for one VMM at a time. `locks` stay open in the VMM, so that they are held for as
    /// long as its disks are in use, whatever becomes of us.
    pub fn start(
        store: &Store,
        launcher: &Launcher,
        spec: &Spec,
        directory: &Path,
        log: &Log,
        locks: &[&File],
    ) -> Result<Self, Error> {
        let at = |name: &str| directory.join(name);
        files::remove_all(directory)?;
        fs::create_dir(directory).at("create", directory)?;
        // The VMM is given only fixed names, so no character in a path can pass for one of its options.
        let kernel = launcher.kernel(store, &spec.kernel)?;
        let disks = spec.disks.iter().enumerate().map(|(index, disk)| (names::disk(index), &disk.path));
        for (name, target) in disks.chain([(names::KERNEL.to_owned(), &kernel)]) {
            let target = std::path::absolute(target).at("open", target)?;
            std::os::unix::fs::symlink(target, at(&name)).at("create", &at(&name))?;
        }
        let stored = kernel::read_bounded(&spec.initramfs).at("read", &spec.initramfs)?;
        let initramfs = kernel::with_agent(stored, launcher.channel());
        fs::write(at(names::INITRAMFS), initramfs).at("write", &at(names::INITRAMFS))?;
        let listener = socket::listen(&at(&names::agent()))?;

        let shares = Shares::open(spec, launcher.share_front(), directory)?;
        let control = launcher.control(directory)?;
        let mut command = launcher.command(spec, &command_line(spec), directory)?;
        locks.iter().for_each(|lock| process::inherit(&mut command, lock));
        log.note(format_args!("starting {launcher}"));
        tracing::debug!("running {command:?}");
        let process = VmmProcess::spawn(command, Some(log.clone()))?;
        Ok(Self { process, control, listener, shares, directory: directory.to_owned() })
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// A power cut, from any thread.
    pub fn kill(&self) {
        self.process.kill();
    }

    /// Returns once no CPU of the guest runs.
    pub fn pause(&self) -> io::Result<()> {
        self.control.pause()
    }

    pub fn resume(&self) -> io::Result<()> {
        self.control.resume()
    }

    /// Waits for the agent. Its guest runs nothing of the image until [`Self::configure`].
    pub fn connect(&self, broker: &Broker) -> Result<Link, Error> {
        let start = Instant::now();
        let path = self.directory.join(names::agent());
        self.await_input(&self.listener, start)?;
        let mut channel: UnixStream = self.listener.accept().at("listen on", &path)?.0;
        let mut greeting = [0; GREETING.len()];
        let mut missing = &mut greeting[..];
        while !missing.is_empty() {
            self.await_input(&channel, start)?;
            match channel.read(missing) {
                Ok(0) | Err(_) => return Err(self.boot_failure(Signs::default())),
                Ok(size) => missing = &mut missing[size..],
            }
        }
        if greeting != *GREETING {
            return Err(Error::Impostor);
        }
        // The VMM has read it, and an instance should cost only its own writes.
        files::remove_file(&self.directory.join(names::INITRAMFS))?;
        let link = Link::new(channel, broker).at("use", &path)?;
        self.shares.offer(&link).map_err(agent::Error::from)?;
        Ok(link)
    }

    fn await_input(&self, source: &impl AsFd, boot_start: Instant) -> Result<(), Error> {
        let interval = Timespec::try_from(POLL_INTERVAL).expect("it is short");
        let mut first_sign = None;
        while !rustix::event::poll(&mut [PollFd::new(source, PollFlags::IN)], Some(&interval)).is_ok_and(|n| n > 0) {
            let seen = self.process.console.wait(Duration::ZERO, |_| true);
            let is_given_up =
                seen.signs.any() && first_sign.get_or_insert_with(Instant::now).elapsed() > GREETING_TIMEOUT;
            if seen.closed || is_given_up {
                return Err(self.boot_failure(Signs::default()));
            } else if boot_start.elapsed() > BOOT_TIMEOUT {
                return Err(Error::Silent);
            }
        }
        Ok(())
    }

    /// Gives the guest its identity, and returns once it takes commands.
    pub fn configure(&self, link: &Link, configuration: boot::Configuration) -> Result<(), Error> {
        let (sender, answer) = crossbeam_channel::bounded(1);
        let agent = link.agent()?.with_timeout(BOOT_TIMEOUT)?;
        std::thread::spawn(move || sender.send(agent.configure(configuration)));
        loop {
            match answer.recv_timeout(POLL_INTERVAL) {
                Ok(Err(agent::Error::Boot(boot::Failure { code, detail }))) => {
                    // The log should have the same line.
                    self.process.console.wait(SETTLE_TIMEOUT, |seen| seen.signs.code.is_some());
                    return Err(Error::Init { code, detail });
                }
                Ok(Err(agent::Error::Lost)) => return Err(self.boot_failure(Signs::default())),
                Ok(answer) => return Ok(answer.and_then(|()| Ok(self.shares.report_changes(link)?))?),
                Err(_) => {
                    self.end_within(Duration::ZERO, link).map_or(Ok(()), |signs| Err(self.boot_failure(signs)))?
                }
            }
        }
    }

    /// Waits until the guest has ended.
    pub fn wait(&self, link: &Link) -> Result<Ending, Error> {
        loop {
            if let Some(signs) = self.end_within(Duration::from_secs(3600), link) {
                return self.ending(self.last_seen(signs));
            }
        }
    }

    /// The console's signs, if the guest has ended. A VMM may run on after its guest has halted, so its exit is not
    /// enough to go by. Nor is the console, which a live guest can write to.
    fn end_within(&self, timeout: Duration, link: &Link) -> Option<Signs> {
        let seen = self.process.console.wait(timeout, |seen| seen.signs.last_words.is_some());
        if seen.closed {
            return Some(Signs::default());
        }
        seen.signs.last_words?;
        let signs = self.process.console.take_signs();
        let pong = link.agent().and_then(|agent| agent.with_timeout(PING_TIMEOUT)).and_then(Agent::ping);
        pong.is_err().then_some(signs)
    }

    /// All that the console says of a guest that has ended, with the `earlier` signs that were taken from it.
    fn last_seen(&self, earlier: Signs) -> Seen {
        let seen = self.process.console.wait(SETTLE_TIMEOUT, |_| false);
        Seen { signs: earlier.followed_by(seen.signs.clone()), ..seen }
    }

    fn boot_failure(&self, earlier: Signs) -> Error {
        let mut seen = self.last_seen(earlier);
        match seen.signs.code.take() {
            Some((code, detail)) => Error::Init { code, detail },
            None => self.ending(seen).err().unwrap_or(Error::ShutDown),
        }
    }

    fn ending(&self, seen: Seen) -> Result<Ending, Error> {
        let cause = match seen.closed {
            true => self.process.exit_status().filter(|status| status.success()).and_then(|_| self.control.cause()),
            false => Some(Cause::Unspecified),
        };
        match (cause, seen.signs.last_words) {
            (Some(Cause::PowerOff), _) | (Some(Cause::Unspecified), Some(LastWords::PowerOff)) => {
                Ok(Ending::PoweredOff)
            }
            (Some(_), Some(LastWords::Panic(message))) => Err(Error::Panic(message)),
            (Some(Cause::Reset), _) | (Some(_), Some(LastWords::Restart)) => Ok(Ending::Restarted),
            _ if seen.last_lines.is_empty() => Err(Error::Ended("nothing".into())),
            _ => Err(Error::Ended(Vec::from(seen.last_lines).join(" | "))),
        }
    }
}

/// The part of the kernel's command line that is the same on every VMM.
fn command_line(spec: &Spec) -> String {
    let Identity { hostname, machine_id, .. } = &spec.identity;
    let mut line = format!(
        "quiet panic=-1 printk.time=1 net.ifnames=0 rdinit={} shed.name={hostname} shed.upper=/dev/vda shed.lower=/dev/vdb",
        boot::INIT_PATH
    );
    if !machine_id.is_empty() {
        // Behind a foreign initramfs, systemd may start before the agent has written these.
        line += &format!(" systemd.hostname={hostname} systemd.machine_id={machine_id}");
    }
    line
}
