//! A guest's kernel that says whatever it likes.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;

pub use fuse_backend_rs::abi::fuse_abi::Opcode;
use protocol::share::message::{self, MAX_MESSAGE};
use rustix::io::Errno;
use subfloor_share::{Access, Share};

use crate::fixture::TIMEOUT;

pub const ROOT: u64 = 1;

/// An opcode, and what follows the header.
pub struct Request(pub Opcode, pub Vec<u8>);

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn with_names(opcode: Opcode, fields: Vec<u8>, names: &[&str]) -> Request {
    Request(opcode, fields.into_iter().chain(names.iter().flat_map(|name| name.bytes().chain([0]))).collect())
}

fn wide(number: u64) -> Vec<u8> {
    number.to_le_bytes().into()
}

impl Request {
    pub fn init() -> Self {
        Self(Opcode::Init, words(&[7, 33, 1 << 20, 0x3fff_ffff]))
    }

    pub fn named(opcode: Opcode, name: &str) -> Self {
        with_names(opcode, Vec::new(), &[name])
    }

    pub fn mkdir(name: &str, mode: u32) -> Self {
        with_names(Opcode::Mkdir, words(&[mode, 0]), &[name])
    }

    pub fn mknod(name: &str, mode: u32) -> Self {
        with_names(Opcode::Mknod, words(&[mode, 0x103, 0, 0]), &[name])
    }

    pub fn create(name: &str, mode: u32) -> Self {
        with_names(Opcode::Create, words(&[(libc::O_RDWR | libc::O_TRUNC).cast_unsigned(), mode, 0, 0]), &[name])
    }

    pub fn symlink(name: &str, target: &str) -> Self {
        with_names(Opcode::Symlink, Vec::new(), &[name, target])
    }

    pub fn link(node: u64, name: &str) -> Self {
        with_names(Opcode::Link, wide(node), &[name])
    }

    pub fn rename(from: &str, directory: u64, to: &str, flags: u32) -> Self {
        with_names(Opcode::Rename2, [wide(directory), words(&[flags, 0])].concat(), &[from, to])
    }

    pub fn open(opcode: Opcode, flags: i32) -> Self {
        Self(opcode, words(&[flags.cast_unsigned(), 0]))
    }

    pub fn read(opcode: Opcode, handle: u64, size: u32) -> Self {
        Self(opcode, [wide(handle), words(&[0, 0, size, 0, 0, 0, 0, 0])].concat())
    }

    pub fn write(handle: u64) -> Self {
        Self(Opcode::Write, [Self::read(Opcode::Write, handle, 4).1, b"evil".into()].concat())
    }

    pub fn allocate(handle: u64) -> Self {
        Self(Opcode::Fallocate, [wide(handle), words(&[0, 0, 4096, 0, 0, 0])].concat())
    }

    fn set(valid: u32, mode: u32) -> Self {
        Self(Opcode::Setattr, words(&[&[valid][..], &[0; 16], &[mode], &[0; 4]].concat()))
    }

    pub fn chmod(mode: u32) -> Self {
        Self::set(1, mode)
    }

    pub fn truncate() -> Self {
        Self::set(1 << 3, 0)
    }

    pub fn set_times() -> Self {
        Self::set(3 << 4, 0)
    }

    pub fn set_xattr(name: &str) -> Self {
        with_names(Opcode::Setxattr, words(&[2, 0]), &[name, "x"])
    }

    /// A write lock on the whole file, which does not wait for another.
    pub fn lock(handle: u64) -> Self {
        let range = [wide(0), wide(i64::MAX.cast_unsigned()), words(&[libc::F_WRLCK.cast_unsigned(), 0, 0, 0])];
        Self(Opcode::Setlk, [wide(handle), wide(1), range.concat()].concat())
    }

    pub fn encode(&self, node: u64) -> Vec<u8> {
        self.encode_for(1, node)
    }

    fn encode_for(&self, thread: u32, node: u64) -> Vec<u8> {
        let length = u32::try_from(40 + self.1.len()).unwrap();
        [words(&[length, self.0 as u32]), wide(7), wide(node), words(&[0, 0, thread, 0]), self.1.clone()].concat()
    }
}

/// Its server is root, which could do the most harm.
pub struct Client {
    socket: UnixStream,
    buffer: Vec<u8>,
}

impl Client {
    pub fn new(path: &Path, access: Access) -> Self {
        let (share, (socket, far)) = (Share::open(path, access).unwrap(), UnixStream::pair().unwrap());
        thread::spawn(move || share.serve_stream(&far, &far));
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut client = Self { socket, buffer: vec![0; MAX_MESSAGE] };
        client.ask(0, Request::init()).unwrap();
        client
    }

    pub fn ask(&mut self, node: u64, request: Request) -> Result<Vec<u8>, Errno> {
        self.send(1, node, request);
        self.receive()
    }

    pub fn send(&mut self, thread: u32, node: u64, request: Request) {
        self.socket.write_all(&request.encode_for(thread, node)).unwrap();
    }

    pub fn receive(&mut self) -> Result<Vec<u8>, Errno> {
        let reply = message::read(&self.socket, &mut self.buffer).unwrap().expect("the server hung up");
        match i32::from_le_bytes(reply[4..8].try_into().unwrap()) {
            0 => Ok(reply[16..].into()),
            error => Err(Errno::from_raw_os_error(-error)),
        }
    }

    /// The node or the handle that the answer starts with.
    pub fn number(&mut self, node: u64, request: Request) -> Result<u64, Errno> {
        self.ask(node, request).map(|reply| u64::from_le_bytes(*reply.first_chunk().unwrap()))
    }

    #[track_caller]
    pub fn lookup(&mut self, parent: u64, name: &str) -> u64 {
        Some(self.number(parent, Request::named(Opcode::Lookup, name)).unwrap()).filter(|node| *node != 0).unwrap()
    }
}
