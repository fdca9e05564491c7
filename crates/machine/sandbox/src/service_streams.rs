//! The client's end of a service's streams. It may be opened before the instance starts.

use std::collections::VecDeque;
use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;

use base::{Kind, Result, ensure};
use protocol::agent::Input;
use protocol::wire::{Bytes, Wire};
use vm::{Log, Record};

use crate::attached::{InputFailure, read_input};
use crate::error::Error;
use crate::exit::Exit;
use crate::instance::Instance;
use crate::logs::Closer;
use crate::message;
use crate::supervisor::{Request, Seat, Watch, ask, receive_answer};

/// How to attach to a service. Start from `default()`, and set what should differ.
#[derive(Default)]
#[non_exhaustive]
pub struct AttachOptions {
    /// Goes to the service's standard input, if it has `open_stdin`. A thread reads it from the start of the service,
    /// and may stay in one last read after the end. If a read fails, the input ends there, and [`Attached::wait`] fails.
    pub stdin: Option<Box<dyn Read + Send>>,
    /// Begins with what its log holds.
    pub history: bool,
}

/// What one run of a service writes, as it comes. The iterator ends after the last of that, once the service is due to
/// be restarted or its instance has stopped. Dropping this leaves the service running.
pub struct Attached {
    history: VecDeque<Record>,
    connection: Arc<Connection>,
    reader: Option<BufReader<UnixStream>>,
    end: Option<Result<Exit>>,
}

struct Connection {
    name: String,
    /// If no supervisor was there.
    seat: Option<Seat>,
    socket: OnceLock<Result<UnixStream>>,
    is_closed: AtomicBool,
    input_failure: InputFailure,
    /// A byte in this ends the wait for a supervisor.
    wake: (io::PipeReader, io::PipeWriter),
}

impl Connection {
    /// Waits for a supervisor if need be.
    fn socket(&self) -> Result<&UnixStream> {
        let connect = || {
            let called = self.seat.as_ref().map(|seat| seat.await_supervisor(&self.wake.0)).transpose()?.flatten();
            let socket = called.ok_or_else(|| Kind::NotFound.error(format!("{} was deleted", self.name)))?;
            receive_answer::<()>(&socket)?.ok_or_else(supervisor_died)?;
            Ok(socket)
        };
        let socket = self.socket.get_or_init(connect).as_ref().map_err(Clone::clone)?;
        // It may have been closed before it had a socket to shut down.
        if self.is_closed.load(Ordering::SeqCst) {
            let _ = socket.shutdown(Shutdown::Both);
        }
        Ok(socket)
    }

    fn close(&self) {
        if !self.is_closed.swap(true, Ordering::SeqCst) {
            let _ = (&self.wake.1).write(&[0]);
        }
        if let Some(Ok(socket)) = self.socket.get() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    fn give_input(&self, stdin: impl Read) -> Result<()> {
        let socket = self.socket()?;
        Input::Stdin(Bytes::default()).send(socket)?;
        Ok(read_input(stdin, self.input_failure.clone()).try_for_each(|input| input.send(socket))?)
    }
}

fn supervisor_died() -> base::Error {
    Kind::Guest.error("the guest's supervisor has died")
}

impl Attached {
    pub(crate) fn to_service(instance: &Instance, options: AttachOptions) -> Result<Self> {
        let (Some(service), Some(log)) = (&instance.spec().service, instance.output_path()) else {
            return Err(Kind::InvalidInput.error(format!("{} has no service to attach to", instance.name())));
        };
        ensure!(
            !instance.own().is_attached,
            Kind::Busy.error(format!("the streams of {} belong to the `run` that has started it", instance.name()))
        );
        let history = if options.history { Log::read(&log)? } else { Vec::new() };
        let mut attached = Self::open(instance, if options.history { Watch::HistoryAndOutput } else { Watch::Output })?;
        // A supervisor that runs sends the history itself, so that nothing falls between the two.
        if attached.connection.seat.is_some() {
            attached.history = history.into();
        }
        if let Some(stdin) = options.stdin.filter(|_| service.open_stdin) {
            let connection = attached.connection.clone();
            thread::spawn(move || connection.give_input(stdin));
        }
        Ok(attached)
    }

    pub(crate) fn open(instance: &Instance, watch: Watch) -> Result<Self> {
        instance.require_ours()?;
        let seat = Seat::take(instance.directory(), watch);
        let (seat, socket) = match ask(&instance.socket_path(), &Request::Watch(watch), None)? {
            Some((socket, ())) => (None, OnceLock::from(Ok(socket))),
            None => {
                ensure!(instance.directory().exists(), Error::NotFound(instance.name().into()));
                (Some(seat?), OnceLock::new())
            }
        };
        let name = instance.name().to_owned();
        let (is_closed, input_failure) = Default::default();
        let connection = Connection { name, seat, socket, is_closed, input_failure, wake: io::pipe()? };
        Ok(Self { history: VecDeque::new(), connection: Arc::new(connection), reader: None, end: None })
    }

    /// Drops the output that is left, and gives how the run has ended. Fails if the instance is suspended or deleted
    /// first, if it fails to start, or if this is closed.
    pub fn wait(mut self) -> Result<Exit> {
        self.by_ref().for_each(drop);
        self.connection.input_failure.check()?;
        self.end.take().expect("the iterator ends only with an end")
    }

    /// Lets another thread detach.
    pub fn closer(&self) -> Closer {
        let connection = Arc::downgrade(&self.connection);
        Closer(Arc::new(move || drop(connection.upgrade().inspect(|connection| connection.close()))))
    }

    /// Nothing once `end` is set.
    fn receive(&mut self) -> Result<Option<Record>> {
        let mut reader = match &mut self.reader {
            Some(reader) => reader,
            empty => empty.insert(BufReader::new(self.connection.socket()?.try_clone()?)),
        };
        let record = Option::<Record>::receive(&mut reader).map_err(|_| supervisor_died())?;
        if record.is_none() {
            self.end = Some(Ok(message::receive::<Result<Exit>>(reader).map_err(|_| supervisor_died())??));
        }
        Ok(record)
    }
}

impl Iterator for Attached {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        if !self.history.is_empty() || self.end.is_some() {
            return self.history.pop_front().map(Ok);
        }
        match self.receive() {
            Err(_) if self.connection.is_closed.load(Ordering::SeqCst) => {
                self.end = Some(Err(base::format_err!("it was detached before the end")));
                None
            }
            next => next.inspect_err(|error| self.end = Some(Err(error.clone()))).transpose(),
        }
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        self.connection.close();
    }
}
