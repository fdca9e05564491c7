//! An answer: whole, streamed, or on the bare connection.

use std::io::{self, Cursor, Read, Write};
use std::os::unix::net::UnixStream;

use bytes::Bytes;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::request::Request;
use crate::error::{Error, Result};

pub struct Response {
    pub(super) status: u16,
    pub(super) headers: Vec<(&'static str, String)>,
    pub(super) content: Content,
}

type Producer<T> = Box<dyn FnOnce(&mut Request, T) -> Result<()>>;

pub(super) enum Content {
    Whole(Bytes),
    Stream(Producer<Sink>),
    Hijack(Producer<Hijacked>),
}

impl Response {
    /// With no body.
    pub fn status(status: u16) -> Self {
        Self { status, headers: Vec::new(), content: Content::Whole(Bytes::new()) }
    }

    pub fn bytes(content_type: &str, body: impl Into<Bytes>) -> Self {
        Self::of(content_type, Content::Whole(body.into()))
    }

    pub fn json(value: &Value) -> Self {
        Self::bytes("application/json", format!("{value}\n"))
    }

    /// Sends the headers at once, and then what `produce` writes. If that fails, the connection is cut, so that the
    /// client cannot take a part for the whole.
    pub fn stream(content_type: &str, produce: impl FnOnce(&mut Request, Sink) -> Result<()> + 'static) -> Self {
        Self::of(content_type, Content::Stream(Box::new(produce)))
    }

    /// Sends the headers, with status 101 if the client asked for an upgrade, and gives `talk` the connection.
    pub fn hijack(content_type: &str, talk: impl FnOnce(&mut Request, Hijacked) -> Result<()> + 'static) -> Self {
        Self::of(content_type, Content::Hijack(Box::new(talk)))
    }

    fn of(content_type: &str, content: Content) -> Self {
        Self { status: 200, headers: vec![("Content-Type", content_type.to_owned())], content }
    }

    /// Its status and its body. One that is streamed has none.
    pub fn into_whole(self) -> (u16, Bytes) {
        (self.status, if let Content::Whole(bytes) = self.content { bytes } else { Bytes::new() })
    }

    #[must_use]
    pub fn with_status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    #[must_use]
    pub fn with_header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }
}

impl From<Error> for Response {
    fn from(error: Error) -> Self {
        Self::json(&json!({ "message": error.message })).with_status(error.status)
    }
}

/// A streamed body. Each write is one chunk, waits for a slow client, and fails once the client has gone.
///
/// The body ends when the last clone is dropped.
#[derive(Clone)]
pub struct Sink(pub(super) mpsc::Sender<io::Result<Bytes>>);

impl Sink {
    pub fn send(&self, bytes: impl Into<Bytes>) -> io::Result<()> {
        self.0.blocking_send(Ok(bytes.into())).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    /// One line of a stream of JSON objects.
    pub fn json(&self, value: &Value) -> io::Result<()> {
        self.send(format!("{value}\n"))
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(Bytes::copy_from_slice(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A connection that no longer speaks HTTP. It is shut down when its handler returns.
pub struct Hijacked {
    pub stream: UnixStream,
    /// What arrived with the request, after its end.
    pub(super) early: Bytes,
}

impl Hijacked {
    /// All that the client sends, until it closes its half or goes.
    pub fn input(&self) -> io::Result<impl Read + Send + use<>> {
        Ok(Cursor::new(self.early.clone()).chain(UntilReset(self.stream.try_clone()?)))
    }
}

/// A client that goes with output unread resets the connection. That is no failure of its command.
struct UntilReset(UnixStream);

impl Read for UntilReset {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0
            .read(buffer)
            .or_else(|error| if error.kind() == io::ErrorKind::ConnectionReset { Ok(0) } else { Err(error) })
    }
}
