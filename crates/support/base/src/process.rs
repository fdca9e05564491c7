//! Child processes: tied to us or freed from us, found, and looked at.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions};

/// Keeps the terminal's signals from `command`, and on Linux kills it when the thread that spawns it ends, even by
/// SIGKILL.
pub fn end_with_parent(command: &mut Command) -> &mut Command {
    #[cfg(target_os = "linux")]
    {
        let parent = rustix::process::getpid();
        let tie = move || {
            rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
            if rustix::process::getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
        };
        // SAFETY: the closure only makes system calls.
        unsafe { command.pre_exec(tie) };
    }
    command.process_group(0)
}

/// Leaves `file` open in the child, so that a lock on it lasts as long as the child does.
pub fn inherit(command: &mut Command, file: &File) {
    let fd = file.as_raw_fd();
    // SAFETY: the closure makes one system call, which touches no memory.
    unsafe {
        command.pre_exec(
            move || if libc::fcntl(fd, libc::F_SETFD, 0) < 0 { Err(io::Error::last_os_error()) } else { Ok(()) },
        )
    };
}

/// Gives `command` a session of its own and none of the descriptors that our caller left open, which it may wait on.
pub fn detach(command: &mut Command) {
    let open = fs::read_dir("/dev/fd").into_iter().flatten().flatten();
    let fds: Vec<i32> = open.filter_map(|fd| fd.file_name().to_str()?.parse().ok()).filter(|fd| *fd > 2).collect();
    // SAFETY: the closure only makes system calls, which touch no memory.
    unsafe {
        command.pre_exec(move || {
            for fd in &fds {
                libc::fcntl(*fd, libc::F_SETFD, libc::FD_CLOEXEC);
            }
            Ok(rustix::process::setsid().map(drop)?)
        })
    };
}

/// What `ps` calls this process, on Linux.
pub fn set_name(_name: &std::ffi::CStr) {
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::set_name(_name);
}

/// For a process that will now be idle. The C library would keep what it has freed for good.
pub fn release_free_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[allow(unsafe_code)]
    // SAFETY: it only returns free pages to the kernel.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The absolute path of a program. A bare name is looked for on `PATH`.
pub fn find(program: &Path) -> Option<PathBuf> {
    std::path::absolute(which::which(program).ok()?).ok()
}

fn to_pid(pid: u32) -> Option<Pid> {
    Pid::from_raw(pid.try_into().ok()?)
}

/// Whether the process has `path` open, which tells it from a later one with the same ID. `None` without /proc.
pub fn has_open(pid: u32, path: &Path) -> Option<bool> {
    let fds = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let mut open = fds.filter(|fd| crate::is_same(fs::metadata(fd.path()), fs::metadata(path)));
    cfg!(target_os = "linux").then(|| open.next().is_some())
}

/// How long the process has run so far, or zero without /proc.
pub fn processor_time(pid: u32) -> Duration {
    /// Linux reports times in ticks of this length, whatever its own clock.
    const TICK: Duration = Duration::from_millis(10);
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let user_and_system = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2);
    user_and_system.filter_map(|ticks| ticks.parse::<u32>().ok()).map(|ticks| TICK * ticks).sum()
}

/// A process's children and theirs, as they are now, whatever their groups. There are none without /proc.
pub fn descendants(pid: u32) -> Vec<u32> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let lists: String = threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
    let children = lists.split_whitespace().filter_map(|child| child.parse().ok());
    children.flat_map(|child| descendants(child).into_iter().chain([child])).collect()
}

/// Waits until our child has ended, and leaves it to be collected, so that its ID is not yet given to another.
pub fn await_exit(pid: u32) {
    let Some(pid) = to_pid(pid) else { return };
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    let _ = rustix::io::retry_on_intr(|| rustix::process::waitid(WaitId::Pid(pid), options));
}

pub fn exists(pid: u32) -> bool {
    to_pid(pid).is_some_and(|pid| rustix::process::test_kill_process(pid).is_ok())
}

pub fn kill(pid: u32) {
    if let Some(pid) = to_pid(pid) {
        let _ = rustix::process::kill_process(pid, Signal::KILL);
    }
}
