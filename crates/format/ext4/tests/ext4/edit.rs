use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use subfloor_ext4::{Options, erase_unused, format_empty, prepare_to_grow};
use tempfile::NamedTempFile;
use testkit::{Mount, e2fsck, noise, run, tool};

/// Each kind of remains holds `GONE-` and its name.
const DELETE: &str = r#"
    yes GONE-allocated | head -c 3000000 > big; sync -f .; rm big; sync -f .; fallocate -l 40M allocated
    yes GONE-data | head -c 100000 > file; touch inode names-a
    python3 -c 'import os; os.setxattr("inode", "user.a", b"GONE-inode")'
    ln -s GONE-link link; mkdir names
    for n in $(seq 600); do touch names/GONE-name-$n names/kept-$n; done
    sync -f .; rm file inode link names/GONE-*"#;

fn remains(disk: &Path) -> String {
    run(tool("sh").args(["-c", "tr -d '\\0' < $0 | grep -ao 'GONE-[a-z]*' | sort -u | xargs"]).arg(disk))
}

fn formatted(size: u64) -> NamedTempFile {
    let disk = NamedTempFile::new().unwrap();
    format_empty(disk.as_file(), Options::writable(size, [7; 16])).unwrap();
    disk
}

#[test]
fn erasing_leaves_nothing_deleted_and_all_else() {
    let disk = formatted(64 << 20);
    let mount = Mount::new(disk.path(), "ext4", "loop");
    // With a hole between its pieces, so that its extents need a tree.
    let kept = File::create(mount.path().join("kept")).unwrap();
    (0..20).for_each(|piece| kept.write_all_at(&noise(piece, 5000), piece << 16).unwrap());
    drop(kept);
    let kept = fs::read(mount.path().join("kept")).unwrap();
    run(tool("sh").args(["-ec", DELETE]).current_dir(mount.path()));
    assert!(erase_unused(disk.as_file()).unwrap_err().to_string().contains("in use"));
    run(tool("mount").args(["-o", "remount,ro"]).arg(mount.path()));

    let copy = NamedTempFile::new().unwrap();
    fs::copy(disk.path(), copy.path()).unwrap();
    let before = remains(copy.path());
    assert!(["allocated", "data", "inode", "link", "name"].iter().all(|kind| before.contains(kind)), "{before}");
    erase_unused(copy.as_file()).unwrap();
    assert_eq!(remains(copy.path()).trim(), "");
    let erased = Mount::ext4(copy.path());
    assert!(fs::read(erased.path().join("kept")).unwrap() == kept);
    assert_eq!(fs::read_dir(erased.path().join("names")).unwrap().count(), 600);
}

#[test]
fn erasing_a_damaged_filesystem_never_panics_or_writes_past_it() {
    const SIZE: u64 = 8 << 20;
    for seed in 0..200 {
        let disk = formatted(SIZE);
        // The superblock, the descriptors, the bitmaps, the first inodes, and the root directory.
        for (random, area) in
            noise(seed, 36).chunks(3).zip([1024, 4096, 8192, 16384 + 256, 18176, 147_456].iter().cycle())
        {
            disk.as_file()
                .write_all_at(&random[..usize::from(random[2] % 2)], area + u64::from(random[1] % 128))
                .unwrap();
        }
        let _ = erase_unused(disk.as_file());
        assert_eq!(disk.as_file().metadata().unwrap().len(), SIZE);
    }
}

#[test]
fn meta_bg_goes_only_if_it_is_unused_and_the_disk_has_grown() {
    let has_it = |disk: &NamedTempFile| run(tool("dumpe2fs").arg("-h").arg(disk.path())).contains("meta_bg");
    for (first, extra, grown, stays) in
        [(1, "", true, false), (1, "", false, true), (0, "", true, true), (1, "needs_recovery", true, true)]
    {
        let disk = formatted(256 << 20);
        for request in [format!("ssv first_meta_bg {first}"), format!("feature meta_bg {extra}")] {
            run(tool("debugfs").args(["-w", "-R", &request]).arg(disk.path()));
        }
        disk.as_file().set_len(if grown { 1 << 30 } else { 256 << 20 }).unwrap();
        prepare_to_grow(disk.as_file()).unwrap();
        assert_eq!(has_it(&disk), stays, "{first} {extra} {grown}");
        if !stays {
            e2fsck(disk.path());
        }
    }
}
