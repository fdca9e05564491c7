//! A guest that lasts for one command.

use std::ffi::OsString;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use image::Bootable;
use vm::agent::{self, Exec, Signals};
use vm::broker::Broker;
use vm::{Init, Log, Spec, Vm, WorkDir};

use super::{CommandOptions, VmOptions, command, with_log};
use crate::Subfloor;
use crate::lazy::Attach;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct RunOptions {
    /// Start the image's init as PID 1, and the command beside it
    #[arg(long)]
    pub boot: bool,
    /// Run this in place of the image's entrypoint and command
    #[arg(long, value_name = "PROGRAM")]
    pub entrypoint: Option<OsString>,
    /// The command [default: the image's]
    #[arg(value_name = "CMD", trailing_var_arg = true)]
    pub command: Vec<OsString>,
    #[command(flatten)]
    pub how: CommandOptions,
    #[command(flatten)]
    pub vm: VmOptions,
}

impl RunOptions {
    /// Whether the guest starts the image's init.
    pub fn boots(&self, image: &oci::RunConfig) -> Result<bool> {
        Ok(command::plan(image, self.entrypoint.as_ref(), &self.command, self.boot)?.0)
    }
}

impl Subfloor {
    /// Returns the command's exit status.
    pub(crate) fn run(&self, image: &Bootable, options: &RunOptions) -> Result<u8> {
        let pid = Arc::<OnceLock<u32>>::default();
        let vmm = pid.clone();
        let attach = Attach { vmm: options.vm.kind(), instance: None, vmm_pid: Box::new(move || vmm.get().copied()) };
        let root = self.attach_root(&image.root, attach)?;
        let started = |vm: &Vm| _ = pid.set(vm.pid());
        root.explain(self.run_on(image, self.boot_media(image, root.lower()), options, started))
    }

    /// Like [`Self::run`], on disks that the caller provides.
    pub(crate) fn run_on(
        &self,
        image: &Bootable,
        media: vm::Media,
        options: &RunOptions,
        started: impl FnOnce(&Vm),
    ) -> Result<u8> {
        let config = &image.config.run;
        let (boot, argv) = command::plan(config, options.entrypoint.as_ref(), &options.command, options.boot)?;
        let command = (!argv.is_empty()).then(|| options.how.exec(config, argv));
        let launcher = self.launcher(options.vm.kind(), image)?;

        let signals = Signals::catch().context("cannot catch signals")?;
        let directory = WorkDir::new(&self.store)?;
        let machine_id = vm::new_machine_id();
        let spec = Spec {
            hostname: machine_id[..12].to_owned(),
            machine_id,
            init: if boot { Init::Image } else { Init::Ours },
            lasting: false,
            media,
            upper: directory.path().join("upper.ext4"),
            machine: options.vm.machine(&launcher.accel),
        };
        vm::upper::create_throwaway(&spec.upper, self.upper_size(&options.vm))?;
        let log = Log::open(&directory.path().join("console.log"))?;
        let vm = Vm::start(&self.store, &launcher, &spec, &log, None)?;
        started(&vm);
        let broker = self.broker(&spec.machine.forward, |line| tracing::info!("{line}"));
        let outcome = see_through(&vm, &broker, command.as_ref(), &signals);
        drop(vm);
        match outcome {
            Ok(status) => Ok(status?),
            Err(vm::Error::Interrupted(signal)) => Ok(128 + signal),
            Err(error) => Err(with_log(error, log.keep(&self.store, "run"))),
        }
    }
}

/// The outer error is the guest's, and its console may tell more. The inner one is only the command's.
fn see_through(
    vm: &Vm,
    broker: &Broker,
    command: Option<&Exec>,
    signals: &Signals,
) -> Result<Result<u8, agent::Error>, vm::Error> {
    let link = vm.connect(broker, || signals.pending())?;
    let Some(command) = command else {
        loop {
            if let Some(ending) = vm.wait(Duration::from_millis(100)) {
                return ending.map(|_| Ok(0));
            }
            signals.pending().map_or(Ok(()), |signal| Err(vm::Error::Interrupted(signal)))?;
        }
    };
    match link.agent().and_then(|agent| agent.exec(command, signals)) {
        Err(agent::Error::Lost) => vm.cause_of_silence().map_or(Ok(Err(agent::Error::Lost)), Err),
        status => Ok(status),
    }
}
