//! The one channel to a guest, and the requests whose form depends on what its agent can do.

use std::io::{self, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, SystemTime};

use protocol::agent::{CHUNK, Capabilities, Capability, Reply, Request};
use protocol::mux::{Mux, Side};
use protocol::wire::{Bytes, Wire};

use super::client::{Agent, Error, encode};
use crate::broker::{self, Broker};
use crate::clock::GuestClock;

/// A guest may have all of its memory to write out.
const WRITE_OUT_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct Link {
    connection: Arc<Mutex<Connection>>,
    capabilities: Capabilities,
    broker: Broker,
    clock: GuestClock,
}

/// While this is held, the guest's writable disks are clean and nothing writes to them.
pub struct Frozen(Agent);

impl Frozen {
    /// Fails if the disks have not stayed frozen until now.
    pub fn thaw(self) -> Result<(), Error> {
        (&self.0).write_all(&[0])?;
        self.0.reply()
    }
}

struct Connection {
    mux: Mux,
    channel: UnixStream,
}

impl Connection {
    fn new(channel: UnixStream, broker: &Broker) -> io::Result<Self> {
        let mux = Mux::new(Side::Host, channel.try_clone()?);
        let (sender, opened_by_guest) = crossbeam_channel::unbounded();
        broker::serve(&opened_by_guest, broker);
        let (served, reader) = (mux.clone(), channel.try_clone()?);
        thread::spawn(move || {
            let error = served.serve(&reader, |stream| drop(sender.send(stream)));
            if error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!("closing the agent's channel: {error}");
            }
            // Frees whoever is stuck writing to a guest that does not read.
            let _ = reader.shutdown(Shutdown::Both);
        });
        Ok(Self { mux, channel })
    }
}

impl Link {
    pub(crate) fn new(
        channel: UnixStream,
        capabilities: Capabilities,
        broker: &Broker,
        clock: &GuestClock,
    ) -> io::Result<Self> {
        let connection = Arc::new(Mutex::new(Connection::new(channel, broker)?));
        Ok(Self { connection, capabilities, broker: broker.clone(), clock: clock.clone() })
    }

    pub fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    pub fn has(&self, capability: Capability) -> bool {
        self.capabilities.has(capability)
    }

    fn connection(&self) -> MutexGuard<'_, Connection> {
        self.connection.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn mux(&self) -> Mux {
        self.connection().mux.clone()
    }

    /// Ends every stream. New ones wait until `connect` has returned, and are then on its channel.
    pub(crate) fn reconnect<E: From<Error>>(&self, connect: impl FnOnce() -> Result<UnixStream, E>) -> Result<(), E> {
        let mut connection = self.connection();
        let _ = connection.channel.shutdown(Shutdown::Both);
        *connection = Connection::new(connect()?, &self.broker).map_err(Error::Io)?;
        Ok(())
    }

    /// Calls `work` while no byte is on its way to the agent. A guest that is saved then can be told to start over.
    pub(crate) fn while_quiet<T>(&self, work: impl FnOnce() -> T) -> Result<T, Error> {
        Ok(self.mux().send_and_hold(encode(&Request::Ping)?, |stream| Reply::receive(stream).map(|_| work()))??)
    }

    pub fn agent(&self) -> Result<Agent, Error> {
        let (ours, relayed) = UnixStream::pair()?;
        self.relay(relayed, || ());
        Agent::new(ours, &self.clock)
    }

    /// Sends a request that is done with its reply.
    pub fn ask(&self, request: &Request) -> Result<(), Error> {
        self.agent()?.request(request)
    }

    pub fn ping(&self, timeout: Duration) -> Result<(), Error> {
        self.agent()?.with_timeout(Some(timeout))?.request(&Request::Ping)
    }

    fn ask_to_write_out(&self, request: &Request) -> Result<Agent, Error> {
        let agent = self.agent()?.with_timeout(Some(WRITE_OUT_TIMEOUT))?;
        agent.request(request).map(|()| agent)
    }

    /// Writes out every disk that outlives the guest, and fails if one lacks something that was written to it.
    /// The guest thaws by itself if we die.
    pub fn freeze(&self) -> Result<Frozen, Error> {
        let frozen = Frozen(self.ask_to_write_out(&Request::Freeze)?);
        if !self.has(Capability::FreezeAllDisks) {
            self.sync(false)?;
        }
        Ok(frozen)
    }

    /// Like [`Self::freeze`], for a guest that will not run on.
    pub fn freeze_for_good(&self) -> Result<Frozen, Error> {
        if !self.has(Capability::FreezeAllDisks) {
            self.ask_to_write_out(&Request::SealVolumes)?;
        }
        self.freeze()
    }

    /// Writes out all of the guest's filesystems. `drop_caches` has it forget what it has read of them.
    pub fn sync(&self, drop_caches: bool) -> Result<(), Error> {
        self.ask_to_write_out(&Request::Sync { drop_caches }).map(drop)
    }

    /// Overwrites what the guest's end of the channel keeps of earlier messages. Its kernel reuses 128 pages in turn,
    /// and fills some only in part, so this goes round them several times.
    pub fn overwrite_buffers(&self) -> Result<(), Error> {
        (0..3).try_for_each(|_| self.ask(&Request::Padding(Bytes(vec![0; 1 << 20]))))
    }

    /// Brings the guest's wall clock to ours.
    pub fn correct_clock(&self) -> Result<(), Error> {
        if !self.has(Capability::ShiftClock) {
            return self.ask(&Request::SetClock(SystemTime::now()));
        }
        let (agent, asked) = (self.agent()?, SystemTime::now());
        agent.request(&Request::ReadClock)?;
        let theirs = SystemTime::receive(&agent)?;
        // The guest has read its clock at some moment of this interval. Only what lies outside it is surely wrong.
        let microseconds = |error: Duration| i64::try_from(error.as_micros()).unwrap_or(i64::MAX);
        match (asked.duration_since(theirs), theirs.duration_since(SystemTime::now())) {
            (Ok(lag), _) => self.ask(&Request::ShiftClock(microseconds(lag))),
            (_, Ok(lead)) => self.ask(&Request::ShiftClock(-microseconds(lead))),
            _ => Ok(()),
        }
    }

    /// A stream that starts with `request`, for what has no client but this process. Its reply is still to be read.
    pub(crate) fn request(&self, request: &Request) -> io::Result<protocol::mux::Stream> {
        let stream = self.mux().open()?;
        (&stream).write_all(&encode(request)?)?;
        Ok(stream)
    }

    /// Joins `socket` to a new stream until either ends, and then calls `when_done`.
    pub fn relay(&self, socket: UnixStream, when_done: impl FnOnce() + Send + 'static) {
        let link = self.clone();
        thread::spawn(move || {
            match link.mux().open() {
                Ok(stream) => join(&socket, &stream),
                Err(error) => tracing::info!("cannot reach the agent: {error}"),
            }
            when_done();
        });
    }
}

pub(crate) fn join(mut socket: &UnixStream, mut stream: &protocol::mux::Stream) {
    thread::scope(|scope| {
        scope.spawn(move || {
            let _ = io::copy(&mut BufReader::with_capacity(CHUNK, socket), &mut stream);
            stream.close();
        });
        let _ = io::copy(&mut BufReader::with_capacity(CHUNK, stream), &mut socket);
        stream.close();
        let _ = socket.shutdown(Shutdown::Both);
    });
}
