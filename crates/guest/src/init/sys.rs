//! The system calls that `std` lacks, and all of the guest's `unsafe`.
//!
//! The numbers and layouts are those that x86-64 and arm64 share.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_ulong, c_void};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

pub const SIGHUP: c_int = 1;
pub const SIGINT: c_int = 2;
pub const SIGQUIT: c_int = 3;
pub const SIGKILL: c_int = 9;
pub const SIGUSR1: c_int = 10;
pub const SIGUSR2: c_int = 12;
pub const SIGTERM: c_int = 15;
pub const SIGCHLD: c_int = 17;

pub const O_NOCTTY: c_int = 0o400;

pub const MS_RDONLY: c_ulong = 1;
pub const MS_NOSUID: c_ulong = 2;
pub const MS_NODEV: c_ulong = 4;
pub const MS_NOEXEC: c_ulong = 8;
pub const MS_REMOUNT: c_ulong = 32;
pub const MS_MOVE: c_ulong = 8192;

type SignalSet = [u64; 16];

#[repr(C)]
struct PollFd {
    fd: c_int,
    events: i16,
    returned: i16,
}

mod c {
    use super::{PollFd, SignalSet, c_char, c_int, c_ulong, c_void};

    unsafe extern "C" {
        pub safe fn kill(pid: c_int, signal: c_int) -> c_int;
        pub safe fn reboot(command: u32) -> c_int;
        pub safe fn setgid(gid: u32) -> c_int;
        pub safe fn setsid() -> c_int;
        pub safe fn setuid(uid: u32) -> c_int;
        pub safe fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int;
        pub safe fn sync();
        pub safe fn setrlimit(resource: c_int, limits: &[u64; 2]) -> c_int;
        pub safe fn sigprocmask(how: c_int, set: &SignalSet, old: Option<&mut SignalSet>) -> c_int;
        pub safe fn sigwait(set: &SignalSet, signal: &mut c_int) -> c_int;
        pub safe fn waitpid(pid: c_int, status: Option<&mut c_int>, options: c_int) -> c_int;
        pub fn connect(fd: c_int, address: *const c_void, size: u32) -> c_int;
        pub fn fork() -> c_int;
        pub fn init_module(image: *const c_void, size: c_ulong, parameters: *const c_char) -> c_int;
        pub fn ioctl(fd: c_int, request: c_ulong, ...) -> c_int;
        pub fn mount(
            source: *const c_char,
            target: *const c_char,
            kind: *const c_char,
            flags: c_ulong,
            data: *const c_void,
        ) -> c_int;
        pub fn poll(fds: *mut PollFd, count: c_ulong, timeout: c_int) -> c_int;
        pub fn setgroups(count: usize, groups: *const u32) -> c_int;
        pub fn sethostname(name: *const c_char, size: usize) -> c_int;
        pub fn setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, size: u32) -> c_int;
        pub fn umount2(target: *const c_char, flags: c_int) -> c_int;
    }
}

pub use c::sync;

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub fn mount(source: &str, target: &str, kind: &str, flags: c_ulong, options: &str) -> io::Result<()> {
    let [source, target, kind, options] = [source, target, kind, options].map(CString::new);
    let (source, target, kind, options) = (source?, target?, kind?, options?);
    // SAFETY: each pointer is to a string that outlives the call.
    check(unsafe { c::mount(source.as_ptr(), target.as_ptr(), kind.as_ptr(), flags, options.as_ptr().cast()) })
        .map(drop)
}

/// Unmounts as soon as nothing uses the mount.
pub fn detach(target: &str) -> io::Result<()> {
    const MNT_DETACH: c_int = 2;
    let target = CString::new(target)?;
    // SAFETY: the string outlives the call.
    check(unsafe { c::umount2(target.as_ptr(), MNT_DETACH) }).map(drop)
}

pub fn load_module(image: &[u8]) -> io::Result<()> {
    // SAFETY: the pointer and the size are those of one slice.
    check(unsafe { c::init_module(image.as_ptr().cast(), image.len() as c_ulong, c"".as_ptr()) }).map(drop)
}

pub fn set_hostname(name: &str) -> io::Result<()> {
    // SAFETY: the pointer and the size are those of one string.
    check(unsafe { c::sethostname(name.as_ptr().cast(), name.len()) }).map(drop)
}

/// The child's ID in the parent, and `None` in the child. Call it only before the first thread starts.
pub fn fork() -> io::Result<Option<c_int>> {
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    check(unsafe { c::fork() }).map(|pid| (pid != 0).then_some(pid))
}

/// Collects a child that has ended, if there is one. Fails when there are no children at all.
pub fn reap() -> io::Result<Option<c_int>> {
    const WNOHANG: c_int = 1;
    check(c::waitpid(-1, None, WNOHANG)).map(|pid| (pid != 0).then_some(pid))
}

pub fn kill(pid: c_int, signal: c_int) -> io::Result<()> {
    check(c::kill(pid, signal)).map(drop)
}

pub fn power_off() {
    c::reboot(0x4321_fedc);
}

pub fn restart() {
    c::reboot(0x0123_4567);
}

/// Signals that are held back until they are asked for.
pub struct Signals(SignalSet);

impl Signals {
    pub fn block(signals: &[c_int]) -> Self {
        const SIG_BLOCK: c_int = 0;
        let mut set = SignalSet::default();
        signals.iter().for_each(|signal| set[0] |= 1 << (signal - 1));
        c::sigprocmask(SIG_BLOCK, &set, None);
        Self(set)
    }

    pub fn wait(&self) -> c_int {
        let mut signal = 0;
        c::sigwait(&self.0, &mut signal);
        signal
    }
}

/// Which of `fds` can be read, or have ended. Unless `wait` is set, the answer may be none of them.
pub fn readable(fds: &[BorrowedFd<'_>], wait: bool) -> io::Result<Vec<bool>> {
    const POLLIN: i16 = 1;
    let mut fds: Vec<_> = fds.iter().map(|fd| PollFd { fd: fd.as_raw_fd(), events: POLLIN, returned: 0 }).collect();
    loop {
        // SAFETY: the pointer and the count are those of one vector.
        match check(unsafe { c::poll(fds.as_mut_ptr(), fds.len() as c_ulong, -c_int::from(wait)) }) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(|_| fds.iter().map(|fd| fd.returned != 0).collect()),
        }
    }
}

/// Requests whose argument, if they have one, is at most 128 bytes of plain data.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Control {
    AddEntropy = 0x4008_5203,
    AddRoute = 0x890b,
    Freeze = 0xc004_5877,
    PtyNumber = 0x8004_5430,
    PtyUnlock = 0x4004_5431,
    SetAddress = 0x8916,
    SetFlags = 0x8914,
    SetNetmask = 0x891c,
    SetWindowSize = 0x5414,
    Thaw = 0xc004_5878,
}

/// An ioctl whose argument is zero but for `fields`, each at its offset. Returns the argument's first word after it.
pub fn control(fd: impl AsFd, request: Control, fields: &[(usize, &[u8])]) -> io::Result<u32> {
    let mut argument = [0; 128];
    for (offset, bytes) in fields {
        argument[*offset..][..bytes.len()].copy_from_slice(bytes);
    }
    // SAFETY: no request of `Control` writes more than the buffer holds.
    check(unsafe { c::ioctl(fd.as_fd().as_raw_fd(), request as c_ulong, argument.as_mut_ptr()) })?;
    Ok(u32::from_ne_bytes([argument[0], argument[1], argument[2], argument[3]]))
}

pub fn bind_to_device(socket: impl AsFd, name: &str) -> io::Result<()> {
    const SOL_SOCKET: c_int = 1;
    const SO_BINDTODEVICE: c_int = 25;
    let (fd, size) = (socket.as_fd().as_raw_fd(), crate::wire::length(name.len()));
    // SAFETY: the pointer and the size are those of one string.
    check(unsafe { c::setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, name.as_ptr().cast(), size) }).map(drop)
}

pub fn connect_to_host(port: u32) -> io::Result<File> {
    const AF_VSOCK: u16 = 40;
    const STREAM_CLOEXEC: c_int = 1 | 0o2_000_000;
    const HOST: u32 = 2;
    let fd = check(c::socket(AF_VSOCK.into(), STREAM_CLOEXEC, 0))?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    let socket = unsafe { File::from_raw_fd(fd) };
    let address = [AF_VSOCK.into(), port, HOST, 0];
    // SAFETY: the address is the 16 bytes of a little-endian `sockaddr_vm`.
    check(unsafe { c::connect(fd, address.as_ptr().cast(), 16) })?;
    Ok(socket)
}

/// Lets programs open as many files as they may in a container.
pub fn raise_file_limit() -> io::Result<()> {
    const RLIMIT_NOFILE: c_int = 7;
    check(c::setrlimit(RLIMIT_NOFILE, &[1 << 20; 2])).map(drop)
}

/// Makes `command` start a session as the given user, with its stdin as its terminal if `terminal` is set.
pub fn start_session(command: &mut Command, uid: u32, gid: u32, groups: Vec<u32>, terminal: bool) {
    const TIOCSCTTY: c_ulong = 0x540e;
    let enter = move || {
        check(c::setsid())?;
        if terminal {
            // SAFETY: the argument is a number, not a pointer.
            check(unsafe { c::ioctl(0, TIOCSCTTY, 0) })?;
        }
        // The agent is spared when memory runs out; its commands must not be.
        let _ = std::fs::write("/proc/self/oom_score_adj", "0");
        // SAFETY: the pointer and the count are those of one vector.
        check(unsafe { c::setgroups(groups.len(), groups.as_ptr()) })?;
        check(c::setgid(gid))?;
        check(c::setuid(uid)).map(drop)
    };
    // SAFETY: the closure only makes system calls; the path is short enough for `std` to copy it on the stack.
    unsafe { command.pre_exec(enter) };
}
