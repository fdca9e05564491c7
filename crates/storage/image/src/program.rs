//! Asking Docker, Podman or Buildah something.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use base::{Result, bail};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::Images;

const SHOWN_CHARACTERS: usize = 400;
const MAX_LINE: u64 = 16 << 10;
/// How long a program that is stopped has to end what it started.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// Gets each line, and whether it is from standard error. Very long ones come in pieces.
pub type OnLine = dyn Fn(&str, bool) + Send + Sync;

/// Runs `command` until it ends or the work is stopped.
pub(crate) fn follow(images: &Images, command: &mut Command, on_line: &OnLine) -> Result<ExitStatus> {
    let mut child = base::process::end_with_parent(command).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let (stdout, stderr, group) = (child.stdout.take(), child.stderr.take(), Pid::from_child(&child));
    let relay = |output: &mut dyn Read, is_stderr| {
        let (mut output, mut line) = (BufReader::new(output), Vec::new());
        while let Ok(1..) = output.by_ref().take(MAX_LINE).read_until(b'\n', &mut line) {
            on_line(&String::from_utf8_lossy(&std::mem::take(&mut line)), is_stderr);
        }
    };
    let (exited, mut has_exited) = tokio::sync::oneshot::channel::<()>();
    let pid = child.id();
    thread::scope(|scope| {
        scope.spawn(|| stdout.map(|mut output| relay(&mut output, false)));
        scope.spawn(|| stderr.map(|mut output| relay(&mut output, true)));
        scope.spawn(move || {
            base::process::await_exit(pid);
            drop(exited);
        });
        if images.wait(&mut has_exited).is_err() {
            // A container is outside the group, and Podman leaves it running.
            let started = base::process::descendants(pid);
            let _ = kill_process_group(group, Signal::TERM);
            let _ = images.runtime().block_on(async { tokio::time::timeout(STOP_TIMEOUT, has_exited).await });
            started.into_iter().for_each(base::process::kill);
        }
        // What it left behind would hold its output open.
        let _ = kill_process_group(group, Signal::KILL);
    });
    let status = child.wait()?;
    images.check_not_stopped()?;
    Ok(status)
}

/// What `command` prints, unless that goes elsewhere. An error is its own complaint.
pub(crate) fn output_of(command: &mut Command) -> Result<String> {
    let output = match command.stdin(Stdio::null()).output() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => bail!("it is not installed"),
        output => output?,
    };
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned());
    }
    let stderr = String::from_utf8_lossy(&output.stderr);
    // Warnings often come first.
    let is_complaint = |line: &&str| !line.trim().is_empty() && !line.contains("level=warning");
    match stderr.lines().find(is_complaint) {
        Some(line) => bail!("{}", base::printable(&line.chars().take(SHOWN_CHARACTERS).collect::<String>())),
        None => bail!("it fails ({})", output.status),
    }
}
