//! Creating an instance, and starting one.

use std::ffi::OsString;

use anyhow::{Context, Result, ensure};
use image::{BootOptions, Bootable, Kind};
use oci::RunConfig;
use vm::{Identity, Init};

use crate::error::Error;
use crate::failure::with_log;
use crate::host::Host;
use crate::instance::{Choices, Claim, Contents, InitChoice, Instance, Metadata, StoredService, Streaming};
use crate::options::{CreateOptions, Restart, RunOptions, Source, VmOptions};
use crate::plan::{self, Lasting, Lifetime, MainCommand, Plan, Role, SideJob};
use crate::snapshot::Snapshot;
use crate::supervisor::Supervised;
use crate::workload::{Workload, stop_signal};
use crate::{boot_logs, upper};

/// How an instance came to be running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Started {
    /// This call started it.
    Now,
    /// It was running before.
    Already,
}

/// Creates an instance and starts it.
pub fn create(host: &Host, name: &str, source: Source, options: &CreateOptions) -> Result<Instance> {
    let store = &host.images.store;
    Instance::check_free(store, name)?;
    let options = &CreateOptions { vm: plan::accept(&options.vm)?, ..options.clone() };
    let mut boot = plan::boot_options(&options.vm)?;
    let mut streaming = Streaming { lazy: boot.lazy, no_fill: options.no_fill };
    let (image, image_name, snapshot) = match source {
        Source::Snapshot(name) => {
            if options.vm.upper_bytes.is_some() {
                return Err(Kind::InvalidInput.error("a clone has the size of its snapshot; leave out --upper-size"));
            }
            let snapshot = Snapshot::open(store, name)?;
            streaming = streaming.or(Streaming::recorded(&snapshot.inherited()));
            boot.lazy = streaming.lazy;
            let image = image::bootable_pinned(&host.images, &snapshot.lower_digest, &boot)?;
            (image, snapshot.source_image.clone(), Some(snapshot))
        }
        Source::Image(name) => (image::bootable(&host.images, name, &boot)?, name.to_owned(), None),
        Source::DefaultImage => {
            let missing =
                || Kind::InvalidInput.error("name an image with --image, or with default_image in the config");
            let name = host.images.config.default_image.clone().ok_or_else(missing)?;
            (image::bootable(&host.images, &name, &boot)?, name, None)
        }
    };
    let choices = choices_of(options, &image.config.run)?;
    let role = role(name, vm::random_id(), &options.vm, &choices, &image, streaming);
    let plan = plan::make(host, &image, &options.vm, role)?;

    let (digest, machine_id) = (image.manifest.digest().clone(), plan.role.identity.machine_id.clone());
    let (machine, credentials) = (plan.machine.clone(), plan.credentials.clone());
    let mut metadata = Metadata::new(digest, image_name, plan.launcher.vmm, machine, machine_id, credentials);
    metadata.set_choices(choices);
    let contents = match snapshot {
        Some(snapshot) => {
            (metadata.from_snapshot, metadata.other) = (snapshot.name.clone(), snapshot.inherited());
            Contents::CopyOf(snapshot.disk()?)
        }
        None => Contents::Empty { size: plan.upper_bytes },
    };
    // One that is streamed stays so, even if it was the config that asked for that.
    streaming.lazy.lazy |= image.root.is_streamed();
    streaming.record(&mut metadata.other);
    let (mut instance, claim) = Instance::create(store, name, metadata, contents)?;
    let Err(error) = launch(&mut instance, claim, &plan) else { return Ok(instance) };
    // It never ran a command, so it holds nothing but its log.
    let log = boot_logs::keep(store, &instance.log_path(), name);
    if let Err(error) = instance.claim().and_then(|claim| instance.delete(&claim)) {
        tracing::warn!("cannot remove the instance again: {:#}", anyhow::Error::new(error));
    }
    Err(with_log(&error, log))
}

pub fn start(host: &Host, instance: &mut Instance) -> Result<Started> {
    let claim = match instance.claim() {
        Err(Error::Running(_)) => return Ok(Started::Already),
        claim => claim?,
    };
    let streaming = Streaming::recorded(&instance.metadata.other);
    let image = image_of(host, instance, streaming)?;
    let (metadata, options) = (&instance.metadata, instance.metadata.options());
    plan::check(&options)?;
    vm::vmm::check_ports(&options.ports)?;
    let role = role(instance.name(), metadata.machine_id().into(), &options, &metadata.choices(), &image, streaming);
    let plan = plan::make(host, &image, &options, role)?;
    launch(instance, claim, &plan).map_err(|error| with_log(&error, Ok(instance.log_path())))?;
    Ok(Started::Now)
}

fn choices_of(options: &CreateOptions, image: &RunConfig) -> Result<Choices> {
    let CreateOptions { vm, env, user, workdir, init, service, delete_when_stopped, .. } = options.clone();
    let mut choices = Choices {
        hostname: vm.hostname,
        hosts: vm.hosts,
        mounts: vm.mounts,
        env,
        user,
        workdir,
        delete_when_stopped,
        ..Choices::default()
    };
    let Some(service) = service else {
        return Ok(Choices { init: if init { InitChoice::Ours } else { InitChoice::ImageIfAny }, ..choices });
    };
    ensure!(
        !delete_when_stopped || service.restart == Restart::No,
        Kind::InvalidInput.error("--rm and --restart do not go together")
    );
    let how = RunOptions { boot: service.boot, entrypoint: service.entrypoint, init, ..RunOptions::default() };
    let Workload { boots, argv, is_pid_1 } = Workload::of(image, &how, &service.command)?;
    ensure!(
        !argv.is_empty() || service.restart == Restart::No,
        Kind::InvalidInput.error("--restart needs a command, and this guest only boots its init")
    );
    let argv = argv.into_iter().map(OsString::into_string).collect::<Result<Vec<_>, _>>();
    let argv = argv.map_err(|word| Kind::InvalidInput.error(format!("{word:?} is not UTF-8, and cannot be kept")))?;
    let (terminal, open_stdin, restart) = (service.terminal, service.open_stdin, service.restart);
    choices.init = if boots { InitChoice::Image } else { InitChoice::Ours };
    choices.service = (!argv.is_empty()).then_some(StoredService { argv, is_pid_1, terminal, open_stdin, restart });
    Ok(choices)
}

fn role(
    name: &str,
    machine_id: String,
    options: &VmOptions,
    choices: &Choices,
    image: &Bootable,
    streaming: Streaming,
) -> Role {
    let config = &image.config.run;
    let main = |service| MainCommand { service, config: choices.applied_to(config), stop_signal: stop_signal(config) };
    Role {
        lifetime: Lifetime::Instance(Box::new(Lasting {
            name: name.to_owned(),
            main: choices.service.clone().map(main),
            delete_when_stopped: choices.delete_when_stopped,
        })),
        identity: plan::identity(Identity { hostname: name.to_owned(), machine_id, hosts: Vec::new() }, options),
        init: match choices.init {
            InitChoice::ImageIfAny => Init::ImageIfAny,
            InitChoice::Image => Init::Image,
            InitChoice::Ours => Init::Ours,
        },
        side_job: if streaming.no_fill { SideJob::None } else { SideJob::Fill },
    }
}

fn image_of(host: &Host, instance: &Instance, streaming: Streaming) -> Result<Bootable> {
    let digest = &instance.metadata.lower_digest;
    let options = BootOptions { lazy: streaming.lazy, ..BootOptions::default() };
    image::bootable_pinned(&host.images, digest, &options).with_context(|| format!("cannot open its image {digest}"))
}

fn launch(instance: &mut Instance, claim: Claim, plan: &Plan) -> Result<()> {
    upper::format_if_fresh(instance.upper())?;
    Supervised::instance(plan, instance, claim)?;
    match instance.reload() {
        // Its service has ended already, and it was to go with that.
        Err(Error::NotFound(_)) => Ok(()),
        reloaded => Ok(reloaded?),
    }
}
