//! A pod's sandbox: its guest, and the images and volumes that its containers have given that guest.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use base::{At, Context, Kind, Result, ensure, namespace};
use image::Images;
use image::container::ContainerImage;
use oci::Reference;
use protocol::container::{self as guest, ContainerSetup, Root, Scratch, Source};
use protocol::mux::lock;
use sandbox::Host;
use sandbox::pod::{Origin, Pod, PodOptions};
use store::Lease;

use super::process::{KILLED, LOST, Loss, Process};
use super::refusal::refusal;
use super::shares::{Manner, Shared, Shares};
use super::spec::{Resources, Spec};
use super::volumes::{self, Owner, Volume};
use super::{cgroup, container};
use crate::records::{self, CHAIN_FILE, Pulled, Records, Users};

/// In the host's directory of an `emptyDir`. There the kubelet counts its size, and keeps it for as long as the pod.
const DISK_FILE: &str = ".subfloor.ext4";

pub struct Sandbox {
    /// It stands for the guest, and has no program.
    pub process: Arc<Process>,
    pub loss: Arc<Loss>,
    uid: String,
    host: Host,
    options: PodOptions,
    shares: Shares,
    /// Apart from `plugged`, whose lock is held while an image is opened, and that may wait for a registry.
    guest: Mutex<Guest>,
    plugged: Mutex<Plugged>,
}

enum Guest {
    /// Its first container decides what it starts from.
    Awaited,
    Running(Pod),
    Stopped,
}

#[derive(Default)]
struct Plugged {
    /// By [`Pulled::pinned`].
    images: BTreeMap<String, (Root, Lease)>,
    /// By the host's directory.
    scratch: BTreeMap<PathBuf, Scratch>,
    /// The lowest that a container has asked for.
    oom_score: Option<i32>,
}

impl Sandbox {
    pub fn new(spec: &Spec, program: PathBuf, process: Arc<Process>) -> Result<Self> {
        let images = crate::open_images(&records::published_settings()?)?;
        let number = |name| spec.annotation(name).parse::<u64>().unwrap_or(0);
        let limited_cpus = number("sandbox-cpu-quota").div_ceil(number("sandbox-cpu-period").max(1));
        let (is_memory_limited, shares) = (cgroup::enter(&spec.linux.cgroups_path)?, Shares::new()?);
        let options = PodOptions {
            hostname: spec.hostname.clone(),
            cpus: limited_cpus.max(number("sandbox-cpu-shares").div_ceil(1024)).try_into()?,
            memory_bytes: number("sandbox-memory"),
            is_memory_limited: is_memory_limited && number("sandbox-memory") > 0,
            sysctls: spec.linux.sysctl.clone(),
            network_namespace: spec.namespace("network").map(Path::to_owned),
            shared: shares.directory.clone(),
            has_persistent_volumes: volumes::has_persistent(spec.annotation("sandbox-uid"))?,
        };
        let (uid, host) = (spec.annotation("sandbox-uid").to_owned(), Host { images, program: Some(program) });
        let (guest, plugged) = (Mutex::new(Guest::Awaited), Mutex::default());
        Ok(Self { process, loss: Arc::default(), uid, host, options, shares, guest, plugged })
    }

    pub fn start(&self) -> Result<()> {
        if self.host.images.config.warm_pods.as_ref().is_some_and(|prefixes| !prefixes.is_empty()) {
            return Ok(());
        }
        self.start_guest(&self.host, Origin::template(&self.host.images, &self.options)?).map(drop)
    }

    fn start_guest(&self, host: &Host, origin: Origin) -> Result<Pod> {
        let (process, loss) = (self.process.clone(), self.loss.clone());
        let on_end = move |outcome: Result<()>| {
            let failure =
                outcome.inspect_err(|error| tracing::warn!("the pod's guest has ended: {}", error.explained()));
            let reason = failure.as_ref().map_or_else(base::Error::explained, |()| "it was stopped".into());
            loss.set_reason(base::printable(&reason));
            process.end(if failure.is_err() { LOST } else { KILLED });
        };
        let started = namespace::inside(&self.shares.namespace, || Pod::start(host, &self.options, origin, on_end));
        let (pod, mut guest) = (started.context("cannot start the pod's guest")?, lock(&self.guest));
        match *guest {
            Guest::Awaited => *guest = Guest::Running(pod.clone()),
            Guest::Running(_) | Guest::Stopped => pod.stop(),
        }
        Ok(pod)
    }

    pub fn guest(&self) -> Result<Pod> {
        match &*lock(&self.guest) {
            Guest::Running(pod) => Ok(pod.clone()),
            Guest::Awaited | Guest::Stopped => Err(Kind::NotRunning.error("the pod's guest is not running")),
        }
    }

    /// Its process ends once nothing of the guest is left.
    pub fn stop(&self) {
        match std::mem::replace(&mut *lock(&self.guest), Guest::Stopped) {
            Guest::Running(pod) => pod.stop(),
            Guest::Awaited => self.process.end(KILLED),
            Guest::Stopped => {}
        }
    }

    /// `snapshot` is the root that containerd has for it. The result keeps its mounts.
    pub fn add_container(
        &self,
        id: &str,
        spec: &Spec,
        snapshot: &Path,
        processes_of: Option<String>,
    ) -> Result<Vec<Arc<Shared>>> {
        let restrictions = container::restrictions(spec)?;
        let mut plugged = lock(&self.plugged);
        let root = self.root_for(&self.find_image(spec, snapshot)?, &mut plugged)?;
        let (pod, mut shared, mut mounts) = (self.guest()?, Vec::new(), Vec::new());
        let owner = Owner { pod_uid: &self.uid, sandbox: &self.process.target.id, container: id };
        for mount in spec.mounts.iter().filter(|it| !container::STANDARD_MOUNTS.contains(&(&it.kind, &it.destination)))
        {
            let (target, read_only) = (mount.destination.clone(), mount.is_read_only());
            ensure!(mount.kind == "bind", refusal(format!("a mount of the type {:?} at {target}", mount.kind)));
            let source = match volumes::classify(&mount.source, &owner)? {
                Volume::Scratch { directory, below } => scratch(&pod, directory, below, &mut plugged)?,
                Volume::OfImage => Source::Image,
                Volume::OfHost => {
                    let manner = Manner { read_only, follows_host: mount.has("rslave") };
                    let added = self.shares.add(&mount.source, manner).at("share", &mount.source)?;
                    Source::Path(shared.push_mut(added).path_in_guest())
                }
            };
            mounts.push(guest::Mount { source, target, read_only });
        }
        let limits = container::limits(&spec.linux.resources);
        pod.add_container(ContainerSetup { id: id.to_owned(), root, mounts, processes_of, restrictions, limits })?;

        // When the node runs out of memory, the VMM stands for the containers. Only a privilege can lower its score.
        if let Some(score) = spec.process.oom_score_adj.filter(|score| plugged.oom_score.is_none_or(|old| *score < old))
        {
            plugged.oom_score = Some(score);
            let _ = pod.vmm_pid().map(|pid| fs::write(format!("/proc/{pid}/oom_score_adj"), score.to_string()));
        }
        Ok(shared)
    }

    pub fn limit(&self, id: &str, resources: &Resources) -> Result<()> {
        resources.check()?;
        let room = self.options.memory_for_containers(&self.host.images);
        ensure!(
            u64::try_from(resources.memory.limit).unwrap_or(0) <= room,
            refusal("more memory than it has started with")
        );
        self.guest()?.limit(id, container::limits(resources))
    }

    /// Only among the images that this pod has asked for. Neither the snapshot nor the name that containerd gives can
    /// tell two images apart that claim the same layers, as a warm one and its base do.
    fn find_image(&self, spec: &Spec, snapshot: &Path) -> Result<Pulled> {
        let name = spec.annotation("image-name");
        let chain = fs::read_to_string(snapshot.with_file_name(CHAIN_FILE)).map_err(|_| {
            let hint = "`subfloor node config` sets that";
            Kind::InvalidInput.error("containerd's runtime subfloor must use the snapshotter subfloor").with_hint(hint)
        })?;
        let mut images = Records::of(&self.host.images).pods.get(&self.uid)?.unwrap_or_default().images;
        images.retain(|_, pulled| pulled.chain.to_string() == chain);
        let named = name.parse::<Reference>().ok().and_then(|name| images.remove(&name.to_string()));
        let pulled = named.or_else(|| images.into_values().next()).ok_or_else(|| {
            let hint = "check the kubelet's imageServiceEndpoint, and make the pod anew";
            Kind::NotFound
                .error(format!("this pod has not pulled {name} through `subfloor node serve`"))
                .with_hint(hint)
        })?;
        ensure!(
            Users::read_from(snapshot)?.digest() == pulled.users,
            Kind::Busy.error(format!("another image claims the layers of {name}, and has other users"))
        );
        Ok(pulled)
    }

    fn root_for(&self, pulled: &Pulled, plugged: &mut Plugged) -> Result<Root> {
        if let Some((root, _)) = plugged.images.get(&pulled.pinned) {
            return Ok(*root);
        }
        let reference = pulled.reference()?;
        let images = records::logged_in(&self.host.images, &reference, pulled.login.as_ref());
        let image = image::container::open(&images, &reference)?;
        if matches!(*lock(&self.guest), Guest::Awaited) {
            if let Some(origin) = self.warm_origin(&images, &image, &reference) {
                return self.start_guest(&Host { images, ..self.host.clone() }, origin).map(|_| Root::Guest);
            }
            self.start_guest(&self.host, Origin::template(&self.host.images, &self.options)?)?;
        }
        let root = self.guest()?.add_image(&images, image.root)?;
        plugged.images.insert(pulled.pinned.clone(), (root, image.lease));
        Ok(root)
    }

    fn warm_origin(&self, images: &Images, image: &ContainerImage, reference: &Reference) -> Option<Origin> {
        let is_allowed = images.config.warm_pods.as_ref().is_some_and(|prefixes| prefixes.cover(reference));
        let origin = (image.is_warm && is_allowed).then(|| Origin::warm(images, &self.options, reference))?;
        origin.inspect_err(|error| tracing::warn!("starting without the saved guest of {reference}: {error:#}")).ok()
    }
}

fn scratch(pod: &Pod, directory: PathBuf, below: String, plugged: &mut Plugged) -> Result<Source> {
    // The kubelet has given it the pod's fsGroup.
    let found = directory.metadata().at("examine", &directory)?;
    let place = match (plugged.scratch.get(&directory), volumes::size_in_memory(&directory)?) {
        (Some(place), _) => place.clone(),
        (None, Some(bytes)) => Scratch::Memory { number: plugged.scratch.len().try_into()?, bytes },
        (None, None) => Scratch::Disk(pod.add_disk(&directory.join(DISK_FILE))?),
    };
    plugged.scratch.insert(directory, place.clone());
    Ok(Source::Scratch { place, mode: found.mode() & 0o7777, group: found.gid(), below })
}
