//! The commands, flags and JSON that programs rely on. A change to these snapshots may add, and never take away.
//!
//! Accept one with `INSTA_UPDATE=always`.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;

use serde_json::Value;
use testkit::{Cli, run};

use crate::BINARY;
use crate::fixture::{self, Server};

fn help(cli: &Cli, command: &[&str], all: &mut String) {
    let text =
        run(cli.command(&[command, &["--help"]].concat()).env_remove("SUBFLOOR_STORE").env_remove("SUBFLOOR_CONFIG"));
    let own = text.split("\n\n").filter(|section| command.is_empty() || !section.starts_with("Global options:"));
    writeln!(
        all,
        "$ subfloor {}\n{}\n",
        [command, &["--help"]].concat().join(" "),
        own.collect::<Vec<_>>().join("\n\n").trim()
    )
    .unwrap();
    let listed = text.split("Commands:\n").nth(1).and_then(|rest| rest.split("\n\n").next()).unwrap_or_default();
    for name in listed.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next()) {
        if !["", "help"].contains(&name) {
            help(cli, &[command, &[name]].concat(), all);
        }
    }
}

#[test]
fn help_of_every_command() {
    let mut all = String::new();
    help(&Cli::new(BINARY), &[], &mut all);
    insta::assert_snapshot!("help", all);
}

/// The path and the type of every value.
fn shape(path: &str, value: &Value, found: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Array(items) if !items.is_empty() => {
            return items.iter().for_each(|item| shape(&format!("{path}[]"), item, found));
        }
        Value::Object(fields) if !fields.is_empty() => {
            return fields.iter().for_each(|(key, field)| shape(&format!("{path}.{key}"), field, found));
        }
        Value::Array(_) => "array",
        Value::Object(_) => "object",
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
    };
    found.insert(format!("  {path} {kind}\n"));
}

#[test]
fn json_of_every_command_that_needs_no_guest() {
    let cli = fixture::unpack(&fixture::all()[0], &std::env::temp_dir());
    let (_server, host) = Server::registry(&cli);
    cli.set_config(&format!("default_image: {host}/team/app:built"));
    let new_key = ["genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256", "-out"];
    run(testkit::tool("openssl").args(new_key).arg(cli.path("key")));
    let mut all = String::new();
    for line in [
        "ls",
        "image ls",
        "image inspect built",
        "image history built",
        "image verify",
        "image tag built other",
        "image rm other",
        "image build --from built -t again --kernel kernel",
        "image export built -o disk",
        "image save built -o saved.tar",
        "image load -i saved.tar",
        "image push built HOST/other:1",
        "image sign HOST/other:1 --key key",
        "image pull HOST/other:1",
        "pull-images",
        "pool --url pool publish built new --kernel kernel",
        "pool --url pool ls",
        "pool --url pool rm new",
        "pool --url pool gc --grace 0",
        "registry gc --root registry",
        "snapshot create box new",
        "snapshot ls",
        "snapshot inspect new",
        "snapshot delete new --force",
        "volume create data --size 32M",
        "volume ls",
        "system df",
        "volume rm data --force",
        "system kernel uninstall",
        "logout HOST",
        "inspect box",
        "stop box",
        "reset box --force",
        "delete box --force",
        "system prune",
        "image prune --all",
    ] {
        let mut found = BTreeSet::new();
        shape("", &cli.json(&line.replace("HOST", &host).split(' ').collect::<Vec<_>>()), &mut found);
        writeln!(all, "$ subfloor --json {line}\n{}", String::from_iter(found)).unwrap();
    }
    insta::assert_snapshot!("json", all);
}

#[test]
fn manuals_cover_every_level_of_command() {
    let cli = Cli::new(BINARY);
    cli.ok(&["system", "manuals", "share"]);
    let read = |name: &str| fs::read_to_string(cli.path("share").join(name)).unwrap();
    assert!(read("man/man1/subfloor-registry-gc.1").contains(r"\-\-delete\-untagged"));
    assert!(read("zsh/vendor-completions/_subfloor").contains("--delete-untagged"));
    let complete = "source share/bash-completion/completions/subfloor
        COMP_WORDS=(subfloor image pru) COMP_CWORD=2; _subfloor subfloor pru image; echo $COMPREPLY";
    assert_eq!(run(testkit::tool("bash").args(["-c", complete]).current_dir(cli.path(""))), "prune\n");
}
