//! Commands, and other requests on a supervisor's socket.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::SystemTime;

use protocol::agent::Exec;
use protocol::wire::{Bytes, Wire};
use serde_json::json;
use testkit::Point;
use vm::{Record, Stream};

use crate::fake::{Fake, next_message};
use crate::host::eventually;

/// The command runs for as long as the socket is open.
fn request_exec(fake: &Fake, script: &str) -> BufReader<UnixStream> {
    fake.send(&json!({ "Exec": { "command": Exec { argv: vec![Bytes(script.into())], ..Exec::default() } } }))
}

#[test]
fn input_that_cannot_be_read_fails_its_command() {
    let fake = Fake::new();
    fake.does("create box");
    for line in ["run -i -- echoes", "exec box -i -- echoes"] {
        let output = fake.line(line).stdin(File::open("/").unwrap()).output().unwrap();
        let names_cause = String::from_utf8_lossy(&output.stderr).contains("command's input: Is a directory");
        assert!(output.status.code() == Some(125) && names_cause, "{output:?}");
    }
}

#[test]
fn streams_that_would_block_are_waited_for() {
    let fake = Fake::new();
    let (theirs, mut ours) = UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let [stdin, stdout] = [theirs.try_clone().unwrap(), theirs].map(OwnedFd::from);
    let mut command = fake.line("run -i -- echoes; flood 5000").stdin(stdin).stdout(stdout).spawn().unwrap();
    let mut lines = BufReader::new(ours.try_clone().unwrap()).lines().map(Result::unwrap);
    for text in ["first", "second"] {
        writeln!(ours, "{text}").unwrap();
        assert_eq!(lines.next().unwrap(), text);
    }
    ours.shutdown(Shutdown::Write).unwrap();
    eventually("the socket fills up", || rustix::io::ioctl_fionread(&ours).unwrap() > 100_000);
    assert_eq!(lines.count(), 5000);
    assert!(command.wait().unwrap().success());
}

#[test]
fn the_129th_command_is_refused_and_a_stop_is_still_clean() {
    let fake = Fake::new();
    fake.does("run -d --name box -- wait; echo flushed > /file; exit 3");
    let mut running: Vec<_> = (0..128).map(|_| request_exec(&fake, "sleep")).collect();
    assert!(running.iter_mut().all(|socket| next_message(socket)["Ok"].is_u64()));
    fake.refuses("exec box -- true", "128 commands");
    assert_eq!(fake.reports("stop box")["forced"], false);
    assert!(fake.inspect()["exit_status"] == 3 && fake.console().contains("the guest has powered off"));
    fake.does("start box");
    assert_eq!(fake.sh("box", "cat /file"), "flushed\n");
}

#[test]
fn an_unknown_request_fails_alone() {
    let fake = Fake::new();
    fake.does("create box");
    let earlier = fake.begin("exec box -- await /go; echo unharmed");
    for request in [json!("Teleport"), json!({ "Teleport": { "to": 1 } }), json!({ "Stop": 7 })] {
        let answer = next_message(&mut fake.send(&request));
        assert!(answer["Err"].to_string().contains("cannot do this"), "{answer}");
    }
    fake.sh("box", "echo > /go");
    assert_eq!(earlier.succeeds(), "unharmed\n");
}

#[test]
fn the_log_of_a_command_is_followed_by_its_id() {
    let fake = Fake::new();
    fake.does("create box");
    let start = SystemTime::now();
    let mut owner = request_exec(&fake, "echo out; echo err >&2; await /go; echo late");
    let follow = json!({ "Follow": { "Command": next_message(&mut owner)["Ok"] } });
    let mut follower = fake.send(&follow);
    assert!(next_message(&mut follower)["Ok"].is_u64());
    let mut next = || Result::<Option<Record>, String>::receive(&mut follower).unwrap().unwrap();
    let mut records = vec![next().unwrap(), next().unwrap()];
    let between = SystemTime::now();
    fake.sh("box", "echo > /go");
    records.extend(std::iter::from_fn(next));

    let texts: Vec<_> = records.iter().map(|record| (record.stream, str::from_utf8(&record.bytes).unwrap())).collect();
    assert_eq!(texts, [(Stream::Stdout, "out\n"), (Stream::Stderr, "err\n"), (Stream::Stdout, "late\n")]);
    let time = |index: usize| records[index].time.unwrap();
    assert!([start, time(0), time(1), between, time(2), SystemTime::now()].is_sorted());
    assert!(next_message(&mut fake.send(&follow))["Err"].to_string().contains("not running"));
}

#[test]
fn a_command_that_is_given_up_while_it_waits_never_runs() {
    let fake = Fake::new();
    fake.does("create box");
    let snapshot = fake.begin_until("snapshot create box snap", Point::Freeze);
    drop(request_exec(&fake, "echo > /dev/shm/ran"));
    // A later request has its answer, so the first is most likely in the queue.
    fake.inspect();
    fake.vmm.clear(Point::Freeze);
    snapshot.succeeds();
    assert_eq!(fake.sh("box", "ls /dev/shm"), "");
    assert_eq!(fake.events("exec_start").len(), 1);
}
