//! One VMM process, from its start to its end.
//!
//! A thread watches for that end. Whatever else waits for the guest is woken by it, and asks [`Vm::wait`] for the cause.

use std::fs::File;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, thread};

use base::{At, process};
use protocol::agent::{Capabilities, Capability, Request};
use protocol::boot;
use protocol::mux::Mux;
use rustix::event::{PollFd, PollFlags, Timespec};
use store::Store;

use crate::agent::{self, Agent, Link};
use crate::broker::Broker;
use crate::clock::GuestClock;
use crate::console::{LastWords, Seen, Signs};
use crate::control::{Cause, Control, Halt, WriteFailure};
use crate::error::{BOOT_TIMEOUT, Error};
use crate::log::Log;
use crate::memory_file::{self, MemoryFile, Placement};
use crate::network::Cable;
use crate::shares::{Shares, StartShareServer};
use crate::spec::{Disk, Identity, Memory, SavedAs, SavedFiles, Spec};
use crate::vmm::{Launcher, names};
use crate::vmm_process::VmmProcess;
use crate::{greeting, socket, stage};

/// How long an agent has to show that the console's report of its guest's end is false.
const PING_TIMEOUT: Duration = Duration::from_secs(30);
/// The same before the agent has connected, when no command has run and there is little to lose.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// The agent's channel may close a moment before the console says why, and the console before the VMM exits.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a kernel that panics may take to stop its CPUs.
const PANIC_TIMEOUT: Duration = Duration::from_secs(1);
/// A restored guest has only to open its channel again.
const RESTORE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    PoweredOff,
    Restarted,
}

/// What a VMM gets from whoever runs it.
pub struct Surroundings<'a> {
    pub store: &'a Store,
    /// Private, and for one VMM at a time.
    pub directory: &'a Path,
    pub log: &'a Log,
    /// These stay open in the VMM, so that they are held for as long as its disks are in use, whatever becomes of us.
    pub locks: &'a [File],
    pub clock: &'a GuestClock,
    pub start_share_server: StartShareServer<'a>,
    pub on_write_failure: Box<dyn Fn(WriteFailure) + Send>,
}

/// A running guest. It ends when this is dropped.
pub struct Vm {
    shared: Arc<Shared>,
    launcher: Launcher,
    /// What it is restored from, if it is.
    saved: Option<(SavedFiles, SavedAs)>,
    /// The guest's memory, if that is in files of ours.
    memory: Vec<MemoryFile>,
    listener: UnixListener,
    shares: Shares,
    clock: GuestClock,
}

/// What the watching threads need too.
struct Shared {
    process: VmmProcess,
    control: Box<dyn Control>,
    directory: PathBuf,
    link: OnceLock<Link>,
    /// The state in which the VMM has halted the guest for good, if it has.
    halted: OnceLock<String>,
    end: OnceLock<End>,
}

struct End {
    seen: Seen,
    cause: Option<Cause>,
    /// The signal that has ended the VMM, if one has.
    signal: Option<i32>,
}

impl Vm {
    pub fn start(launcher: &Launcher, spec: &Spec, surroundings: Surroundings) -> Result<Self, Error> {
        let Surroundings { store, directory, log, locks, clock, start_share_server, on_write_failure } = surroundings;
        let hardware = launcher.hardware_of(spec);
        let memory = stage::prepare(store, launcher, &hardware, directory)?;
        let listener = socket::listen(&directory.join(names::agent()))?;
        let shares = Shares::open(spec, launcher.share_front(), directory, start_share_server)?;
        let mut command = launcher.command(&hardware, &command_line(spec), directory)?;
        let control = launcher.control(&hardware, directory, clock)?;
        // A VMM that does not map the saved memory gets no way to write to it, since other guests start from it too.
        let maps_saved = !launcher.vmm.capabilities().saves_memory_in_place
            || memory_file::regions(&hardware)[0].placement == Placement::Mapped;
        let saved = if let Memory::Saved(files, kind) = &spec.memory { Some((files.clone(), *kind)) } else { None };
        let mapped = saved.as_ref().and_then(|(files, _)| files.memory.as_deref()).filter(|_| maps_saved);
        for file in locks
            .iter()
            .chain(memory.iter().map(|memory| &memory.file))
            .chain(saved.as_ref().map(|(files, _)| &*files.state))
            .chain(mapped)
            .chain(spec.cable.as_ref().and_then(Cable::file))
        {
            process::inherit(&mut command, file);
        }
        let on_mounts = memory.iter().filter(|memory| memory.is_on_a_mount).map(|memory| memory.region.file_name);
        let opened = Vec::from_iter(on_mounts.chain(mapped.map(|_| names::MEMORY)));
        log.note(format_args!("starting {launcher}{}", if saved.is_some() { ", from saved memory" } else { "" }));
        tracing::debug!("starting the VMM: {command:?}");
        let process = VmmProcess::spawn(command, launcher.policy(spec, directory, &opened), Some(log.clone()))
            .inspect_err(|_| control.close())?;

        let shared = Arc::new(Shared {
            process,
            control,
            directory: directory.to_owned(),
            link: OnceLock::new(),
            halted: OnceLock::new(),
            end: OnceLock::new(),
        });
        let (watched, controlled) = (shared.clone(), shared.clone());
        thread::spawn(move || _ = watched.end.set(watched.await_end()));
        thread::spawn(move || controlled.act_on_halts(on_write_failure));
        Ok(Self { shared, launcher: launcher.clone(), saved, memory, listener, shares, clock: clock.clone() })
    }

    pub fn pid(&self) -> u32 {
        self.shared.process.pid()
    }

    /// A power cut, from any thread.
    pub fn kill(&self) {
        self.shared.process.kill();
    }

    /// Returns once no CPU of the guest runs.
    pub fn pause(&self) -> io::Result<()> {
        self.shared.control.pause()
    }

    pub fn resume(&self) -> io::Result<()> {
        self.shared.control.resume()
    }

    /// For [`Memory::Saved`]: returns when the VMM has taken the state. Nothing has been written to a disk by then.
    pub fn load(&self) -> Result<(), Error> {
        if let Some((SavedFiles { memory: Some(saved), .. }, _)) = &self.saved {
            self.memory.iter().try_for_each(|memory| memory.fill_from(saved)).map_err(Error::Restore)?;
        }
        let Err(error) = self.shared.control.load() else { return Ok(()) };
        // If it has ended, its last output says more.
        let has_ended = self.shared.process.console.wait(SETTLE_TIMEOUT, |_| false).closed;
        Err(if has_ended { self.boot_failure() } else { Error::Restore(error) })
    }

    /// Pauses the guest, and writes its [`SavedFiles`] to `directory`. They are not synced.
    ///
    /// Whether or not that works, the guest stays paused until [`Self::carry_on`].
    pub fn save(&self, link: &Link, directory: &Path) -> Result<(), Error> {
        let save = || self.pause().and_then(|()| self.shared.control.save(&directory.join(SavedFiles::STATE)));
        let saved = link.while_quiet(save)?;
        let written = stage::take_saved_memory(&self.shared.directory).map_err(Error::Save)?;
        saved.map_err(Error::Save)?;
        let path = directory.join(SavedFiles::MEMORY);
        if let Some(written) = &written {
            base::sparse::copy(written, &path).at("write", &path)?;
        } else if !self.memory.is_empty() {
            let saved = File::create_new(&path).at("create", &path)?;
            self.memory.iter().try_for_each(|memory| memory.append_to(&saved)).at("write", &path)?;
        }
        Ok(())
    }

    /// After [`Self::save`]. That breaks every vsock connection, so there the streams of `link` end.
    pub fn carry_on(&self, link: &Link) -> Result<(), Error> {
        let resume = || self.resume().map_err(Error::Restore);
        match self.launcher.channel() {
            boot::Channel::Serial => resume(),
            boot::Channel::Vsock => {
                link.reconnect(|| resume().and_then(|()| Ok(self.accept(false, RESTORE_TIMEOUT)?.0)))
            }
        }
    }

    /// Waits for the agent. A new guest runs nothing of the image until [`Self::configure`]; a loaded one runs from now.
    pub fn connect(&self, broker: &Broker) -> Result<Link, Error> {
        let (channel, capabilities) = if self.saved.is_some() {
            self.resume().map_err(Error::Restore)?;
            // To a guest, a serial port has been open all along.
            self.accept(self.launcher.channel() == boot::Channel::Serial, RESTORE_TIMEOUT)?
        } else {
            self.accept(false, BOOT_TIMEOUT).map_err(|error| match error {
                Error::Ended { .. } => self.launcher.check_version().map_or_else(Error::from, |()| error),
                other => other,
            })?
        };
        tracing::debug!("the agent has greeted us");
        // The VMM has read it, and an instance should cost only its own writes.
        base::remove_file(&self.shared.directory.join(names::INITRAMFS))?;
        let link = Link::new(channel, capabilities, broker, &self.clock).map_err(agent::Error::Io)?;
        Ok(self.shared.link.get_or_init(|| link).clone())
    }

    /// A new channel on which the agent has greeted us.
    fn accept(&self, resets: bool, timeout: Duration) -> Result<(UnixStream, Capabilities), Error> {
        let silence = || if self.saved.is_some() { agent::Error::Unresponsive.into() } else { Error::Silent };
        let has_caller = |timeout: Duration| {
            let mut listener = [PollFd::new(&self.listener, PollFlags::IN)];
            let ready = rustix::event::poll(&mut listener, Timespec::try_from(timeout).ok().as_ref());
            ready.is_ok_and(|count| count > 0).then_some(())
        };
        if self.shared.end.get().is_some() {
            return Err(self.boot_failure());
        }
        self.clock.within(timeout, has_caller).ok_or_else(silence)?;
        let socket = self.listener.accept().at("listen on", &self.shared.directory.join(names::agent()))?.0;
        let greet = || {
            if resets {
                Mux::reset(&socket)?;
            }
            let agent = Agent::new(socket.try_clone()?, &self.clock)?.with_timeout(Some(timeout))?;
            let capabilities = greeting::read(&agent, resets)?;
            agent.with_timeout(None).map(|_| capabilities)
        };
        match greet() {
            Ok(capabilities) => Ok((socket, capabilities)),
            Err(agent::Error::Protocol(_)) => Err(Error::Impostor),
            Err(agent::Error::Unresponsive) => Err(silence()),
            Err(_) => Err(self.boot_failure()),
        }
    }

    /// Before [`Self::configure`], tells the guest how it reaches its gateway. An agent of 0.2.0 needs no telling.
    pub fn wire(&self, link: &Link, cable: &Cable) -> Result<(), Error> {
        if link.has(Capability::Wiring) { self.boot_step(link, &Request::Wire(self.wiring(cable))) } else { Ok(()) }
    }

    /// Like [`Self::wire`], for a guest that runs. Its agent must have [`Capability::RelayAndRewire`].
    pub fn rewire(&self, link: &Link, cable: &Cable) -> Result<(), Error> {
        Ok(link.agent()?.with_timeout(Some(BOOT_TIMEOUT))?.request(&Request::Rewire(self.wiring(cable)))?)
    }

    fn wiring(&self, cable: &Cable) -> boot::Wiring {
        let can = self.launcher.vmm.capabilities();
        boot::Wiring { tunnel: !can.has_socket_nic, mtu: can.mtu, addresses: cable.addresses.clone() }
    }

    /// After [`Self::configure`], has the guest listen at `path` for requests to relay.
    pub fn offer_relay(&self, link: &Link, path: &str) -> Result<(), Error> {
        self.boot_step(link, &Request::OfferRelay(path.to_owned()))
    }

    /// After [`Self::configure`]: why the guest has no way to its gateway, if it has none.
    pub fn wiring_failure(&self, link: &Link) -> Result<Option<String>, Error> {
        if self.launcher.vmm.capabilities().has_socket_nic {
            return Ok(None);
        }
        match self.boot_step(link, &Request::CheckWiring) {
            Err(Error::Agent(refusal @ agent::Error::Refused { .. })) => Ok(Some(refusal.to_string())),
            outcome => outcome.map(|()| None),
        }
    }

    /// Before [`Self::configure`], gives a guest that was saved without its mounts their devices.
    pub fn attach(&self, link: &Link) -> Result<(), Error> {
        match self.shared.control.plug().map_err(Error::Restore)? {
            0 => Ok(()),
            count => self.boot_step(link, &Request::FindDevices(count)),
        }
    }

    /// Gives a running guest that has slots a further disk, and returns its number. The socket of an NBD server must lie
    /// below the VMM's directory.
    pub fn add_disk(&self, link: &Link, disk: &Disk) -> Result<u8, Error> {
        let (number, count) = self.shared.control.add_disk(disk).at("give the guest", &disk.path)?;
        link.ask(&Request::FindDevices(count))?;
        Ok(number)
    }

    /// Gives the guest its identity and its mounts, and returns once it takes commands.
    pub fn configure(&self, link: &Link, configuration: boot::Configuration) -> Result<(), Error> {
        self.shares.offer(link).map_err(agent::Error::from)?;
        // Only a guest's first configuration mounts anything.
        let is_warm = matches!(self.saved, Some((_, SavedAs::Warm)));
        let mounts = if is_warm { configuration.mounts.clone() } else { Vec::new() };
        self.boot_step(link, &Request::Configure(configuration))?;
        if !mounts.is_empty() {
            self.boot_step(link, &Request::AddMounts(mounts))?;
        }
        Ok(self.shares.report_changes(link).map_err(agent::Error::from)?)
    }

    /// After [`Self::configure`].
    pub fn tune(&self, link: &Link, tuning: boot::Tuning) -> Result<(), Error> {
        self.boot_step(link, &Request::Tune(tuning))
    }

    /// Does ahead of [`Self::configure`] what many guests can have in common. An upper that lasts is no part of that.
    pub fn mount_root(&self, link: &Link, setup: boot::RootSetup) -> Result<(), Error> {
        let request =
            if setup.lasting { Request::MountLower { layers: setup.layers } } else { Request::MountRoot(setup) };
        self.boot_step(link, &request)
    }

    fn boot_step(&self, link: &Link, request: &Request) -> Result<(), Error> {
        match link.agent()?.with_timeout(Some(BOOT_TIMEOUT))?.request(request) {
            Err(agent::Error::Boot(boot::Failure { code, detail })) => {
                // The log should have the same line.
                self.shared.process.console.wait(SETTLE_TIMEOUT, |seen| seen.signs.code.is_some());
                Err(Error::Init { code, detail })
            }
            Err(agent::Error::Lost) => Err(self.boot_failure()),
            answer => Ok(answer?),
        }
    }

    /// Ends a guest that has not come up, and gives the cause.
    fn boot_failure(&self) -> Error {
        self.shared.process.console.wait(SETTLE_TIMEOUT, |_| false);
        self.kill();
        match self.shared.end.wait().seen.signs.code.clone() {
            Some((code, detail)) => Error::Init { code, detail },
            None => self.wait().err().unwrap_or(Error::ShutDown),
        }
    }

    /// Waits until the guest has ended, and its VMM with it. Any number of threads may.
    pub fn wait(&self) -> Result<Ending, Error> {
        let End { seen, cause, signal } = self.shared.end.wait();
        let last_output = match Vec::from(seen.last_lines.clone()).join(" | ") {
            lines if lines.is_empty() => "nothing".to_owned(),
            lines => lines,
        };
        match (self.shared.halted.get(), cause, &seen.signs.last_words) {
            (Some(state), ..) => Err(Error::Halted { state: state.clone(), last_output }),
            (_, Some(Cause::PowerOff), _) | (_, Some(Cause::Unspecified), Some(LastWords::PowerOff)) => {
                Ok(Ending::PoweredOff)
            }
            (_, Some(_), Some(LastWords::Panic(message))) => Err(Error::Panic(message.clone())),
            (_, Some(Cause::Reset), _) | (_, Some(_), Some(LastWords::Restart)) => Ok(Ending::Restarted),
            _ => Err(Error::Ended { signal: *signal, last_output }),
        }
    }
}

impl Drop for Vm {
    /// The next VMM must not find this one still on its disks.
    fn drop(&mut self) {
        self.kill();
        self.shared.end.wait();
    }
}

impl Shared {
    /// A VMM may run on after its guest has halted, so its exit is not enough to go by. Nor is the console, which a
    /// live guest can write to.
    fn await_end(&self) -> End {
        let console = &self.process.console;
        let has_signs = |seen: &Seen| match self.link.get() {
            Some(_) => seen.signs.last_words.is_some(),
            None => seen.signs.any(),
        };
        let mut confirmed = Signs::default();
        while !confirmed.any() && !console.wait(Duration::MAX, has_signs).closed {
            let signs = console.take_signs();
            // A kernel says that it panics before it stops its other CPUs, where the agent may still answer.
            if let Some(LastWords::Panic(_)) = signs.last_words {
                console.wait(PANIC_TIMEOUT, |_| false);
            }
            if !self.agent_answers() {
                confirmed = signs;
            }
        }
        let has_exited = console.wait(SETTLE_TIMEOUT, |_| false).closed;
        if !has_exited {
            self.process.kill();
        }
        let status = self.process.exit_status();
        self.control.close();
        socket::wake_listener(&self.directory.join(names::agent()));
        let cause = match has_exited {
            true => status.filter(|status| status.success()).and_then(|_| self.control.cause()),
            false => Some(Cause::Unspecified),
        };
        let seen = console.wait(Duration::ZERO, |_| true);
        End {
            seen: Seen { signs: confirmed.followed_by(seen.signs.clone()), ..seen },
            cause,
            signal: status.and_then(|status| status.signal()),
        }
    }

    fn agent_answers(&self) -> bool {
        if self.link.get().is_none() {
            self.process.console.wait(GREETING_TIMEOUT, |_| false);
        }
        self.link.get().is_some_and(|link| link.ping(PING_TIMEOUT).is_ok())
    }

    fn act_on_halts(&self, on_write_failure: impl Fn(WriteFailure)) {
        while let Some(halt) = self.control.next_halt() {
            match halt {
                Halt::WriteFailed(failure) => on_write_failure(failure),
                Halt::Fatal(state) => {
                    let _ = self.halted.set(state);
                    self.process.kill();
                }
            }
        }
    }
}

/// The part of the kernel's command line that is the same on every VMM.
fn command_line(spec: &Spec) -> String {
    let Identity { hostname, machine_id, .. } = &spec.identity;
    let mut line = format!("quiet panic=-1 printk.time=1 net.ifnames=0 rdinit={}", boot::INIT_PATH);
    line += " shed.upper=/dev/vda shed.lower=/dev/vdb";
    match spec.memory {
        Memory::ToShare { wipes_free_pages: true } => line += " init_on_free=1",
        Memory::ToShare { .. } => {}
        _ if machine_id.is_empty() => line += &format!(" shed.name={hostname}"),
        // Behind a foreign initramfs, systemd may start before the agent has written these.
        _ => line += &format!(" shed.name={hostname} systemd.hostname={hostname} systemd.machine_id={machine_id}"),
    }
    line
}
