//! Runs one command for the host, on pipes or a terminal.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::fchown;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, Signal};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, Winsize};

use super::sys;
use super::user::User;
use super::wait::wait_for;
use crate::mux::{Stream, lock};
use crate::protocol::{CHUNK, DEFAULT_PATH, Exec, Input, Output, Reply, Size};
use crate::wire::{Bytes, Wire};

/// Enough reads to empty a pipe or a terminal, and few enough that a daemon which writes on cannot keep us.
const LAST_READS: usize = 64;
/// How long a command that is hung up may still write, so that SIGPIPE does not cut its cleanup short.
const HANGUP_GRACE: Duration = Duration::from_secs(5);
/// Ctrl-D.
const END_OF_FILE: u8 = 4;

/// A descriptor that the command writes to, and the message that carries its bytes.
type Source = (File, fn(Bytes) -> Output);

/// Our ends of the command's descriptors.
struct Ends {
    stdin: Option<File>,
    outputs: Vec<Source>,
    terminal: Option<File>,
}

struct Session<'a> {
    stream: &'a Stream,
    /// Keeps the messages of several threads apart.
    sending: Mutex<()>,
    pid: Pid,
    ended: Arc<AtomicBool>,
}

pub fn run(stream: &Stream, request: &Exec, hostname: &str) -> io::Result<()> {
    let (finished, finishing) = io::pipe()?;
    let (finishing, (outcomes, outcome)) = (Arc::new(finishing), mpsc::channel::<io::Result<ExitStatus>>());
    let finish = move |status| drop((outcomes.send(status), (&*finishing).write(&[0])));
    let (mut child, ends) = match spawn(request, hostname) {
        Ok(spawned) => spawned,
        Err(refusal) => return refusal.send(stream),
    };
    let session = &Session { stream, sending: Mutex::default(), pid: Pid::from_child(&child), ended: Arc::default() };
    let _ = Reply::Done.send(stream);

    let (to_stdin, queued) = mpsc::channel();
    let (taken, acknowledgements) = mpsc::channel();
    // Not scoped: it may be stuck on a pipe that a daemon has inherited and never reads.
    let is_terminal = ends.terminal.is_some();
    if let Some(stdin) = ends.stdin {
        let taken = taken.clone();
        thread::spawn(move || feed(stdin, &queued, &taken, is_terminal));
    }
    // Nor this: a command may ignore the hangup, and must not keep its stream when the host has gone.
    let (ended, waiter_finish) = (session.ended.clone(), finish.clone());
    thread::spawn(move || {
        let status = child.wait();
        ended.store(true, Ordering::SeqCst);
        waiter_finish(status);
    });
    thread::scope(|scope| {
        let notices = taken.clone();
        scope.spawn(move || {
            session.take_input(&to_stdin, &notices, ends.terminal);
            finish(Err(io::ErrorKind::BrokenPipe.into()));
        });
        scope.spawn(move || acknowledgements.iter().map_while(|notice| session.send(&notice?).ok()).count());
        let forwarded = session.forward_output(ends.outputs, &finished);
        let exit = || {
            let status = outcome.recv().map_err(|_| io::ErrorKind::Other)??;
            let status = status.code().or(status.signal().map(|signal| 128 + signal));
            session.send(&Output::Exit(status.and_then(|status| status.try_into().ok()).unwrap_or(u8::MAX)))
        };
        let result = forwarded.and_then(|()| exit());
        stream.close();
        let _ = taken.send(None);
        result
    })
}

/// Writes the host's input to the command. Input that it no longer reads is dropped.
fn feed(mut stdin: File, queued: &mpsc::Receiver<Option<Bytes>>, taken: &mpsc::Sender<Option<Output>>, terminal: bool) {
    let mut at_line_start = true;
    while let Ok(Some(data)) = queued.recv() {
        if stdin.write_all(&data.0).is_err() {
            return;
        }
        at_line_start = data.0.ends_with(b"\n");
        let _ = taken.send(Some(Output::StdinTaken));
    }
    if terminal {
        // Within a line, the first one only hands that line over.
        let _ = stdin.write_all(&[END_OF_FILE; 2][usize::from(at_line_start)..]);
    }
}

impl Session<'_> {
    fn send(&self, message: &Output) -> io::Result<()> {
        let _turn = lock(&self.sending);
        message.send(self.stream)
    }

    fn signal(&self, signal: Signal) {
        if !self.ended.load(Ordering::SeqCst) {
            // What a terminal would send goes to the whole group, as it would there.
            let _ = match signal {
                Signal::HUP | Signal::INT | Signal::QUIT => rustix::process::kill_process_group(self.pid, signal),
                _ => rustix::process::kill_process(self.pid, signal),
            };
        }
    }

    /// Never waits for the command or for the host's reader, so that signals always get through.
    fn take_input(
        &self,
        to_stdin: &mpsc::Sender<Option<Bytes>>,
        notices: &mpsc::Sender<Option<Output>>,
        terminal: Option<File>,
    ) {
        while let Ok(input) = Input::receive(self.stream) {
            match input {
                Input::Stdin(data) => drop(to_stdin.send(Some(data))),
                Input::StdinEnd => drop(to_stdin.send(None)),
                Input::Resize(size) => drop(terminal.as_ref().map(|terminal| resize(terminal, &size))),
                Input::Signal(signal) => {
                    if let Some(signal) = sys::signal(signal) {
                        self.signal(signal);
                    }
                    let _ = notices.send(Some(Output::SignalSent));
                }
            }
        }
        self.signal(Signal::HUP);
        wait_for(HANGUP_GRACE, || self.ended.load(Ordering::SeqCst).then_some(()));
    }

    /// Sends the command's output until `ended` can be read, and then what is left of it.
    fn forward_output(&self, mut outputs: Vec<Source>, ended: impl AsFd) -> io::Result<()> {
        let mut buffer = vec![0; CHUNK];
        let mut last_reads = 0;
        while last_reads < LAST_READS && !outputs.is_empty() {
            let fds: Vec<_> = outputs.iter().map(|(file, _)| file.as_fd()).chain([ended.as_fd()]).collect();
            let mut ready = readable(&fds, None)?;
            if ready.pop() == Some(true) {
                // Asked again, since the last bytes may have come between the two looks.
                ready = readable(&fds[..outputs.len()], Some(&Timespec::default()))?;
                last_reads = if ready.contains(&true) { last_reads + 1 } else { LAST_READS };
            }
            for index in (0..outputs.len()).rev().filter(|index| ready[*index]) {
                let (file, message) = &mut outputs[index];
                match file.read(&mut buffer) {
                    // A terminal ends with an error.
                    Ok(0) | Err(_) => drop(outputs.remove(index)),
                    // When the host has gone, the output is dropped.
                    Ok(size) => drop(self.send(&message(Bytes(buffer[..size].to_vec())))),
                }
            }
        }
        Ok(())
    }
}

/// Which of `fds` can be read, or have ended.
fn readable(fds: &[BorrowedFd<'_>], timeout: Option<&Timespec>) -> io::Result<Vec<bool>> {
    let mut fds: Vec<_> = fds.iter().map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut fds, timeout))?;
    Ok(fds.iter().map(|fd| !fd.revents().is_empty()).collect())
}

fn spawn(request: &Exec, hostname: &str) -> Result<(Child, Ends), Reply> {
    let mut argv = request.argv.iter().map(|word| OsStr::from_bytes(&word.0));
    let program = argv.next().unwrap_or_default();
    let mut command = Command::new(program);
    command.args(argv).env_clear().env("HOSTNAME", hostname);
    let ends = prepare(&mut command, request).map_err(|error| Reply::Failed(125, error.to_string()))?;
    match command.spawn() {
        Ok(child) => Ok((child, ends)),
        Err(error) => {
            let status = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
            Err(Reply::Failed(status, format!("cannot run {}: {error}", program.display())))
        }
    }
}

fn prepare(command: &mut Command, request: &Exec) -> io::Result<Ends> {
    let user = User::resolve(&request.user)?;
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
    fs::create_dir_all(&directory)
        .map_err(|error| io::Error::other(format!("cannot work in {}: {error}", directory.display())))?;
    command.current_dir(directory);
    let ends = match &request.terminal {
        Some(size) => attach_terminal(command, size, user.uid, request.stdin)?,
        None => attach_pipes(command, user.uid, request.stdin)?,
    };
    sys::start_session(command, &user, request.terminal.is_some());
    Ok(ends)
}

fn attach_pipes(command: &mut Command, uid: u32, with_stdin: bool) -> io::Result<Ends> {
    // They are the user's, or opening /dev/stdout would be denied.
    let pipe = || {
        let (reader, writer) = io::pipe()?;
        fchown(&reader, Some(uid), None)?;
        io::Result::Ok((File::from(OwnedFd::from(reader)), File::from(OwnedFd::from(writer))))
    };
    let (stdout, stderr) = (pipe()?, pipe()?);
    let (its_stdin, stdin) = with_stdin.then(pipe).transpose()?.unzip();
    command.stdin(its_stdin.map_or_else(Stdio::null, Stdio::from)).stdout(stdout.1).stderr(stderr.1);
    Ok(Ends { stdin, outputs: vec![(stdout.0, Output::Stdout), (stderr.0, Output::Stderr)], terminal: None })
}

fn attach_terminal(command: &mut Command, size: &Size, uid: u32, with_stdin: bool) -> io::Result<Ends> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = File::from(pty::openpt(flags)?);
    pty::unlockpt(&master)?;
    resize(&master, size)?;
    let slave = pty::ioctl_tiocgptpeer(&master, flags)?;
    fchown(&slave, Some(uid), None)?;
    command.stdin(slave.try_clone()?).stdout(slave.try_clone()?).stderr(slave);
    let stdin = with_stdin.then(|| master.try_clone()).transpose()?;
    Ok(Ends { stdin, outputs: vec![(master.try_clone()?, Output::Stdout)], terminal: Some(master) })
}

fn resize(terminal: &File, size: &Size) -> io::Result<()> {
    Ok(termios::tcsetwinsize(
        terminal,
        Winsize { ws_row: size.rows, ws_col: size.columns, ws_xpixel: 0, ws_ypixel: 0 },
    )?)
}
