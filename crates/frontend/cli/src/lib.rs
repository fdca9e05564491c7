//! The command line. Each command parses, calls the library, and prints.

mod bars;
mod command;
mod context;
mod disk;
mod environment;
mod health;
mod image;
mod instance;
mod key;
mod labels;
mod log;
mod login;
mod manuals;
mod network;
#[cfg(all(feature = "kubernetes", target_os = "linux"))]
mod node;
mod options;
mod output;
mod pool;
mod prune;
mod registry;
mod run;
mod services;
mod signals;
mod snapshot;
mod stdio;
mod system;
mod terminal;
mod vm_args;
mod volume;

use std::process::ExitCode;

use api::ErrorKind;
use api::errors::Result;
use clap::{CommandFactory, Parser, Subcommand};

use self::bars::Bars;
use self::context::{Context, Globals};

/// Turn any OCI image into the root disk of a microVM, and store, ship, stream and boot it
#[derive(Parser)]
#[command(name = "subfloor", version)]
struct Cli {
    #[command(flatten)]
    globals: Globals,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a command in a throwaway VM and exit with its status, or keep it running as a service
    Run(Box<run::Args>),
    #[command(flatten)]
    Instance(instance::Command),
    /// Copy instances, to clone them later
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Manage the disks that outlive instances
    #[command(subcommand)]
    Volume(volume::Command),
    /// Manage the networks on which guests find each other
    #[command(subcommand)]
    Network(network::Command),
    /// Build, ship and manage images
    #[command(subcommand)]
    Image(image::Command),
    /// Serve root disks to any VMM
    #[command(subcommand)]
    Disk(disk::Command),
    /// Check this host, and see and reclaim space
    #[command(subcommand)]
    System(system::Command),
    /// Pull and tag every image that the config names
    PullImages,
    /// Run a registry, and collect its garbage
    #[command(subcommand)]
    Registry(registry::Command),
    /// Run the pods of a Kubernetes node in microVMs
    #[cfg(all(feature = "kubernetes", target_os = "linux"))]
    #[command(subcommand)]
    Node(node::Command),
    /// Store each layer once, in a bucket or a directory, and boot from there
    Pool(pool::Args),
    /// Check a registry's password, and store it where Docker and Podman look
    Login(login::Login),
    /// Remove a registry's stored password
    Logout(login::Registry),
    /// Docker's spelling of `image ls`
    #[command(hide = true)]
    Images,
    /// Docker's spelling of `image pull`
    #[command(hide = true)]
    Pull(image::pull::Args),
    /// Docker's spelling of `image push`
    #[command(hide = true)]
    Push(image::push::Args),
}

impl Command {
    fn run(self, context: &Context) -> Result<ExitCode> {
        let done = |()| ExitCode::SUCCESS;
        match self {
            Self::Run(args) => Ok(args.run(context)),
            Self::Instance(command) => command.run(context),
            Self::Snapshot(command) => command.run(context).map(done),
            Self::Volume(command) => command.run(context).map(done),
            Self::Network(command) => command.run(context).map(done),
            Self::Image(command) => command.run(context).map(done),
            Self::Disk(command) => command.run(context).map(done),
            Self::System(command) => command.run(context).map(done),
            Self::PullImages => image::pull::configured(context).map(done),
            Self::Registry(command) => command.run(context).map(done),
            #[cfg(all(feature = "kubernetes", target_os = "linux"))]
            Self::Node(command) => command.run(context).map(done),
            Self::Pool(args) => args.run(context).map(done),
            Self::Login(args) => args.run(context).map(done),
            Self::Logout(args) => login::logout(context, &args).map(done),
            Self::Images => image::Command::Ls.run(context).map(done),
            Self::Pull(args) => args.run(context).map(done),
            Self::Push(args) => args.run(context).map(done),
        }
    }
}

/// Prints the help or the version that was asked for, or what is wrong with the arguments.
fn exit_with_usage(error: &clap::Error) -> ! {
    let wants_json = std::env::args_os().take_while(|word| word != "--").any(|word| word == "--json");
    if !(wants_json && error.use_stderr()) {
        error.exit();
    }
    let text = error.render().to_string();
    let (message, hint) = match text.strip_prefix("error: ") {
        Some(text) => text.split_once("\n\n").unwrap_or((text, "")),
        None => ("a command is missing", text.as_str()),
    };
    let on_one_line = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    output::show_json_error(&ErrorKind::InvalidInput.error(on_one_line(message)).with_hint(on_one_line(hint)));
    std::process::exit(error.exit_code())
}

pub fn main() -> ExitCode {
    #[cfg(all(feature = "kubernetes", target_os = "linux"))]
    if kubernetes::shim::is_called() {
        return node::shim();
    }
    let Cli { globals, command } = Cli::try_parse().unwrap_or_else(|error| exit_with_usage(&error));
    let context = Context { globals, progress: Bars::stderr(), command_line: Cli::command };
    log::to_notes(context.progress.clone());
    command.run(&context).unwrap_or_else(|error| {
        context.show_error(&error);
        ExitCode::FAILURE
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_flags_clash() {
        super::Cli::command().debug_assert();
    }
}
