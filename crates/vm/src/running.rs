//! One VMM process, from its start to its end.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use files::{At, FileError};
use guest::boot::{self, Code, Configuration, Failure};
use guest::protocol::GREETING;
use guest::wire::Bytes;
use rustix::event::{PollFd, PollFlags, Timespec};
use store::Store;

use crate::agent::{self, Link};
use crate::broker::Broker;
use crate::console::{Console, Log, Seen};
use crate::vmm::{self, Launcher, names};
use crate::{Lower, Spec, WorkDir, kernel, process};

/// Far beyond any boot that is going to work, on a busy host and with a lower that is still on its way.
const BOOT_LIMIT: Duration = Duration::from_secs(300);
const GLANCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };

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
        BOOT_LIMIT.as_secs()
    )]
    Silent,
    #[error("what answers in the guest is not Subfloor's agent")]
    Impostor,
    #[error("interrupted by signal {0}")]
    Interrupted(u8),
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

/// A VMM's process and its output. Dropping it kills the process.
pub(crate) struct Process {
    child: Child,
    pub console: Console,
}

impl Process {
    pub fn spawn(mut command: Command, log: Option<Log>) -> Result<Self, FileError> {
        let program = PathBuf::from(command.get_program());
        let (output, stdout) = io::pipe().at("run", &program)?;
        let stderr = stdout.try_clone().at("run", &program)?;
        process::end_with_parent(&mut command).stdin(Stdio::null()).stdout(stdout).stderr(stderr);
        Ok(Self { child: command.spawn().at("run", &program)?, console: Console::watch(output, log) })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // Until its last words are in the log.
        self.console.wait(Duration::from_secs(1), |_| false);
    }
}

/// A running guest. It ends when this is dropped, and on Linux when the thread that started it does.
pub struct Vm {
    process: Process,
    listener: UnixListener,
    directory: WorkDir,
    configuration: Configuration,
}

impl Vm {
    /// `lock` stays open in the VMM, so that it is held for as long as the upper is in use, whatever becomes of us.
    pub fn start(
        store: &Store,
        launcher: &Launcher,
        spec: &Spec,
        log: &Log,
        lock: Option<&File>,
    ) -> Result<Self, Error> {
        let directory = WorkDir::new(store)?;
        let at = |name: &str| directory.path().join(name);
        // The VMM is given only these fixed names, so no character in a path can pass for one of its options.
        let (Lower::File(lower) | Lower::Nbd(lower)) = &spec.media.lower;
        let kernel = launcher.kernel(store, &spec.media.kernel)?;
        for (name, target) in [(names::KERNEL, &kernel), (names::UPPER, &spec.upper), (names::LOWER, lower)] {
            let target = std::path::absolute(target).at("open", target)?;
            std::os::unix::fs::symlink(target, at(name)).at("create", &at(name))?;
        }
        let stored = kernel::read_bounded(&spec.media.initramfs).at("read", &spec.media.initramfs)?;
        let initramfs = kernel::with_agent(stored, launcher.channel());
        fs::write(at(names::INITRAMFS), initramfs).at("write", &at(names::INITRAMFS))?;
        let socket = at(&names::agent());
        let listener =
            crate::socket::with_short_path(&socket, |path| UnixListener::bind(path)).at("listen on", &socket)?;

        let mut command = launcher.command(spec, &command_line(spec), directory.path())?;
        if let Some(lock) = lock {
            process::inherit(&mut command, lock);
        }
        log.note(format_args!("starting {launcher}"));
        tracing::debug!("running {command:?}");
        Ok(Self {
            process: Process::spawn(command, Some(log.clone()))?,
            listener,
            directory,
            configuration: configuration(launcher, spec),
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// Waits until the guest takes requests. `interruption` is asked now and then for a signal that ends the wait.
    pub fn connect(&self, broker: &Broker, interruption: impl Fn() -> Option<u8>) -> Result<Link, Error> {
        let start = Instant::now();
        let wait_for = |source: &dyn AsFd| loop {
            let mut fds = [PollFd::from_borrowed_fd(source.as_fd(), PollFlags::IN)];
            if rustix::event::poll(&mut fds, Some(&GLANCE)).is_ok_and(|ready| ready > 0) {
                return Ok(());
            }
            let seen = self.process.console.wait(Duration::ZERO, |_| true);
            match interruption() {
                Some(signal) => return Err(Error::Interrupted(signal)),
                None if seen.code.is_some() || seen.ending.is_some() || seen.closed => return Err(boot_failure(seen)),
                None if start.elapsed() > BOOT_LIMIT => return Err(Error::Silent),
                None => {}
            }
        };
        let socket = self.directory.path().join(names::agent());
        wait_for(&self.listener)?;
        let mut channel: UnixStream = self.listener.accept().at("listen on", &socket)?.0;
        let mut greeting = [0; GREETING.len()];
        let mut missing = &mut greeting[..];
        while !missing.is_empty() {
            wait_for(&channel)?;
            match channel.read(missing) {
                Ok(0) | Err(_) => return Err(boot_failure(self.settle())),
                Ok(size) => missing = &mut missing[size..],
            }
        }
        if greeting != *GREETING {
            return Err(Error::Impostor);
        }
        // The VMM has read it, and an instance should cost only its own writes.
        files::remove_all(&self.directory.path().join(names::INITRAMFS))?;
        let link = Link::new(channel, broker).at("use", &socket)?;
        let agent = link.agent()?;
        wait_for(&agent.start_configuring(Configuration { clock: SystemTime::now(), ..self.configuration.clone() })?)?;
        match agent.reply() {
            Ok(()) => Ok(link),
            Err(agent::Error::Boot(Failure { code, detail })) => Err(Error::Init { code, detail }),
            Err(agent::Error::Lost) => Err(boot_failure(self.settle())),
            Err(error) => Err(error.into()),
        }
    }

    /// How the guest has ended, if it does within `limit`.
    pub fn wait(&self, limit: Duration) -> Option<Result<Ending, Error>> {
        // Firecracker runs on after its guest has halted, so the console has the say.
        let seen = self.process.console.wait(limit, |seen| seen.ending.is_some());
        seen.ending.map(Ok).or_else(|| seen.closed.then(|| Err(failure(seen))))
    }

    /// Why the agent's channel has closed, if that is because the guest has ended.
    pub fn cause_of_silence(&self) -> Option<Error> {
        Some(self.settle()).filter(|seen| seen.closed || seen.ending.is_some()).map(failure)
    }

    /// The channel may close a moment before the console says why.
    fn settle(&self) -> Seen {
        self.process.console.wait(Duration::from_secs(2), |seen| seen.ending.is_some())
    }
}

fn boot_failure(mut seen: Seen) -> Error {
    seen.code.take().map_or_else(|| failure(seen), |(code, detail)| Error::Init { code, detail })
}

fn failure(seen: Seen) -> Error {
    match seen {
        Seen { panic: Some(panic), .. } => Error::Panic(panic),
        Seen { ending: Some(_), .. } => Error::ShutDown,
        Seen { last_lines, .. } if last_lines.is_empty() => Error::Ended("nothing".into()),
        Seen { last_lines, .. } => Error::Ended(Vec::from(last_lines).join(" | ")),
    }
}

fn configuration(launcher: &Launcher, spec: &Spec) -> Configuration {
    Configuration {
        hostname: spec.hostname.clone(),
        machine_id: spec.machine_id.clone(),
        init: spec.init,
        lasting: spec.lasting,
        layers: spec.media.layers,
        mounts: Vec::new(),
        clock: SystemTime::now(),
        mac: None,
        addressing: launcher.addressing(&spec.machine),
        forwarded: spec.machine.forward.services(),
        // Each has 122 random bits, and the kernel wants 256.
        entropy: Bytes((0..3).flat_map(|_| uuid::Uuid::new_v4().into_bytes()).collect()),
    }
}

/// The part of the kernel's command line that is the same on every VMM.
fn command_line(spec: &Spec) -> String {
    let Spec { hostname, machine_id, .. } = spec;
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
