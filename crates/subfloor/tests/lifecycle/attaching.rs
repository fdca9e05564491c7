//! Clients that attach to a service. The instance is always started by another process.

use std::fs::File;
use std::io::{self, Cursor, Read, Write};

use serde_json::json;
use subfloor::{AttachOptions, Attached, ErrorKind, Instance, Stream};

use crate::fake::Fake;
use crate::host::{eventually, write};

/// It has not started. Only the library can ask for such a service, so this writes it into the instance's document.
fn create(fake: &Fake, options: &str, script: &str, restart: &str, stdin_once: bool) -> Instance {
    fake.does(&format!("create box --no-start {options}"));
    let mut own = fake.own("box");
    own["spec"]["service"] = json!({
        "argv": [script], "is_pid_1": true, "terminal": false, "open_stdin": true, "restart": restart, "stdin_once": stdin_once,
    });
    write(&fake.metadata_path("box").with_file_name("subfloor.json"), own.to_string());
    fake.library().instance("box").unwrap()
}

fn with_input(stdin: impl Read + Send + 'static) -> AttachOptions {
    let mut options = AttachOptions::default();
    options.stdin = Some(Box::new(stdin));
    options
}

fn next_text(attached: &mut Attached) -> String {
    String::from_utf8(attached.next().unwrap().unwrap().bytes).unwrap()
}

#[test]
fn a_client_that_attaches_before_the_start_loses_nothing_though_the_instance_is_deleted() {
    let fake = Fake::new();
    let instance = create(&fake, "--rm", "echo first >&2; echoes; echo last; exit 3", "no", true);
    // More than the log keeps, and than all the buffers on the way.
    let input = testkit::noise(1, 8 << 20);
    let mut attached = instance.attach(with_input(Cursor::new(input.clone()))).unwrap();
    let next_exit = instance.next_exit().unwrap();
    drop(instance.attach(AttachOptions::default()).unwrap());
    fake.does("start box");

    let (stdout, stderr): (Vec<_>, Vec<_>) =
        attached.by_ref().map(Result::unwrap).partition(|it| it.stream == Stream::Stdout);
    assert!(stderr.len() == 1 && stderr[0].bytes == b"first\n");
    assert!(stdout.into_iter().flat_map(|record| record.bytes).eq(input.into_iter().chain(*b"last\n")));
    assert_eq!(fake.reports("ls"), json!([]));
    assert_eq!((attached.wait().unwrap().status, next_exit.wait().unwrap().status), (3, 3));
}

#[test]
fn a_client_whose_input_breaks_off_is_told() {
    let fake = Fake::new();
    let instance = create(&fake, "", "echoes", "no", true);
    let mut attached = instance.attach(with_input(b"a part".chain(File::open("/").unwrap()))).unwrap();
    fake.does("start box");
    assert_eq!(next_text(&mut attached), "a part");
    assert!(format!("{:#}", attached.wait().unwrap_err()).contains("cannot read the command's input: Is a directory"));
}

#[test]
fn several_clients_share_a_service_which_outlives_their_input() {
    let fake = Fake::new();
    let instance = create(&fake, "", "echo early; echoes", "always", false);
    fake.does("start box");
    eventually("it has written", || fake.does("logs box") == "early\n");
    let (reader, mut writer) = io::pipe().unwrap();
    let mut options = with_input(reader);
    options.history = true;
    let mut first = instance.attach(options).unwrap();
    let mut second = instance.attach(with_input(&b"from the second\n"[..])).unwrap();
    assert_eq!(next_text(&mut first), "early\n");
    let mut both_get = |text: &str| assert_eq!([next_text(&mut first), next_text(&mut second)], [text, text]);
    both_get("from the second\n");
    fake.does("snapshot create box snap --memory");
    writer.write_all(b"from the first\n").unwrap();
    both_get("from the first\n");
    // The fake prints its new size.
    instance.resize(50, 132).unwrap();
    both_get("50x132\n");

    second.closer().close();
    assert!(second.next().is_none());
    fake.kill_vmm();
    assert_eq!(first.wait().unwrap().status, 137);
    fake.await_field("restarts", 1);
}

#[test]
fn a_client_that_does_not_read_holds_up_no_stop() {
    let fake = Fake::new();
    let instance = create(&fake, "", "flood 1000000", "no", false);
    let attached = instance.attach(AttachOptions::default()).unwrap();
    fake.does("start box");
    eventually("the client is behind", || fake.does("logs box").len() >= 1 << 20);
    assert_eq!(fake.reports("stop box")["forced"], false);
    assert_eq!(attached.wait().unwrap().status, 143);
}

#[test]
fn a_client_that_waits_is_told_why_nothing_comes() {
    let fake = Fake::new();
    let instance = create(&fake, "", "absent", "no", false);
    let attach = || instance.attach(AttachOptions::default()).unwrap();
    let attached = attach();
    fake.refuses("start box", "there is no such command");
    assert_eq!((attached.wait().unwrap().status, instance.wait().unwrap().status), (127, 127));

    let (mut closed, deleted) = (attach(), attach());
    closed.closer().close();
    assert!(closed.next().is_none());
    fake.does("delete box --force");
    assert_eq!(deleted.wait().unwrap_err().kind(), ErrorKind::NotFound);
    fake.does("create box");
    assert_eq!(instance.attach(AttachOptions::default()).err().unwrap().kind(), ErrorKind::InvalidInput);
}
