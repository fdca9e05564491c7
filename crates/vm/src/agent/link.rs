//! The one channel to a guest, shared by any number of local sockets.

use std::io::{self, BufReader};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use guest::mux::{Mux, Side};
use guest::protocol::CHUNK;

use super::client::{Agent, Error};
use crate::broker::{self, Broker};

#[derive(Clone)]
pub struct Link(Mux);

impl Link {
    pub(crate) fn new(channel: UnixStream, broker: &Broker) -> io::Result<Self> {
        let mux = Mux::new(Side::Host, channel.try_clone()?);
        let (sender, opened_by_guest) = crossbeam_channel::unbounded();
        broker::serve(&opened_by_guest, broker);
        let served = mux.clone();
        thread::spawn(move || {
            let error = served.serve(&channel, |stream| drop(sender.send(stream)));
            if error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!("closing the agent's channel: {error}");
            }
            // Frees whoever is stuck writing to a guest that does not read.
            let _ = channel.shutdown(Shutdown::Both);
        });
        Ok(Self(mux))
    }

    pub fn agent(&self) -> Result<Agent, Error> {
        let (ours, relayed) = UnixStream::pair()?;
        self.relay(relayed);
        Agent::new(ours)
    }

    /// A stream that starts with `request`, for what has no client but this process. Its reply is still to be read.
    #[cfg(target_os = "linux")]
    pub(crate) fn request(&self, request: &guest::protocol::Request) -> io::Result<guest::mux::Stream> {
        use guest::wire::Wire;
        let stream = self.0.open()?;
        guest::protocol::VERSION.send(&stream).and_then(|()| request.send(&stream))?;
        Ok(stream)
    }

    /// Joins `socket` to a new stream, until either ends.
    pub fn relay(&self, socket: UnixStream) {
        let mux = self.0.clone();
        thread::spawn(move || {
            let Ok(stream) = mux.open().inspect_err(|error| tracing::info!("cannot reach the agent: {error}")) else {
                return;
            };
            thread::scope(|scope| {
                scope.spawn(|| {
                    let _ = io::copy(&mut BufReader::with_capacity(CHUNK, &socket), &mut &stream);
                    stream.close();
                });
                let _ = io::copy(&mut BufReader::with_capacity(CHUNK, &stream), &mut &socket);
                stream.close();
                let _ = socket.shutdown(Shutdown::Both);
            });
        });
    }
}
