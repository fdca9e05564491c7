use std::fs;

use subfloor_ext4::{Error, Options, format_empty};
use tempfile::NamedTempFile;
use testkit::{Mount, e2fsck, noise, run, tool};

use crate::bytes_on_disk;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

fn formatted(size: u64) -> NamedTempFile {
    let disk = NamedTempFile::new().unwrap();
    format_empty(disk.as_file(), Options::writable(size, [7; 16])).unwrap();
    assert_eq!(disk.as_file().metadata().unwrap().len(), size);
    disk
}

#[test]
fn is_sound_and_small_before_and_after_use() {
    for size in [5 * GIB, 100 * GIB] {
        let disk = formatted(size);
        e2fsck(disk.path());
        assert!(bytes_on_disk(disk.as_file()) < 2 * MIB);

        let groups = run(tool("dumpe2fs").arg(disk.path()));
        assert!(groups.contains("has_journal"));
        let zeroed = groups.matches("ITABLE_ZEROED").count() as u64;
        assert_eq!(zeroed, size / (128 * MIB), "the kernel would fill the other groups' inode tables");

        let mount = Mount::new(disk.path(), "ext4", "loop");
        for number in 0..40 {
            let directory = mount.path().join(number.to_string());
            fs::create_dir(&directory).unwrap();
            fs::write(directory.join("file"), noise(number, 10_000)).unwrap();
        }
        run(tool("mount").args(["-o", "remount,ro"]).arg(mount.path()));
        e2fsck(disk.path());
        assert!(bytes_on_disk(disk.as_file()) < 8 * MIB);
    }
}

#[test]
fn is_sound_at_sizes_around_the_edges_of_groups() {
    let tails = [0, 512, 4096, 8192, 3 * 4096, MIB];
    let sizes = [128 * MIB, 256 * MIB, 384 * MIB].into_iter().flat_map(|size| tails.map(|tail| size + tail));
    for size in sizes.chain([5 * MIB, 128 * MIB - 4096, 1024 * GIB]) {
        let disk = formatted(size);
        let mount = Mount::ext4(disk.path());
        assert!(mount.path().join("lost+found").is_dir(), "{size}");
    }
}

#[test]
fn replaces_what_the_file_held_and_has_usable_spare_superblocks() {
    let disk = NamedTempFile::new().unwrap();
    fs::write(disk.path(), noise(1, 8 << 20)).unwrap();
    format_empty(disk.as_file(), Options::writable(GIB, [7; 16])).unwrap();
    assert!(bytes_on_disk(disk.as_file()) < MIB);
    assert!(
        run(tool("debugfs").args(["-c", "-b", "4096", "-s", "98304", "-R", "ls"]).arg(disk.path()))
            .contains("lost+found")
    );
}

#[test]
fn refuses_sizes_that_cannot_work() {
    let file = tempfile::tempfile().unwrap();
    for size in [0, 4096, 4 * MIB] {
        let error = format_empty(&file, Options::writable(size, [7; 16])).unwrap_err().to_string();
        assert!(error.ends_with("needs at least 5 MiB"), "{error}");
    }
    for size in [16 << 40, u64::MAX] {
        assert!(matches!(format_empty(&file, Options::writable(size, [7; 16])), Err(Error::TooLarge)));
    }
}
