use std::env;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

/// A program from `PATH` or the `sbin` directories, with no standard input.
pub fn tool(name: &str) -> Command {
    let mut command = Command::new(find(name));
    command.stdin(Stdio::null());
    command
}

pub(crate) fn find(name: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    let found = directories.map(|directory| directory.join(name)).find(|candidate| candidate.is_file());
    found.unwrap_or_else(|| panic!("{name} is not installed: run ./dev test"))
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    String::from_utf8_lossy(&finish(command, true).stdout).into_owned()
}

/// The standard error of a command that must succeed.
#[track_caller]
pub(crate) fn notes(command: &mut Command) -> String {
    String::from_utf8_lossy(&finish(command, true).stderr).into_owned()
}

/// The standard error of a command that must fail, and not by a panic or a signal.
#[track_caller]
pub fn fails(command: &mut Command) -> String {
    let output = finish(command, false);
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.code().is_some() && !stderr.contains("panicked at"), "{command:?} crashed:\n{stderr}");
    stderr
}

#[track_caller]
fn finish(command: &mut Command, succeeds: bool) -> Output {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() == succeeds, "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    output
}
