//! Requests and their simple replies.

use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use zerocopy::FromBytes;
use zerocopy::big_endian::{U16, U32, U64};

use super::buffers::{Buffer, Buffers};
use super::{MAX_READ, violation};
use crate::Disk;

const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;
const HEADER: usize = 16;
/// Small replies are gathered up to this size while more requests are waiting.
const BATCH: usize = 32 << 10;

const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const WRITE_ZEROES: u16 = 6;

const OK: u32 = 0;
const EPERM: u32 = 1;
const EIO: u32 = 5;
const EINVAL: u32 = 22;

#[derive(FromBytes)]
#[repr(C)]
struct Request {
    magic: U32,
    flags: U16,
    command: U16,
    cookie: [u8; 8],
    offset: U64,
    length: U32,
}

impl Request {
    fn reply(&self, error: u32) -> [u8; HEADER] {
        let mut header = [0; HEADER];
        header[..4].copy_from_slice(&REPLY_MAGIC.to_be_bytes());
        header[4..8].copy_from_slice(&error.to_be_bytes());
        header[8..].copy_from_slice(&self.cookie);
        header
    }
}

/// Keeps replies whole. A write that fails ends the connection, which the reader then sees.
struct Output<'a>(Mutex<&'a UnixStream>);

impl Output<'_> {
    fn send(&self, bytes: &[u8]) {
        let mut stream = self.0.lock().unwrap();
        if stream.write_all(bytes).is_err() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    fn flush(&self, batch: &mut Vec<u8>) {
        if !batch.is_empty() {
            self.send(batch);
            batch.clear();
        }
    }
}

/// Returns when the client has gone and all its reads are answered.
pub fn serve(
    input: BufReader<&UnixStream>,
    stream: &UnixStream,
    disk: &Disk,
    buffers: &Arc<Buffers>,
) -> io::Result<()> {
    let output = &Output(Mutex::new(stream));
    let (late, replies) = mpsc::channel::<(Buffer, usize)>();
    thread::scope(|scope| {
        let send_late = move || replies.into_iter().for_each(|(reply, length)| output.send(&reply[..length]));
        thread::Builder::new().name("nbd".into()).spawn_scoped(scope, send_late)?;
        answer(input, output, disk, buffers, late)
    })
}

fn answer(
    mut input: BufReader<&UnixStream>,
    output: &Output,
    disk: &Disk,
    buffers: &Arc<Buffers>,
    late: mpsc::Sender<(Buffer, usize)>,
) -> io::Result<()> {
    let mut batch = Vec::new();
    loop {
        if batch.len() >= BATCH || input.buffer().len() < size_of::<Request>() {
            output.flush(&mut batch);
        }
        let request = Request::read_from_io(&mut input)?;
        let (offset, length) = (request.offset.get(), request.length.get());
        if request.magic != REQUEST_MAGIC {
            return Err(violation("a request has the wrong magic number"));
        }
        let error = match request.command.get() {
            // We offer no flag that applies to these.
            READ | FLUSH if request.flags != 0 => EINVAL,
            READ if length <= MAX_READ && disk.contains(offset, length as usize) => {
                let mut reply = buffers.take(HEADER + length as usize, || output.flush(&mut batch));
                reply[..HEADER].copy_from_slice(&request.reply(OK));
                if !disk.try_read(offset, &mut reply[HEADER..]) {
                    disk.runtime().spawn(read_late(disk.clone(), request, reply, late.clone()));
                } else if reply.len() <= BATCH {
                    batch.extend_from_slice(&reply);
                } else {
                    // The other thread waits for the client, while this one reads and checks the next.
                    let length = reply.len();
                    let _ = late.send((reply, length));
                }
                continue;
            }
            WRITE => {
                output.flush(&mut batch);
                io::copy(&mut input.by_ref().take(length.into()), &mut io::sink())?;
                EPERM
            }
            DISCONNECT => {
                output.flush(&mut batch);
                return Ok(());
            }
            FLUSH => OK,
            TRIM | WRITE_ZEROES => EPERM,
            _ => EINVAL,
        };
        batch.extend(request.reply(error));
    }
}

async fn read_late(disk: Disk, request: Request, mut reply: Buffer, late: mpsc::Sender<(Buffer, usize)>) {
    let mut length = reply.len();
    if disk.read_missing(request.offset.get(), &mut reply[HEADER..]).await.is_err() {
        reply[..HEADER].copy_from_slice(&request.reply(EIO));
        length = HEADER;
    }
    let _ = late.send((reply, length));
}
