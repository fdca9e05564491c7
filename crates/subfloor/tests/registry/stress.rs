use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use testkit::noise;

use super::*;

on_both_storages!(four_clients_and_two_servers_lose_nothing_to_a_looping_collector, a_server_is_killed_in_an_upload);

const REPOSITORIES: [&str; 2] = ["a", "team/b"];
/// Few enough that a client often wants a blob which has just become garbage.
const LAYERS: u8 = 24;

#[derive(Debug, Default)]
struct Tally {
    pushes: AtomicU64,
    collections: AtomicU64,
    deleted_blobs: AtomicU64,
}

impl Tally {
    fn is_enough(&self) -> bool {
        self.pushes.load(Relaxed) >= 32 && self.collections.load(Relaxed) >= 6 && self.deleted_blobs.load(Relaxed) >= 30
    }
}

/// Pushes as real clients do. A refusal is fair, since the grace period may be shorter than the push.
fn try_push(servers: &[Server; 2], dice: &[u8], tag: &str) -> Option<(&'static str, Digest)> {
    let roll = |which: usize| usize::from(dice[which] % 2);
    let (repository, other) = (REPOSITORIES[roll(0)], REPOSITORIES[1 - roll(0)]);
    let blobs: [&[u8]; 3] = [tag.as_bytes(), &[dice[1] % LAYERS], &[dice[2] % LAYERS]];
    for (number, blob) in blobs.iter().enumerate() {
        let server = &servers[roll(3 + number)];
        if !(server.confirm(repository, blob) || number == 1 && server.mount(repository, other, blob)) {
            let response = server.try_upload(repository, blob);
            if response.status != 201 {
                assert_refused(&response, 404, "BLOB_UPLOAD_UNKNOWN");
                return None;
            }
        }
    }
    let image = manifest(fields(&blobs));
    let steps = if roll(6) == 0 { vec![(tag, image)] } else { vec![("", image.clone()), (tag, index(&[&image]))] };
    for (tag, document) in &steps {
        let response = servers[roll(7)].try_put(repository, tag, document);
        if response.status != 201 {
            assert_refused(&response, 400, "MANIFEST_BLOB_UNKNOWN");
            return None;
        }
    }
    Some((repository, steps.last()?.1.digest().clone()))
}

fn four_clients_and_two_servers_lose_nothing_to_a_looping_collector(storage: Storage) {
    let (servers, tally) = ([(); 2].map(|()| storage.serve(&[])), Tally::default());
    let deadline = Instant::now() + Duration::from_secs(400);
    let client = |client: u64| {
        let mut held = VecDeque::new();
        for round in (0..).take_while(|_| !tally.is_enough() && Instant::now() < deadline) {
            let (dice, tag) = (noise(client << 32 | round, 10), format!("{client}-{round}"));
            let server = &servers[usize::from(dice[8] % 2)];
            if let Some((repository, digest)) = try_push(&servers, &dice, &tag) {
                tally.pushes.fetch_add(1, Relaxed);
                held.push_back((repository, tag, digest));
            }
            if held.len() > 2 {
                let (repository, tag, digest) = held.pop_front().unwrap();
                assert_eq!(server.assert_whole(repository, &tag), digest);
                server.delete(repository, if dice[9] < 128 { tag } else { digest.to_string() });
            }
        }
        held
    };
    let held: Vec<_> = thread::scope(|scope| {
        let clients = [1, 2, 3, 4].map(|number| scope.spawn(move || client(number)));
        while !clients.iter().any(|client| client.is_finished()) {
            let grace = ["2s", "1s", "0"][usize::try_from(tally.collections.fetch_add(1, Relaxed) % 3).unwrap()];
            let report = storage.gc(&["--grace", grace, "--delete-untagged"]);
            tally.deleted_blobs.fetch_add(report["deleted_blobs"].as_u64().unwrap(), Relaxed);
        }
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    assert!(tally.is_enough(), "{tally:?}");
    storage.gc_now(&["--delete-untagged"]);
    for (repository, tag, digest) in held {
        assert_eq!(servers[0].assert_whole(repository, tag), digest);
    }
}

fn a_server_is_killed_in_an_upload(storage: Storage) {
    let ([doomed, survivor], bytes) = ([(); 2].map(|()| storage.serve(&[])), noise(1, 3_000_000));
    doomed.push("a", "before", &[b"{}"]);
    let location = doomed.start_upload("a");
    assert_eq!(doomed.send(Request::new("PATCH", &location).body(&bytes[..1_000_000])).status, 202);
    let received = doomed.metric("received_bytes");
    let _cut = doomed.begin("PATCH", &location, 2_000_000, &bytes[1_000_000..2_000_000]);
    wait_until("the second chunk is half there", || doomed.metric("received_bytes") == received + 1_000_000);
    drop(doomed);

    storage.gc(&["--grace", "1h"]);
    assert!(!survivor.confirm("a", &bytes));
    assert_eq!(survivor.get(&location).headers.get("range"), Some("0-999999"));
    let rest = Request::new("PUT", &format!("{location}?digest={}", Digest::of(&bytes))).body(&bytes[1_000_000..]);
    assert_eq!(survivor.send(rest).status, 201);
    survivor.put("a", "after", manifest(fields(&[b"{}", &bytes])));
    assert_eq!(storage.gc_now(&["--delete-untagged"])["freed_bytes"], 0);
    survivor.assert_whole("a", "before");
    survivor.assert_whole("a", "after");
}
