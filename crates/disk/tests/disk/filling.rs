use std::fs;
use std::time::Duration;

use oci::Digest;
use subfloor_disk::{Disk, Error, Index, Pace};

use crate::world::{CHUNK, MIB, Mood, World, file_of, noise, refusal};

async fn fill(disk: &Disk, pace: Pace) -> Result<Vec<u8>, Error> {
    Ok(fs::read(&disk.fill(pace, &|_| ()).await?[0].1).unwrap())
}

#[tokio::test]
async fn a_fill_fetches_only_what_is_not_held_and_then_needs_no_network() {
    let world = World::new(12 * MIB);
    let disk = world.open();
    world.check(&disk, MIB..3 * MIB).await;
    let other = World::chunked(world.plain[6 * MIB..].to_vec(), &[]);
    disk.borrow_from(&other.index, file_of(&other.server.bytes.lock().unwrap()));
    assert_eq!(Digest::of(&fill(&disk, Pace::Background).await.unwrap()), world.name);
    assert_eq!(world.server.sent(), world.index.chunks_end() - other.index.chunks_end());
    world.server.set(Mood::Down);
    world.cache().prune(std::slice::from_ref(&world.name), false).unwrap();
    world.check_all(&world.open()).await;
    world.cache().prune(&[], false).unwrap();
    assert_eq!(world.cache_size(), 0);
}

#[tokio::test]
async fn a_fill_resumes_after_the_last_sound_chunk() {
    let world = World { read_timeout: Duration::from_secs(2), ..World::new(12 * MIB) };
    world.server.flip(5 * MIB);
    let error = fill(&world.open(), Pace::Foreground).await.unwrap_err();
    assert!(error.to_string().contains("does not match its hash"), "{error}");
    world.server.flip(5 * MIB);
    let path = world.directory.path().join("copies").join(world.name.hex());
    let mut copy = fs::read(&path).unwrap();
    copy[3 * MIB] ^= 1;
    fs::write(&path, copy).unwrap();
    let disk = world.open();
    assert_eq!(Digest::of(&fill(&disk, Pace::Foreground).await.unwrap()), world.name);
    assert!(disk.stats().fetched_bytes < world.index.chunks_end() - (3 * MIB - CHUNK) as u64);
}

fn unverified() -> World {
    let plain = noise(4, 4 * MIB);
    World::of(plain.clone(), plain, Index::unverified(4 << 20, "registry").unwrap())
}

#[tokio::test]
async fn an_unverified_blob_is_checked_once_it_has_filled() {
    let world = unverified();
    world.server.flip(3 * MIB);
    let disk = world.open();
    world.check(&disk, 0..10).await;
    assert!(matches!(fill(&disk, Pace::Foreground).await, Err(Error::Mismatch(_))));
    assert!(refusal(&disk, 0).await.contains("digest mismatch"));
    assert_eq!(world.cache().verify().unwrap().chunks, 0);
    world.server.flip(3 * MIB);
    assert!(fill(&world.open(), Pace::Foreground).await.unwrap() == world.plain);
}

#[tokio::test]
async fn a_server_cannot_hide_what_it_sent_unverified() {
    for evicted in [false, true] {
        let world = unverified();
        world.server.flip(5);
        let disk = world.open();
        disk.read(0, &mut [0; 10]).await.unwrap();
        world.server.flip(5);
        world.cache().prune(&[], !evicted).unwrap();
        assert!(matches!(fill(&disk, Pace::Foreground).await, Err(Error::Mismatch(_))));
    }
}
