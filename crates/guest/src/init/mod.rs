//! PID 1: mounts the root, starts the agent, then runs the image's init or stays as a minimal one.

mod agent;
mod dhcp;
mod exec;
mod identity;
mod modules;
mod network;
mod reaper;
mod root;
mod sys;
mod system;
mod user;

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::boot::{self, Addressing, Channel, Code, Init, Settings};
use crate::wire::Wire;
use modules::Modules;
use root::Disks;
use system::Pid1;

struct Failure(Code, String);

/// For `map_err`: makes an error the reason why the boot failed.
fn failed<E: Display>(code: Code, what: impl Display) -> impl FnOnce(E) -> Failure {
    move |error| Failure(code, format!("{what}: {error}"))
}

fn say(text: impl Display) {
    let _ = io::stderr().write_all(format!("subfloor-init: {text}\n").as_bytes());
}

/// Reports a failure that the guest can live with.
fn warn<T>(what: &str, result: io::Result<T>) -> Option<T> {
    result.map_err(|error| say(format_args!("cannot {what}: {error}"))).ok()
}

/// Asks until there is an answer or the time is up.
fn wait_for<T>(limit: Duration, mut ask: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match ask() {
            None if start.elapsed() < limit => {
                std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(100)));
            }
            answer => return answer,
        }
    }
}

pub fn main() {
    if std::process::id() != 1 {
        std::process::exit(crate::broker::tool::main());
    }
    // Without settings another manager is booting our initramfs, and there is no host for an agent to talk to.
    let settings = File::open(boot::SETTINGS_PATH).and_then(Settings::receive).ok();
    let Failure(code, reason) = match settings {
        Some(settings) if !Path::new(boot::MODULES_DIR).exists() => defer_to_foreign_init(&settings),
        settings => boot(settings.as_ref()).unwrap_or_else(|failure| failure),
    };
    say(format_args!("{code}: {reason}"));
    // The console is still sending that line.
    std::thread::sleep(Duration::from_secs(1));
    sys::power_off();
}

/// Returns only if the boot fails.
fn boot(settings: Option<&Settings>) -> Result<Failure, Failure> {
    system::mount_early();
    let disks = Disks::from_command_line();
    let mut modules = Modules::open().map_err(failed(Code::NoLower, "reading the list of drivers"))?;
    modules.load_bus();
    modules.load("virtio_blk");
    if let Some(settings) = settings {
        modules.load(if settings.channel == Channel::Vsock { "vmw_vsock_virtio_transport" } else { "virtio_console" });
        if settings.addressing != Addressing::NoNetwork {
            modules.load("virtio_net");
        }
    } else {
        ["vmw_vsock_virtio_transport", "virtio_net"].into_iter().for_each(|driver| modules.load(driver));
    }
    disks.mount(&mut modules, settings.is_none_or(|settings| settings.lasting))?;
    root::switch().map_err(failed(Code::SwitchRoot, "entering the new root"))?;
    system::mount_api();

    let pid1 = match (settings.map_or(Init::Image, |settings| settings.init), Pid1::of_image()) {
        (Init::Ours, _) | (Init::ImageIfAny, None) => Pid1::Ours,
        (_, Some(init)) => init,
        (Init::Image, None) => return Err(Failure(Code::SwitchRoot, "the image has no /sbin/init".into())),
    };
    if pid1 != Pid1::Ours {
        system::mount_run(&disks);
    }
    let Some(settings) = settings else { return Ok(pid1.exec()) };
    identity::apply(settings, &pid1);

    // The agent must not report a guest as ready whose init then fails to start. This pipe closes when it has.
    let (mut started, starting) = io::pipe().map_err(failed(Code::SwitchRoot, "starting the agent"))?;
    let Some(agent) = sys::fork().map_err(failed(Code::SwitchRoot, "starting the agent"))? else {
        drop(starting);
        let _ = io::copy(&mut started, &mut io::sink());
        agent::run(settings, disks, pid1);
    };
    if pid1 == Pid1::Ours {
        reaper::run(agent, &disks, starting);
    }
    let failure = pid1.exec();
    std::mem::forget(starting);
    Ok(failure)
}

/// Leaves the mounting to the initramfs's own `/init`, as PID 1. The agent waits, and follows it into the new root.
fn defer_to_foreign_init(settings: &Settings) -> Failure {
    // A /proc of our own, which `/init` can neither see nor move.
    let private_proc = || {
        fs::create_dir("/subfloor/proc")?;
        sys::mount("proc", "/subfloor/proc", "proc", 0, "")?;
        std::env::set_current_dir("/subfloor/proc")?;
        sys::detach("/subfloor/proc")
    };
    warn("mount /proc", private_proc());
    if let Some(None) = warn("start the agent", sys::fork()) {
        let device = |path| fs::metadata(path).map(|metadata| metadata.dev()).ok();
        let initramfs = device("/");
        wait_for(Duration::MAX, || device("1/root").filter(|root| Some(*root) != initramfs));
        warn("enter the root", std::os::unix::fs::chroot("1/root").and_then(|()| std::env::set_current_dir("/")));
        system::mount_api();
        let pid1 = Pid1::of_image().unwrap_or(Pid1::Other("/sbin/init"));
        identity::apply(settings, &pid1);
        agent::run(settings, Disks::from_command_line(), pid1);
    }
    failed(Code::SwitchRoot, "running the initramfs's /init")(Command::new("/init").current_dir("/").exec())
}
