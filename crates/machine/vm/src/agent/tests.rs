//! What a broken or hostile agent can do to the host: nothing.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use protocol::agent::{Capabilities, Reply, Request};
use protocol::files::{Entry, Header};
use protocol::wire::Wire;

use super::client::bytes;
use super::*;
use crate::GuestClock;

fn header(name: &str) -> Header {
    Header { name: bytes(name), mode: 0o6777, mtime: i64::MAX }
}

fn encode(entries: &[Entry]) -> Vec<u8> {
    let mut encoded = Vec::new();
    Reply::Done.send(&mut encoded).unwrap();
    entries.iter().for_each(|entry| entry.send(&mut encoded).unwrap());
    encoded
}

/// A directory with `inside`, which is given to the copy, and `outside`, which must stay as it is.
struct Scene(tempfile::TempDir);

impl Scene {
    fn new() -> Self {
        let scene = Self(tempfile::tempdir().unwrap());
        fs::create_dir_all(scene.path("outside")).unwrap();
        fs::create_dir_all(scene.path("inside")).unwrap();
        fs::write(scene.path("outside/kept"), "kept").unwrap();
        scene
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    /// Downloads from a guest that sends `answer` and then nothing more, without hanging up.
    fn download(&self, answer: &[u8], destination: &str) -> Result<(), Error> {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(answer).unwrap();
        let agent =
            Agent::new(ours, &GuestClock::default()).unwrap().with_timeout(Some(Duration::from_millis(1))).unwrap();
        let result = agent.download(Path::new("/tree"), &self.path(destination));
        assert_eq!(fs::read_dir(self.path("")).unwrap().count(), 2);
        assert_eq!(fs::read_dir(self.path("outside")).unwrap().count(), 1);
        assert_eq!(fs::read(self.path("outside/kept")).unwrap(), b"kept");
        result
    }
}

#[test]
fn no_name_or_link_leads_out_of_the_destination() {
    let scene = Scene::new();
    let (top, file) = (Entry::Directory(header("../outside")), |name: &str| Entry::File(header(name), 0));
    let link = |target: &str| Entry::Symlink(header("link"), bytes(&scene.path(target)));
    for name in ["..", ".", "", "../../outside/new", scene.path("outside/new").to_str().unwrap()] {
        let result = scene.download(&encode(&[top.clone(), file(name), Entry::End]), "inside");
        assert!(matches!(result, Err(Error::Protocol(_))), "{name}");
    }
    let through_link = [top.clone(), link("outside"), Entry::Directory(header("link")), file("new")];
    assert!(scene.download(&encode(&through_link), "inside").is_err());

    scene.download(&encode(&[top.clone(), link("outside/kept"), file("link"), Entry::End]), "inside").unwrap();
    let written = fs::symlink_metadata(scene.path("inside/tree/link")).unwrap();
    assert_eq!(written.permissions().mode(), 0o100_755);

    let planted = "inside/tree/link";
    for target in ["outside", "outside/kept", "outside/new"] {
        let alone = scene.download(&encode(&[link(target)]), "inside/result");
        assert!(alone.unwrap_err().to_string().contains("in the guest") && !scene.path("inside/result").is_symlink());

        scene.download(&encode(&[top.clone(), link(target), Entry::End]), "inside").unwrap();
        let again = scene.download(&encode(&[file("tree")]), planted);
        assert!(again.unwrap_err().to_string().contains("is a symbolic link") && scene.path(planted).is_symlink());
    }
}

#[test]
fn sizes_depth_and_silence_are_bounded() {
    let scene = Scene::new();
    let refusal = |answer: &[u8]| scene.download(answer, "inside").unwrap_err().to_string();
    assert!(refusal(b"").contains("stopped answering"));
    assert!(refusal(&[0xff; 8]).contains("larger than 2 MiB"));
    assert!(refusal(&encode(&[Entry::File(header("a"), u64::MAX)])).contains("no storage space"));
    assert!(refusal(&encode(&[Entry::File(header("a"), 10)])).contains("stopped answering"));
    assert_eq!(fs::read_dir(scene.path("inside")).unwrap().count(), 0);
    assert!(refusal(&encode(&vec![Entry::Directory(header("d")); 300])).contains("256 directories deep"));
}

#[test]
fn random_entries_and_damage_stay_inside() {
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..300 {
        let scene = Scene::new();
        let targets = [bytes(&scene.path("outside")), bytes(&scene.path("outside/kept")), bytes("../../outside")];
        let entries = (0..12).map(|_| {
            let header = header(random.choice(["a", "a", "a", "b", "b", "kept", "kept", "..", "a/kept"]).unwrap());
            match random.u8(..4) {
                0 => Entry::File(header, 0),
                1 => Entry::Symlink(header, random.choice(&targets).unwrap().clone()),
                2 => Entry::Directory(header),
                _ => Entry::End,
            }
        });
        let mut answer = encode(&[Entry::Directory(header("top"))].into_iter().chain(entries).collect::<Vec<_>>());
        let damaged = random.usize(..answer.len());
        answer[damaged] = random.u8(..);
        let _ = scene.download(&answer, "inside");
    }
}

#[test]
fn noise_on_the_channel_ends_every_request() {
    for seed in 0..20 {
        let (channel, mut guest) = UnixStream::pair().unwrap();
        let refuse: crate::broker::Broker = std::sync::Arc::new(|_| crate::broker::Answer::Off(String::new()));
        let link = Link::new(channel, Capabilities::ALL, &refuse, &GuestClock::default()).unwrap();
        let agent = link.agent().unwrap();
        guest.write_all(&testkit::noise(seed, 4096)).unwrap();
        assert!(matches!(agent.request(&Request::Ping), Err(Error::Lost)));
    }
}
