//! Kills, and many processes at once.

use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use testkit::{Cli, DockerRegistry, Killer, Layout, run, tool};

use crate::support::*;

/// Everything that lasts: the tags, the blobs and the index.
fn state(cli: &Cli) -> (Vec<(String, oci::Digest)>, Vec<oci::Digest>, Vec<String>) {
    let (store, index) = (store(cli), fs::read(cli.store().join("index.json")).unwrap());
    let index: oci::IndexFields = serde_json::from_slice(&index).unwrap();
    let mut entries: Vec<_> = index.manifests.iter().map(|entry| format!("{entry:?}")).collect();
    entries.sort();
    let tags = store.tags().unwrap().into_iter().map(|(name, tag)| (name, tag.digest));
    (tags.collect(), store.digests().unwrap(), entries)
}

/// Kills the command before each of its writes, renames and unlinks in turn, each time on a copy of `before`'s store.
fn survives_every_kill(before: &Cli, arguments: &[&str], least_steps: usize) {
    let killer = Killer::default();
    let copy = || {
        let cli = cli();
        if before.store().exists() {
            run(tool("cp").arg("-al").arg(before.store()).arg(cli.store()));
        }
        cli
    };
    let command = |cli: &Cli, step| killer.at(step, cli.command(arguments));
    let undisturbed = copy();
    run(&mut command(&undisturbed, 0));
    for step in 1.. {
        let cli = copy();
        let output = command(&cli, step).output().unwrap();
        if output.status.success() {
            println!("{arguments:?} survived {} kills", step - 1);
            return assert!(step > least_steps, "the kills did not work");
        }
        assert_eq!(output.status.signal(), Some(9), "step {step}: {output:?}");
        cli.ok(&["image", "verify"]);
        assert!(!cli.ok(&["image", "ls"]).contains("damaged"), "step {step} left half an image");
        run(&mut command(&cli, 0));
        assert_eq!(state(&cli), state(&undisturbed), "step {step}");
        store(&cli).prune(&store::PruneOptions::default()).unwrap();
        let is_temporary = ["-path", "*/tmp/*", "-o", "-path", "*/leases/*", "-o", "-path", "*/blobs/*/.*"];
        assert_eq!(run(tool("find").current_dir(cli.store()).args(is_temporary)), "", "step {step}");
    }
}

#[test]
fn a_pull_may_be_killed_at_any_step() {
    let (registry, mut layout) = (DockerRegistry::start(), Layout::default());
    add_bootable(&mut layout, "bootable", 1);
    layout.add("ordinary", &tiny(2));
    for name in ["bootable", "ordinary"] {
        cli().ok(&["image", "push", &layout.source(name), &registry.reference(name)]);
        survives_every_kill(&cli(), &["image", "pull", &registry.reference(name)], 30);
    }
}

#[test]
fn a_load_may_be_killed_at_any_step() {
    let (cli, mut layout) = (cli(), Layout::default());
    add_bootable(&mut layout, "a", 1);
    cli.ok(&["image", "tag", &layout.source("a"), "a"]);
    cli.ok(&["image", "save", "a", "-o", "a.tar"]);
    cli.ok(&["image", "prune", "--all"]);
    survives_every_kill(&cli, &["image", "load", "-i", &cli.path("a.tar").display().to_string()], 30);
}

#[test]
fn a_build_may_be_killed_at_any_step() {
    let (cli, mut layout) = (cli(), Layout::default());
    layout.add("a", &tiny(1));
    // Only the magic numbers of an arm64 and an x86 kernel, since reading a real one would take most of each run.
    fs::write(cli.path("kernel"), [&b"\x1f\x8b"[..], &[0; 0x200], b"HdrS", &[0; 1024]].concat()).unwrap();
    let kernel = cli.path("kernel").display().to_string();
    survives_every_kill(&cli, &["image", "build", "--from", &layout.source("a"), "-t", "a", "--kernel", &kernel], 30);
}

#[test]
fn a_prune_may_be_killed_at_any_step() {
    let (cli, mut layout) = (cli(), Layout::default());
    let pinned = add_bootable(&mut layout, "pinned", 1);
    add_bootable(&mut layout, "a", 2);
    add_index(&mut layout, "multi");
    for tag in ["pinned", "a", "multi"] {
        cli.ok(&["image", "tag", &layout.source(tag), tag]);
    }
    let metadata = serde_json::json!({ "version": 3, "lower_digest": pinned.digest() });
    write(&cli.store().join("instances/vm/metadata.json"), metadata);
    survives_every_kill(&cli, &["image", "prune", "--all"], 20);
}

#[test]
fn eight_processes_pulling_tagging_and_pruning_lose_nothing() {
    const WORKERS: u64 = 6;
    const ROUNDS: u64 = 8;
    let (registry, shared, mut layout) = (DockerRegistry::start(), cli(), Layout::default());
    // Few images, so that the workers meet on the same blobs while the pruners take them away.
    let images = [0, 1, 2].map(|seed| {
        let manifest = if seed == 0 { layout.add("new", &tiny(seed)) } else { add_bootable(&mut layout, "new", seed) };
        cli().ok(&["image", "push", &layout.source("new"), &registry.reference(&format!("app:{seed}"))]);
        manifest
    });
    let (cli, is_done) = (&shared, AtomicBool::new(false));
    let work = |worker: u64| {
        let (pulled, kept) = (format!("pulled-{worker}"), format!("kept-{worker}"));
        for round in 0..ROUNDS {
            let seed = (worker / 3 + round) % 3;
            let image = &images[usize::try_from(seed).unwrap()];
            cli.ok(&["image", "pull", &registry.reference(&format!("app:{seed}")), "--with-layers", "-t", &pulled]);
            cli.ok(&["image", "tag", &pulled, &kept]);
            cli.ok(&["image", "rm", &pulled]);
            assert_eq!(tagged(cli, &kept), *image.digest());
            assert!(
                image.blobs().all(|blob| store(cli).has_blob(&blob)),
                "worker {worker} lost a blob in round {round}"
            );
            if round + 1 < ROUNDS {
                cli.ok(&["image", "rm", &kept]);
            }
        }
    };
    let prune = || {
        let mut removed = 0;
        while !is_done.load(Ordering::Relaxed) {
            removed += cli.json(&["image", "prune"])["blobs"].as_array().unwrap().len();
        }
        removed
    };
    thread::scope(|scope| {
        let pruners = [scope.spawn(prune), scope.spawn(prune)];
        let workers: Vec<_> = (0..WORKERS).map(|worker| scope.spawn(move || work(worker))).collect();
        let outcomes: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        is_done.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
        assert!(pruners.into_iter().map(|pruner| pruner.join().unwrap()).sum::<usize>() > 0, "no prune had work");
    });
    cli.ok(&["image", "verify"]);
    let (tags, _, index) = state(cli);
    assert_eq!(tags.len() as u64, WORKERS);
    assert!(tags.iter().all(|(name, _)| index.iter().any(|entry| entry.contains(name))), "{index:?}");
}
