//! What the host changes shows in the guest, and wakes a watcher there.

use std::process::Stdio;
use std::{fs, thread};

use subfloor_share::{Access, Notice};
use testkit::{fails, run, tool};

use crate::fixture::{Shared, TIMEOUT, Unmounted, Watcher, eventually, shell};

const LISTING: &str = "find . -printf '%p %y %m %s %i %T@ %C@\\n' | sort";

fn is_of(notice: &Notice, name: &str) -> bool {
    matches!(notice, Notice::Changed { path, .. } if path.0 == name.as_bytes())
}

/// All that is reported of `script`. A last change marks the end, and is left out.
fn changes_by(shared: &Shared, script: &str) -> Vec<Notice> {
    let end = shared.on_host(&format!("{script}\nln -s - end-$$; printf end-$$"));
    let mut changes = Vec::new();
    while changes.pop_if(|last| is_of(last, &end)).is_none() {
        changes.extend(shared.changes.recv_timeout(TIMEOUT).unwrap());
    }
    changes
}

#[test]
fn a_change_shows_without_a_replay() {
    let shared = Shared::prepared("echo 1 > same-size; echo 1 > replaced; touch removed", "", Access::ReadWrite);
    let look = || shared.in_guest("cat same-size replaced new 2>/dev/null || true; ls");
    assert_eq!(look(), "1\n1\nremoved\nreplaced\nsame-size\n");
    shared.on_host("echo 2 > same-size; echo 33 > t; mv t replaced; echo 4 > new; rm removed");
    eventually(|| look() == "2\n33\n4\nnew\nreplaced\nsame-size\n");
}

#[test]
fn a_replay_wakes_a_watcher_drops_the_cache_and_leaves_the_host_alone() {
    let cases: [(&str, &[&str]); 9] = [
        ("printf 2 | dd of=d/f conv=notrunc status=none", &["MODIFY f", "CLOSE_WRITE f"]),
        ("chmod 600 d/f", &["ATTRIB f"]),
        ("echo new > d/new", &["CREATE new", "MODIFY new", "CLOSE_WRITE new"]),
        ("echo saved > ../saved/f; mv ../saved/f d/f", &["CREATE f", "MODIFY f", "CLOSE_WRITE f"]),
        ("rm d/new", &["DELETE new"]),
        ("ln -s f d/l", &["CREATE l"]),
        ("mkdir d/e", &["CREATE|ISDIR e"]),
        ("mv d/e d/moved", &["DELETE|ISDIR e", "CREATE|ISDIR moved"]),
        ("rmdir d/moved", &["DELETE|ISDIR moved"]),
    ];
    let look = "for name in f new l e moved; do stat -c '%n %a %s' d/$name && cat d/$name || true; done 2>/dev/null";
    for access in [Access::ReadWrite, Access::ReadOnly] {
        let shared = Shared::prepared("mkdir d; echo 1 > d/f", "", access);
        run(&mut shell(shared.directory.path(), 0, "mkdir -m 777 saved"));
        let watcher = Watcher::new(&[&shared.guest.join("d")]);
        for (script, expected) in cases {
            shared.in_guest(look);
            shared.on_host(script);
            let before = shared.on_host(LISTING);
            // A slow host may split one command's changes between batches.
            let mut events = Vec::new();
            while !expected.iter().all(|event| events.contains(&event.to_string())) {
                let batch = shared.changes.recv_timeout(TIMEOUT).unwrap_or_else(|_| panic!("{script}: {events:?}"));
                shared.mount.heed(&batch).unwrap();
                events.extend(watcher.events());
            }
            let is_repeat = |event: &str| ["MODIFY", "CLOSE_WRITE"].iter().any(|kind| event.starts_with(kind));
            assert!(events.iter().all(|event| expected.contains(&&**event) || is_repeat(event)), "{events:?}");
            shared.changes.try_iter().for_each(|batch| shared.mount.heed(&batch).unwrap());
            assert_eq!(shared.on_host(LISTING), before, "{script}");
            eventually(|| shared.in_guest(look) == shared.on_host(look));
        }
    }
}

#[test]
fn a_replay_keeps_a_new_name_that_is_mounted_on_or_worked_in() {
    let shared = Shared::prepared("mkdir replaced", "", Access::ReadWrite);
    let work_in = |name| tool("cat").current_dir(shared.guest.join(name)).stdin(Stdio::piped()).spawn().unwrap();
    let (in_the_old, watcher) = (work_in("replaced"), Watcher::new(&[&shared.guest]));
    let changes = changes_by(&shared, "mkdir -p 'a b/below' worked seen; touch file; rmdir replaced; mkdir replaced");
    shared.in_guest("mount -t tmpfs none 'a b/below'; mount --bind /dev/null file; ls seen");
    let _mounts = ["a b/below", "file"].map(|name| Unmounted(shared.guest.join(name)));
    let workers = [in_the_old, work_in("worked")];

    shared.mount.heed(&changes).unwrap();
    let events = watcher.events();
    for mut worker in workers {
        assert!(worker.wait().unwrap().success());
    }
    assert_eq!(shared.in_guest("stat -fc %T 'a b/below'; stat -c %F file"), "tmpfs\ncharacter special file\n");
    for event in ["ATTRIB|ISDIR a b", "ATTRIB|ISDIR worked", "CREATE|ISDIR seen", "CREATE|ISDIR replaced"] {
        assert!(events.contains(&event.to_owned()), "{event} is not in {events:?}");
    }
    assert!(!events.contains(&"CREATE|ISDIR worked".to_owned()), "{events:?}");
}

#[test]
fn a_replay_makes_a_change_show_at_once() {
    let shared = Shared::prepared("echo 1 > f; touch gone", "", Access::ReadWrite);
    let look = "cat f new gone 2>&1 || true";
    shared.in_guest(look);
    shared.on_host("echo 222 > f; echo 3 > new; rm gone; ln -s - last");
    for batch in shared.changes.iter() {
        shared.mount.heed(&batch).unwrap();
        if batch.iter().any(|change| is_of(change, "last")) {
            break;
        }
    }
    assert_eq!(shared.in_guest(look), shared.on_host(look));
}

#[test]
fn a_program_can_be_started_while_its_change_is_replayed() {
    let shared = Shared::prepared("printf '#!/bin/sh\\nprintf 1' > program; chmod +x program", "", Access::ReadWrite);
    assert_eq!(shared.in_guest("./program"), "1");
    for (script, output) in [("printf 2 >> program", "12"), ("sed -i s/2/3/ program", "13")] {
        let changes = changes_by(&shared, script);
        let watcher = Watcher::new(&[&shared.guest]);
        shared.mount.heed(&changes).unwrap();
        assert!(watcher.events().contains(&"MODIFY program".to_owned()), "{script}");

        thread::scope(|scope| {
            let starts = scope.spawn(|| run(&mut shell(&shared.guest, 0, "for _ in $(seq 200); do ./program; done")));
            while !starts.is_finished() {
                shared.mount.heed(&changes).unwrap();
            }
            assert_eq!(starts.join().unwrap(), output.repeat(200));
        });
    }
}

#[test]
fn the_guests_own_changes_and_its_replays_are_not_reported() {
    let shared = Shared::new();
    shared.in_guest("mkdir d; echo 1 > d/f; echo 2 >> d/f; chmod +x d/f; mv d/f g; ln g h; : > h; rm g; ln -s h l");
    assert_eq!(changes_by(&shared, ""), []);
    let changes = changes_by(&shared, "echo 3 >> h; mkdir e; rm l");
    assert!(changes.len() >= 3, "{changes:?}");
    shared.mount.heed(&changes).unwrap();
    assert_eq!(changes_by(&shared, ""), []);
}

#[test]
fn a_late_replay_does_not_remove_what_exists_again() {
    let shared = Shared::prepared("touch f; mkdir d", "", Access::ReadWrite);
    let changes = changes_by(&shared, "rm f; rmdir d");
    assert_eq!(changes.len(), 2);
    shared.on_host("echo back > f; mkdir d");
    let watcher = Watcher::new(&[&shared.guest]);
    shared.mount.heed(&changes).unwrap();
    assert_eq!(watcher.events(), [""; 0]);
    assert_eq!(shared.in_guest("cat f; touch d/g; ls ../host/d"), "back\ng\n");
}

#[test]
fn a_watcher_of_one_file_hears_a_save_by_rename() {
    let shared = Shared::prepared("echo 1 > replaced; echo 1 > polled; echo 1 > removed", "", Access::ReadWrite).live();
    for (name, script) in [
        ("replaced", "echo 2 > t; mv t replaced"),
        // The guest finds the new file before the replay does.
        ("polled", "echo 2 > t; mv t polled; cat ../guest/polled"),
        ("removed", "rm removed"),
    ] {
        let (watcher, heard) = (Watcher::new(&[&shared.guest.join(name)]), std::cell::RefCell::new(Vec::new()));
        shared.on_host(script);
        eventually(|| {
            heard.borrow_mut().extend(watcher.events());
            heard.borrow().contains(&"IGNORED".to_owned())
        });
        assert_eq!(heard.take(), ["ATTRIB", "DELETE_SELF", "IGNORED"], "{name}");
    }
    assert_eq!(shared.in_guest("cat replaced polled; ls"), "2\n2\npolled\nreplaced\n");
}

#[test]
fn an_old_name_does_not_lead_to_a_new_file_with_the_same_inode_number() {
    let shared = Shared::prepared("echo old > old", "", Access::ReadWrite);
    // Files are born at the ticks of a coarse clock.
    shared.in_guest("cat old; sleep 0.03");
    shared.on_host("rm old; echo new > new");
    assert_eq!(shared.in_guest("cat new; cat old 2>/dev/null || echo gone"), "new\ngone\n");
}

#[test]
fn creating_what_the_host_has_just_created_opens_that() {
    let shared = Shared::new();
    assert_eq!(shared.in_guest("test ! -e f; (umask 0; echo 1 > ../host/f); echo 2 >> f; cat ../host/f"), "1\n2\n");
}

#[test]
fn a_single_file_hides_its_siblings_and_survives_being_replaced() {
    let shared = Shared::prepared("echo 1 > f; touch secret; mkdir d", "f", Access::ReadWrite);
    assert_eq!(shared.in_guest("ls -A; test ! -e secret; test ! -e d; touch ../bound"), "f\n");
    for script in ["touch g", "rm f", "mv f g", "ln f g", "mkdir e", "chmod 777 ."] {
        assert!(fails(&mut shell(&shared.guest, 0, script)).contains("not permitted"), "{script}");
    }
    let bound = Unmounted(shared.directory.path().join("bound"));
    run(tool("mount").arg("--bind").arg(shared.guest.join("f")).arg(&bound.0));
    let _held_open = fs::File::open(&bound.0).unwrap();

    shared.on_host("echo 2 > secret; echo edited > f.tmp; mv f.tmp f");
    let batch = shared.changes.recv_timeout(TIMEOUT).unwrap();
    assert!(batch.iter().all(|change| is_of(change, "f")), "{batch:?}");
    shared.mount.heed(&batch).unwrap();
    assert_eq!(fs::read_to_string(&bound.0).unwrap(), "edited\n");
    fs::write(&bound.0, "from the guest").unwrap();
    assert_eq!(shared.on_host("cat f"), "from the guest");

    shared.on_host("rm f; ln -s secret f");
    eventually(|| fs::symlink_metadata(shared.guest.join("f")).is_err());
    assert!(fs::read(&bound.0).is_err());
}
