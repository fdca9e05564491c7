//! Guests through the public API.

use std::thread;
use std::time::Duration;

use subfloor::{Command, CreateOptions, ErrorKind, Network, RunOptions, Source, Status, Stopped, Subfloor, VmOptions};

use crate::host::{BINARY, Host, traces};

#[allow(dead_code, reason = "its `main` is for the example")]
#[path = "../../examples/sandbox.rs"]
mod example;

fn open(host: &Host) -> Subfloor {
    Subfloor::builder().store(host.store()).program(BINARY).open().unwrap()
}

fn small_machine() -> VmOptions {
    let mut options = VmOptions::default();
    options.network = Some(Network::None);
    options.memory_bytes = Some(256 << 20);
    options
}

#[test]
fn the_example_runs_on_debian() {
    let host = Host::new();
    let subfloor = open(&host);
    example::tour(&subfloor, &format!("oci:{}:debian", testkit::corpus().display())).unwrap();
    assert!(subfloor.instances().unwrap().is_empty() && subfloor.snapshots().unwrap().is_empty());
}

#[test]
fn four_guests_outlive_the_threads_that_started_them() {
    let host = Host::new();
    let (subfloor, image) = (open(&host), host.image());
    let mut options = CreateOptions::default();
    options.vm = small_machine();
    let create = |name| subfloor.create(name, Source::Image(&image), &options).unwrap();
    let instances = thread::scope(|scope| {
        ["a", "b", "c", "d"].map(|name| scope.spawn(move || create(name))).map(|thread| thread.join().unwrap())
    });
    for instance in &instances {
        let output = instance.exec(Command::new(["hostname"])).unwrap();
        assert_eq!(output.stdout, format!("{}\n", instance.name()).as_bytes());
    }

    let kind_of = |command| instances[0].exec(command).unwrap_err().kind();
    assert_eq!(kind_of(Command::new(["absent"])), ErrorKind::CommandNotFound);
    assert_eq!(kind_of(Command::new(["/etc"])), ErrorKind::CommandNotExecutable);
    assert_eq!(kind_of(Command::new(["sleep", "600"]).timeout(Duration::from_millis(100))), ErrorKind::Timeout);
    assert_eq!(instances[0].reset().unwrap_err().kind(), ErrorKind::Busy);
    assert_eq!(subfloor.create("a", Source::Image(&image), &options).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(subfloor.instance("e").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(instances[0].stop(Duration::from_secs(120)).unwrap(), Stopped::Cleanly);
    assert_eq!(instances[0].info().unwrap().status, Status::Stopped);
    assert_eq!(kind_of(Command::new(["true"])), ErrorKind::NotRunning);
}

#[test]
fn a_run_gives_its_output_and_leaves_nothing() {
    let host = Host::new();
    let mut options = RunOptions::default();
    options.vm = small_machine();
    let command = Command::new(["sh", "-c", "cat; echo $NAME >&2; exit 3"]).env("NAME", "value").stdin(&b"input"[..]);
    let output = open(&host).run(&host.image(), &options, command).unwrap();
    assert_eq!((output.status, &output.stdout[..], &output.stderr[..]), (3, &b"input"[..], &b"value\n"[..]));
    assert!(traces(&host.store()).is_empty());

    let without_binary = Subfloor::builder().store(host.store()).program(host.path("absent")).open().unwrap();
    let error = without_binary.run(&host.image(), &options, Command::new(["true"])).unwrap_err();
    assert!(error.kind() == ErrorKind::NotFound && format!("{error:#}").contains("Builder::program"), "{error:#}");
}
