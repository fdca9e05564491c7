//! `subfloor node`: the service that stands between the kubelet and containerd for images, and the settings that
//! lead those two to it.

pub mod config;
mod containerd;
mod images;
mod pulls;
mod snapshots;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use base::{At, Context, Kind, Lock, Result, ensure};
use image::Images;
pub use image::Settings;
use sandbox::Host;
use sandbox::pod::{Origin, Pod, PodOptions};

use self::containerd::Containerd;
use self::images::ImageService;
use self::snapshots::Snapshotter;
use crate::records::{self, Records};
use crate::rpc::{Status, cri, grpc};

/// How long the login of a pod that has gone may stay on the node.
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// For the kubelet and for containerd alike.
pub fn socket() -> PathBuf {
    Path::new(crate::RUN_DIRECTORY).join("node.sock")
}

/// Until the process is ended, which it may be at any time. `program` is the `subfloor` binary.
pub fn serve(
    settings: &Settings,
    containerd: &Path,
    program: PathBuf,
    on_listening: impl FnOnce() -> Result<()>,
) -> Result<()> {
    ensure!(rustix::process::geteuid().is_root(), Kind::Unauthorized.error("the service of a node needs root"));
    let images = crate::open_images(settings)?;
    // It holds the layers of private images.
    fs::set_permissions(images.store.root(), Permissions::from_mode(0o700)).at("protect", images.store.root())?;
    base::create_private_dir(crate::RUN_DIRECTORY.as_ref())?;
    let busy = || Kind::Busy.error("`subfloor node serve` is running already");
    let _only_one = Lock::try_take(&socket().with_extension("lock"))?.ok_or_else(busy)?;
    records::publish_settings(images.settings())?;
    base::remove_file(&socket())?;
    let listener = base::socket::listen(&socket())?;
    listener.set_nonblocking(true)?;

    let snapshotter = Arc::new(Snapshotter::new(Records::of(&images))?);
    let service = Arc::new(ImageService::new(images.clone(), Containerd(containerd.to_owned())));
    on_listening()?;
    let host = Host { images: images.clone(), program: Some(program) };
    thread::spawn(move || {
        prepare_template(&host).inspect_err(|error| tracing::warn!("no pod can start: {}", error.explained()))
    });
    images.runtime().block_on(async {
        tokio::spawn(sweep(service.clone(), images.clone()));
        let listener = tokio::net::UnixListener::from_std(listener)?;
        loop {
            let (socket, _) = listener.accept().await.context("cannot take a connection")?;
            let (service, snapshotter) = (service.clone(), snapshotter.clone());
            tokio::spawn(grpc::serve(socket, move |path, request| {
                let (service, snapshotter) = (service.clone(), snapshotter.clone());
                async move {
                    match (path.strip_prefix(cri::IMAGE_SERVICE), path.strip_prefix(crate::rpc::snapshots::SERVICE)) {
                        (Some(method), _) => service.answer(method, request).await,
                        (_, Some(method)) => tokio::task::block_in_place(|| snapshotter.answer(method, &request)),
                        _ => Err(Status::new(Status::UNIMPLEMENTED, format!("there is no {path}"))),
                    }
                }
            }));
        }
    })
}

async fn sweep(service: Arc<ImageService>, images: Images) {
    loop {
        if let Err(Status { message, .. }) = service.forget_pods().await {
            tracing::info!("cannot tell which pods have gone: {message}");
        }
        // containerd kills the shims that were starting when it was restarted, and a node seldom prunes.
        if let Err(error) = tokio::task::block_in_place(|| images.store.remove_dead_leases()) {
            tracing::warn!("{error}");
        }
        tokio::time::sleep(SWEEP_INTERVAL).await;
    }
}

/// For pods that have no limits. A pod of another size leaves its own template.
fn prepare_template(host: &Host) -> Result<()> {
    let shared = host.images.store.work_dir()?;
    let options = PodOptions { shared: shared.path().canonicalize()?, ..PodOptions::default() };
    let (sender, ended) = crossbeam_channel::bounded(1);
    Pod::start(host, &options, Origin::template(&host.images, &options)?, move |outcome| drop(sender.send(outcome)))?
        .stop();
    ended.recv().ok().context("the guest was lost")?
}

/// Before Subfloor is taken off a node: removes the images that containerd has without their layers, which no other
/// runtime could run. Returns how many. Fails while a pod has a guest.
pub fn clear(settings: &Settings, containerd: &Path) -> Result<usize> {
    let sockets = base::list(&Path::new(crate::RUN_DIRECTORY).join("pods"))?;
    let running = sockets.iter().filter(|socket| base::socket::connect(socket).is_ok()).count();
    ensure!(
        running == 0,
        Kind::Busy.error(format!("{running} of the node's pods run in microVMs")).with_hint("delete them first")
    );
    let images = crate::open_images(settings)?;
    let service = ImageService::new(images.clone(), Containerd(containerd.to_owned()));
    Ok(images.runtime().block_on(service.remove_streamed())?)
}
