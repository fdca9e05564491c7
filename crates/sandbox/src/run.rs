//! A guest that lasts for one command: `run`, and `image profile`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use image::{Bootable, Kind, Profiled, Reads};
use vm::Identity;
use vm::agent::{self, Events};

use crate::command::{Command, Output};
use crate::host::Host;
use crate::options::RunOptions;
use crate::plan::{self, Lifetime, Role, SideJob};
use crate::supervisor::{Ended, Supervised, Waited, connect};
use crate::workload::{Workload, init_for, role_for};

/// Returns once a boot has finished, even with failed units. Other inits cannot be asked.
const AWAIT_BOOT: &str =
    "if [ -d /run/systemd/system ]; then systemctl is-system-running --wait >/dev/null || true; else sleep 10; fi";
/// How long a supervisor gets to say why the channel to its guest has closed.
const CAUSE_TIMEOUT: Duration = Duration::from_secs(5);

pub fn run(host: &Host, name: &str, options: &RunOptions, command: Command) -> Result<Output> {
    let options = &RunOptions { vm: plan::accept(&options.vm)?, ..options.clone() };
    let image = image::bootable(&host.images, name, &plan::boot_options(&options.vm)?)?;
    let run = || {
        let workload = Workload::of(&image.config.run, options, &command.argv)?;
        run_on(host, &image, options, workload, command, SideJob::None)
    };
    Ok(run().with_context(|| format!("cannot run {name}"))?.0)
}

/// What `profile` has stored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    /// The manifest's.
    pub digest: String,
    /// How many chunks the guest read.
    pub chunks: usize,
    /// What a lazy start fetches for them.
    pub size_bytes: u64,
}

pub fn profile(host: &Host, name: &str, tag: Option<&str>, options: &RunOptions, command: Command) -> Result<Profile> {
    tag.map(store::check_tag).transpose()?;
    let options = &RunOptions { vm: plan::accept(&options.vm)?, ..options.clone() };
    if tag.is_none() && !host.images.config.expand(name).starts_with("pool:") {
        return Err(Kind::InvalidInput.error("name the result with --tag"));
    }
    let image = image::bootable(&host.images, name, &plan::boot_options(&options.vm)?)?;
    let profiled = record(host, &image, options, command).with_context(|| format!("cannot profile {name}"))?;
    let digest = profiled.manifest.digest();
    tag.iter().try_for_each(|tag| host.images.store.set_tag(tag, digest))?;
    Ok(Profile { digest: digest.to_string(), chunks: profiled.chunks, size_bytes: profiled.pack_size })
}

/// Runs the guest on the form of its disk that would be streamed, and stores what it read as the boot set.
fn record(host: &Host, image: &Bootable, options: &RunOptions, command: Command) -> Result<Profiled> {
    let mut workload = Workload::of(&image.config.run, options, &command.argv)?;
    if workload.boots && command.argv.is_empty() {
        workload.argv = ["/bin/sh", "-c", AWAIT_BOOT].map(Into::into).into();
    }
    let chunked = Bootable { root: image::disk_to_profile(&host.images, image)?, ..image.clone() };
    let (Output { status, .. }, reads) = run_on(host, &chunked, options, workload, command, SideJob::Record)?;
    ensure!(status == 0, "the command exited with status {status}, so nothing was recorded");
    image::store_boot_sets(&host.images, image, &chunked.root, reads.context("the disk server recorded nothing")?)
}

fn run_on(
    host: &Host,
    image: &Bootable,
    options: &RunOptions,
    workload: Workload,
    mut command: Command,
    side_job: SideJob,
) -> Result<(Output, Option<Reads>)> {
    let identity = plan::identity(Identity::random(), &options.vm);
    let role = Role { lifetime: Lifetime::Throwaway, identity, init: init_for(workload.boots), side_job };
    let plan = plan::make(host, image, &options.vm, role)?;
    (command.argv, command.role) = (workload.argv, role_for(workload.is_pid_1));
    let events = command.listen();

    let mut guest = Supervised::throwaway(&plan, &host.images.progress)?;
    let outcome = see_through(&mut guest, command, image, &events);
    // What befell the guest explains whatever befell the command.
    let Ended { by_itself, reads } = guest.finish()?;
    match outcome {
        Err(error) if by_itself && is_lost(&error) => Err(vm::Error::ShutDown.into()),
        outcome => Ok((outcome?, reads)),
    }
}

fn see_through(guest: &mut Supervised, command: Command, image: &Bootable, events: &Events) -> Result<Output> {
    let with_status = |status| Ok(Output { status, ..Output::default() });
    let socket = match guest.wait(Duration::MAX, events) {
        Waited::Ready(socket) => socket,
        Waited::Signal(number) => return with_status(128 + number),
        Waited::Ended | Waited::TimedOut => return Err(agent::Error::Lost.into()),
    };
    if command.argv.is_empty() {
        return with_status(if let Waited::Signal(number) = guest.wait(Duration::MAX, events) {
            128 + number
        } else {
            0
        });
    }
    let outcome = connect(&socket).and_then(|agent| command.execute(agent, &image.config.run, events));
    if let Err(agent::Error::Lost) = outcome {
        guest.wait(CAUSE_TIMEOUT, events);
    }
    Ok(outcome?)
}

fn is_lost(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(agent::Error::Lost))
}
