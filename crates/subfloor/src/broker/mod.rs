//! Answers a guest's requests for credentials, which stay on the host.

mod aws;
mod docker;
mod ssh;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use files::printable;
use vm::broker::{Answer, Ask, Forward, Service};

use crate::Subfloor;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Credential options")]
pub(crate) struct ForwardOptions {
    /// Let the guest use these credentials of the host
    #[arg(long, value_name = "KINDS", value_delimiter = ',', value_parser = ["ssh", "docker", "aws"])]
    forward: Vec<String>,
    /// With --forward docker: a registry whose credentials the guest may have
    #[arg(long, value_name = "HOST[:PORT]", value_delimiter = ',', value_parser = docker::parse_registry)]
    forward_registry: Vec<String>,
    /// With --forward aws: a shell command that prints credentials as a credential_process does
    #[arg(long, value_name = "COMMAND")]
    forward_aws_command: Option<String>,
}

impl ForwardOptions {
    fn has(&self, service: Service) -> bool {
        self.forward.iter().any(|name| name == service.name())
    }

    pub fn check(&self) -> Result<()> {
        let together = "go together: give both or neither";
        ensure!(
            self.has(Service::Docker) != self.forward_registry.is_empty(),
            "--forward docker and --forward-registry {together}"
        );
        ensure!(
            self.has(Service::Aws) == self.forward_aws_command.is_some(),
            "--forward aws and --forward-aws-command {together}"
        );
        Ok(())
    }

    pub fn forward(&self) -> Forward {
        Forward {
            ssh: self.has(Service::Ssh),
            registries: self.forward_registry.clone(),
            aws_command: self.forward_aws_command.clone(),
        }
    }
}

struct Broker {
    subfloor: Subfloor,
    forward: Forward,
    aws: aws::Source,
}

impl Subfloor {
    /// `log` gets a line for each request, which never holds a secret.
    pub(crate) fn broker(&self, forward: &Forward, log: impl Fn(&str) + Send + Sync + 'static) -> vm::broker::Broker {
        let broker = Broker { subfloor: self.clone(), forward: forward.clone(), aws: aws::Source::default() };
        Arc::new(move |ask| {
            let (answer, outcome) = match broker.answer(&ask) {
                Ok(bytes) => (Answer::Granted(bytes), "granted".to_owned()),
                Err(error) if broker.forward.offers(ask.service()) => {
                    (Answer::Refused(format!("{error:#}")), format!("refused: {error:#}"))
                }
                Err(error) => (Answer::Off(error.to_string()), "refused: it is not forwarded".to_owned()),
            };
            log(&printable(&format!("forward {}: {}: {outcome}", ask.service().name(), describe(&ask))));
            answer
        })
    }
}

impl Broker {
    fn answer(&self, ask: &Ask) -> Result<vm::broker::Bytes> {
        let Self { subfloor, forward, aws } = self;
        let name = ask.service().name();
        ensure!(
            forward.offers(ask.service()),
            "{name} is not forwarded to this guest; start one with --forward {name}"
        );
        let aws_credentials =
            || aws.credentials(subfloor, forward.aws_command.as_deref().context("there is no command")?);
        Ok(vm::broker::Bytes(match ask {
            Ask::Ssh(message) => ssh::relay(&message.0)?,
            Ask::DockerGet(server) => docker::credentials(subfloor, &forward.registries, server)?,
            Ask::DockerList => docker::list(&forward.registries),
            Ask::Aws => aws_credentials()?.for_container(),
            Ask::Health(Service::Ssh) => ssh::health()?.into_bytes(),
            Ask::Health(Service::Docker) => docker::health(subfloor, &forward.registries)?.into_bytes(),
            Ask::Health(Service::Aws) => format!("valid until {}", aws_credentials()?.expiry()).into_bytes(),
        }))
    }
}

fn describe(ask: &Ask) -> String {
    match ask {
        Ask::Ssh(message) => ssh::describe(&message.0),
        // A URL may hold a password.
        Ask::DockerGet(server) => {
            format!("credentials for {}", docker::parse_registry(server).as_deref().unwrap_or("no valid host"))
        }
        Ask::DockerList => "list registries".into(),
        Ask::Aws => "credentials".into(),
        Ask::Health(_) => "health".into(),
    }
}
