//! Starts one command for the host, on pipes or a terminal.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, fchown};
use std::path::Path;
use std::process::{Command, Stdio};

use protocol::agent::{CHUNK, DEFAULT_PATH, Exec, Output, Reply, Role, Size};
use protocol::container::Restrictions;
use protocol::wire::Bytes;
use rustix::mount::MountFlags;
use rustix::process::Pid;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, Winsize};

use super::cgroup::Cgroup;
use super::console::warn;
use super::container::Container;
use super::sys::child;
use super::user::User;
use super::{small_init, tuning};

/// Opening /dev/stdout checks the stream's mode, and a command may become another user first.
const FOR_ALL_USERS: u32 = 0o666;

/// A descriptor that the command writes to, and the message that carries its bytes.
pub type Source = (File, fn(Bytes) -> Output);

/// Our ends of the command's descriptors.
pub struct Ends {
    pub stdin: Option<File>,
    pub outputs: Vec<Source>,
    pub terminal: Option<File>,
}

/// Why a command did not start.
pub struct Refusal(pub Reply);

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self(Reply::Failed(125, error.to_string()))
    }
}

/// With no `container`, the command runs beside the image's init, in the guest's own namespaces.
pub fn spawn(
    request: &Exec,
    hostname: &str,
    container: Option<&Container>,
    cgroup: Option<&Cgroup>,
) -> Result<(Pid, Ends), Refusal> {
    let spawn = || spawn_here(request, hostname, cgroup, container.and_then(Container::restrictions));
    match (container, request.role) {
        (None, _) => spawn(),
        (Some(container), Role::Other) => container.join(spawn)?,
        (Some(container), Role::Main | Role::MainUnderInit) => container.start(spawn),
    }
}

fn spawn_here(
    request: &Exec,
    hostname: &str,
    cgroup: Option<&Cgroup>,
    restrictions: Option<&Restrictions>,
) -> Result<(Pid, Ends), Refusal> {
    let mut argv = request.argv.iter().map(|word| OsStr::from_bytes(&word.0));
    let program = argv.next().unwrap_or_default();
    let mut command = Command::new(program);
    command.args(argv).env_clear().env("HOSTNAME", hostname);
    if let Some(cgroup) = cgroup {
        child::enters_cgroup(&mut command, cgroup.entrance()?);
    }
    let ends = prepare(&mut command, request, restrictions)?;
    match command.spawn() {
        Ok(child) => Ok((Pid::from_child(&child), ends)),
        Err(error) => {
            let status = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
            Err(Refusal(Reply::Failed(status, format!("cannot run {}: {error}", program.display()))))
        }
    }
}

fn prepare(command: &mut Command, request: &Exec, restrictions: Option<&Restrictions>) -> io::Result<Ends> {
    let mut user = User::resolve(&request.user)?;
    let (limits, flags_of_read_only_root) = if let Some(restrictions) = restrictions {
        user.groups.clone_from(&restrictions.groups);
        let flags = restrictions.read_only_root.then_some(MountFlags::NODEV);
        (tuning::limits(&restrictions.resource_limits), flags)
    } else {
        let tuning = tuning::current();
        user.join(&tuning.groups)?;
        (tuning::limits(&tuning.limits), tuning.read_only_root.then_some(MountFlags::empty()))
    };
    command.env("PATH", DEFAULT_PATH).env("HOME", &user.home);
    if request.terminal.is_some() {
        command.env("TERM", "xterm");
    }
    for variable in &request.env {
        if let Some(equals) = variable.0.iter().position(|byte| *byte == b'=') {
            command.env(OsStr::from_bytes(&variable.0[..equals]), OsStr::from_bytes(&variable.0[equals + 1..]));
        }
    }
    let directory = Path::new("/").join(&request.directory);
    make_working_directory(&directory, request.owner.as_ref().unwrap_or(&request.user))
        .map_err(|error| io::Error::other(format!("cannot work in {}: {error}", directory.display())))?;
    command.current_dir(directory);
    // Only the container's view of the root changes, and only now, so that the directory could be made.
    if let Some(flags) = flags_of_read_only_root {
        rustix::mount::mount_remount("/", flags | MountFlags::BIND | MountFlags::RDONLY, "")?;
    }
    let ends = match request.terminal {
        Some(size) => attach_terminal(command, request, size, user.uid)?,
        None => attach_pipes(command, request, user.uid)?,
    };

    // The child takes these steps in this order, between its fork and its exec.
    if request.role != Role::Other {
        child::mounts_proc(command);
        restrictions.map(|restrictions| child::covers_paths(command, restrictions)).transpose()?;
    }
    child::is_limited(command, limits);
    if let Some(restrictions) = restrictions {
        // Before a seccomp filter can forbid that.
        child::starts_session(command, request.terminal.is_some());
        child::becomes_restricted(command, &user, restrictions);
        return Ok(ends);
    }
    child::becomes(command, &user);
    if request.role == Role::MainUnderInit {
        child::forks_under(command, small_init::NAME)?;
    }
    child::starts_session(command, request.terminal.is_some());
    Ok(ends)
}

/// A new one belongs to `owner`, and its new parents to root.
pub fn make_working_directory(directory: &Path, owner: &str) -> io::Result<()> {
    if directory.is_dir() {
        return Ok(());
    }
    fs::create_dir_all(directory)?;
    // This command may be the one that adds the user.
    let Ok(owner) = User::resolve(owner) else { return Ok(()) };
    std::os::unix::fs::chown(directory, Some(owner.uid), Some(owner.gid))
}

fn attach_pipes(command: &mut Command, request: &Exec, uid: u32) -> io::Result<Ends> {
    let pipe = || {
        let (reader, writer) = io::pipe()?;
        let (reader, writer) = (File::from(OwnedFd::from(reader)), File::from(OwnedFd::from(writer)));
        fchown(&reader, Some(uid), None)?;
        // A pipe has no name, so only those who may look into the command's /proc entry can reach it.
        reader.set_permissions(Permissions::from_mode(FOR_ALL_USERS))?;
        io::Result::Ok((reader, writer))
    };
    let (stdout, stderr) = (pipe()?, pipe()?);
    let (its_stdin, stdin) = request.stdin.then(pipe).transpose()?.unzip();
    if let Some(stdin) = &stdin {
        // With room for a few chunks, the command and the agent wake each other far less often.
        _ = rustix::pipe::fcntl_setpipe_size(stdin, 4 * CHUNK);
    }
    command.stdin(its_stdin.map_or_else(Stdio::null, Stdio::from)).stdout(stdout.1).stderr(stderr.1);
    Ok(Ends { stdin, outputs: vec![(stdout.0, Output::Stdout), (stderr.0, Output::Stderr)], terminal: None })
}

fn attach_terminal(command: &mut Command, request: &Exec, size: Size, uid: u32) -> io::Result<Ends> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = File::from(pty::openpt(flags)?);
    pty::unlockpt(&master)?;
    resize(&master, size)?;
    let slave = File::from(pty::ioctl_tiocgptpeer(&master, flags)?);
    fchown(&slave, Some(uid), None)?;
    // Any other command's terminal stays private, since other users may be logged in beside it.
    if request.role != Role::Other {
        slave.set_permissions(Permissions::from_mode(FOR_ALL_USERS))?;
        let path = pty::ptsname(&master, Vec::new())?;
        // An added container's /dev has none.
        let _ = File::create_new("/dev/console");
        warn("make the terminal the console", rustix::mount::mount_bind(path, "/dev/console"));
    }
    command.stdin(slave.try_clone()?).stdout(slave.try_clone()?).stderr(slave);
    let stdin = request.stdin.then(|| master.try_clone()).transpose()?;
    Ok(Ends { stdin, outputs: vec![(master.try_clone()?, Output::Stdout)], terminal: Some(master) })
}

pub fn resize(terminal: &File, size: Size) -> io::Result<()> {
    let size = Winsize { ws_row: size.rows, ws_col: size.columns, ws_xpixel: 0, ws_ypixel: 0 };
    Ok(termios::tcsetwinsize(terminal, size)?)
}
