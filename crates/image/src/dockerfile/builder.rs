//! The outside programs that run a Dockerfile's instructions.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, io};

use anyhow::{Context, Result, bail, ensure};
use oci::Digest;

use super::DockerfileOptions;

/// The layout that a build leaves in its working directory.
pub(super) const RESULT: &str = "result";
/// What a build finds in its working directory.
pub(super) const DOCKERFILE: &str = "subfloor.Dockerfile";
const IMAGE_ID_FILE: &str = "image-id";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Builder {
    Docker,
    Podman,
    Buildah,
}

/// An image of the store, laid out for the builder.
pub(super) struct Base {
    /// In the Dockerfile, and of its layout in the working directory.
    pub name: String,
    pub manifest: Digest,
}

impl Builder {
    fn program(self) -> &'static str {
        match self {
            Self::Docker => "docker",
            Self::Podman => "podman",
            Self::Buildah => "buildah",
        }
    }

    /// `named` if it works, else the first that does.
    pub fn choose(named: Option<Self>) -> Result<Self> {
        let mut reasons = Vec::new();
        for &builder in [Self::Docker, Self::Podman, Self::Buildah]
            .iter()
            .filter(|&&builder| named.is_none_or(|named| named == builder))
        {
            match builder.check() {
                Ok(()) => return Ok(builder),
                Err(reason) => reasons.push(format!("{}: {reason:#}", builder.program())),
            }
        }
        bail!("no builder works ({}); install buildah, podman, or Docker with buildx", reasons.join("; "))
    }

    fn check(self) -> Result<()> {
        let probes: &[&[&str]] = match self {
            Self::Docker => &[&["version"], &["buildx", "inspect"]],
            Self::Podman | Self::Buildah => &[&["info"]],
        };
        for probe in probes {
            let output = match Command::new(self.program()).args(*probe).stdin(Stdio::null()).output() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => bail!("it is not installed"),
                output => output?,
            };
            let complaint = String::from_utf8_lossy(&output.stderr);
            ensure!(output.status.success(), "{}", complaint.lines().next().unwrap_or("it fails"));
        }
        Ok(())
    }

    /// Leaves the image in the layout [`RESULT`] of `work`.
    pub(super) fn build(self, context: &Path, options: &DockerfileOptions, bases: &[Base], work: &Path) -> Result<()> {
        self.run(self.build_command(options, bases).args(["--file", DOCKERFILE]).arg(context), work)?;
        if self != Self::Docker {
            let id = fs::read_to_string(work.join(IMAGE_ID_FILE)).context("the builder named no image")?;
            let id = id.trim().trim_start_matches("sha256:");
            self.run(Command::new(self.program()).args(["push", "--quiet", id, &format!("oci:{RESULT}")]), work)?;
        }
        Ok(())
    }

    /// Every path in it is relative and ours, so that no comma in a user's can pass for an option.
    fn build_command(self, options: &DockerfileOptions, bases: &[Base]) -> Command {
        let mut command = Command::new(self.program());
        match self {
            Self::Docker => command.args([
                "buildx",
                "build",
                "--provenance=false",
                &format!("--output=type=oci,tar=false,dest={RESULT}"),
            ]),
            Self::Podman | Self::Buildah => {
                command.args(["build", "--layers", "--format=oci", "--iidfile", IMAGE_ID_FILE])
            }
        };
        if self == Self::Buildah && lacks_a_runtime() {
            command.arg("--isolation=chroot");
        }
        command.args(bases.iter().map(|Base { name, manifest }| match self {
            Self::Docker => format!("--build-context={name}=oci-layout://{name}@{manifest}"),
            Self::Podman | Self::Buildah => format!("--build-context={name}=container-image://oci:{name}"),
        }));
        command.args(options.target.iter().map(|target| format!("--target={target}")));
        command.args(options.platform.iter().map(|platform| format!("--platform={platform}")));
        command.args(options.build_arg.iter().map(|argument| format!("--build-arg={argument}")));
        command
    }

    /// The builder's output is progress, so all of it goes to standard error.
    fn run(self, command: &mut Command, work: &Path) -> Result<()> {
        let status = command.current_dir(work).stdin(Stdio::null()).stdout(io::stderr()).status();
        let status = status.with_context(|| format!("cannot run {}", self.program()))?;
        ensure!(status.success(), "{} failed ({status}); its output above says why", self.program());
        Ok(())
    }
}

/// Without one, Buildah can run instructions only in a chroot.
fn lacks_a_runtime() -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = || env::split_paths(&path).chain(["/usr/sbin".into()]);
    ["BUILDAH_ISOLATION", "BUILDAH_RUNTIME"].iter().all(|variable| env::var_os(variable).is_none())
        && !["crun", "runc"].iter().any(|runtime| directories().any(|directory| directory.join(runtime).exists()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn docker_and_podman_get_their_own_spellings() {
        let options = DockerfileOptions {
            file: None,
            target: Some("app".into()),
            build_arg: vec!["A=1,2".into()],
            platform: "linux/arm64".parse().ok(),
            builder: None,
        };
        let manifest = Digest::of(b"");
        let bases = [Base { name: "base".into(), manifest: manifest.clone() }];
        let line = |builder: Builder| {
            builder
                .build_command(&options, &bases)
                .get_args()
                .collect::<Vec<_>>()
                .join(" ".as_ref())
                .into_string()
                .unwrap()
        };
        let rest = "--target=app --platform=linux/arm64 --build-arg=A=1,2";
        let docker = "buildx build --provenance=false --output=type=oci,tar=false,dest=result";
        assert_eq!(line(Builder::Docker), format!("{docker} --build-context=base=oci-layout://base@{manifest} {rest}"));
        let podman = "build --layers --format=oci --iidfile image-id";
        assert_eq!(line(Builder::Podman), format!("{podman} --build-context=base=container-image://oci:base {rest}"));
    }
}
