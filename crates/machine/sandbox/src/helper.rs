//! Helpers: the processes that work for a guest beside its VMM. Each gets one job, and only what that needs.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{env, fs};

use ::disk::FailedRead;
use base::retry::Policy;
use base::{Context, Kind, Result};
use image::{Environment, Progress, Reads, RootDisk};
use network::Traffic;
use serde::{Deserialize, Serialize};
use store::Store;
use vm::{Cable, Disk, ShareJob, Transport};

use crate::child::{Child, ChildSocket, Notes, Parent, Report};
use crate::disk::{self, DiskJob, Fill, Front};
use crate::gateway::{self, Connection, GatewayJob};
use crate::plan::{MEMORY_DISK, Plan, ROOT_DISK};

/// For a helper that keeps dying.
const RESTARTS: Policy = Policy::unlimited(Duration::from_millis(10), Duration::from_secs(1));
/// After a run of this length the back-off starts over.
const STEADY_RUN: Duration = Duration::from_secs(10);
/// The names of those helpers. The others have the IDs of their disks.
pub const GATEWAY: &str = "gateway";
pub const SHARES: &str = "shares";

#[derive(Serialize, Deserialize)]
enum Job {
    Disk {
        job: DiskJob,
        environment: Environment,
        front: Front,
        #[serde(with = "base::any_path::optional")]
        stats_file: Option<PathBuf>,
    },
    Gateway(GatewayJob),
    Shares(ShareJob),
}

impl Job {
    fn kind(&self) -> &'static str {
        match self {
            Self::Disk { .. } => "disk",
            Self::Gateway(_) => "network",
            Self::Shares(_) => "share",
        }
    }

    fn role(&self) -> &'static str {
        match self {
            Self::Disk { .. } => "disk server",
            Self::Gateway(_) => "gateway",
            Self::Shares(_) => "share server",
        }
    }

    /// The command for a helper. A disk server runs the user's credential helpers, and so needs their environment.
    fn command(&self, program: &Path) -> Command {
        match self {
            Self::Disk { .. } => Command::new(program),
            Self::Gateway(_) => confine::clean_command(program, &gateway::VARIABLES),
            Self::Shares(_) => confine::clean_command(program, &[]),
        }
    }

    /// Names and confines the helper's own process, which has no other thread yet.
    fn confine(&self) -> Result<()> {
        let (name, policy) = match self {
            Self::Disk { .. } => return Ok(()),
            Self::Gateway(job) => (c"subfloor-net", job.policy()),
            Self::Shares(job) => (c"subfloor-share", job.policy()),
        };
        base::process::set_name(name);
        confine::confine_self(&policy, confine::Kernel::probe())
            .with_context(|| format!("cannot confine the {}", self.role()))
    }

    /// Why no other helper can take over from one that has died, if none can.
    fn why_no_restart(&self) -> Option<&'static str> {
        match self {
            Self::Disk { front: Front::Fuse(_) | Front::Mapped(_), .. } => Some("a FUSE file cannot be taken over"),
            Self::Shares(_) => Some("the guest's open files went with it"),
            Self::Disk { .. } | Self::Gateway(_) => None,
        }
    }

    /// Removes what a helper that was killed has left. A VMM cannot end while one of its reads waits for that.
    fn clean_up(&self) {
        match self {
            Self::Disk { front, .. } => front.remove_stale(),
            Self::Gateway(_) | Self::Shares(_) => {}
        }
    }
}

/// Does the job that our parent sends, for as long as that wants it.
pub fn help(progress: Progress) -> Result<()> {
    let parent = Parent::of_this_process()?;
    let job: Job = parent.job()?;
    job.confine()?;
    match job {
        Job::Gateway(job) => job.serve(&parent),
        Job::Shares(job) => {
            let descriptors = parent.descriptors(job.descriptor_count())?;
            let _serving = job.serve(descriptors)?;
            parent.report(&Report::Ready(PathBuf::new()));
            parent.wait_until_gone();
            Ok(())
        }
        Job::Disk { job, environment, front, stats_file } => disk::serve(
            &image::Images::inherit(environment, progress, vm::kernel::INIT)?,
            job,
            front,
            stats_file,
            &parent,
        ),
    }
}

/// What a supervisor hears of a helper.
pub enum News {
    /// With the kind of helper.
    Note(&'static str, String),
    Stalled(Option<String>),
    /// The guest must be ended. [`Helpers::finish`] gives the reason.
    Lost,
}

type OnNews = Arc<dyn Fn(&str, News) + Send + Sync>;

/// Those of one guest, by name.
pub struct Helpers {
    plan: Arc<Plan>,
    /// Private to the guest.
    directory: PathBuf,
    on_news: OnNews,
    disks: BTreeMap<String, Disk>,
    connection: Mutex<Option<Connection>>,
    /// Held while the gateway is replaced.
    renewing: Mutex<()>,
    running: Mutex<BTreeMap<String, Helper>>,
}

impl Helpers {
    /// Starts the gateway, and a server for each disk that needs one. `stats_file` is for the root disk's counters.
    pub fn new(
        store: &Store,
        plan: &Arc<Plan>,
        directory: &Path,
        stats_file: Option<PathBuf>,
        on_news: impl Fn(&str, News) + Send + Sync + 'static,
    ) -> Result<Self> {
        let (directory, on_news) = (directory.to_owned(), Arc::new(on_news));
        let mut helpers = Self {
            plan: plan.clone(),
            directory,
            on_news,
            disks: BTreeMap::new(),
            connection: Mutex::default(),
            renewing: Mutex::default(),
            running: Mutex::default(),
        };
        if let Some(stale) = &stats_file {
            base::remove_file(stale)?;
        }
        if let Some(gateway) = &plan.gateway {
            let name = plan.instance_name().unwrap_or(&plan.identity.hostname);
            let (connection, job, descriptors) =
                gateway.connect(store, plan.launcher.vmm, name, &plan.identity, &helpers.directory)?;
            // An instance's are shown by `port`.
            for port in connection.ports.iter().filter(|port| plan.is_attached() && !gateway.ports.contains(port)) {
                helpers.note_of_network(format!(
                    "the guest's port {}/{} is at {}",
                    port.guest_port, port.protocol, port.host
                ));
            }
            *helpers.connection() = Some(connection);
            helpers.start(GATEWAY, Job::Gateway(job), descriptors, String::new())?;
        }
        for (id, job) in &plan.disks {
            let disk = match &job.disk {
                RootDisk::File(path) => Disk::read_only(path, Transport::File),
                RootDisk::Chunked(_) => {
                    let front = Front::for_vmm(plan.launcher.vmm, &helpers.directory.join(id))?;
                    let (transport, stats_file) = (front.transport(), stats_file.clone().filter(|_| id == ROOT_DISK));
                    Disk::read_only(&helpers.serve_disk(id, job, front, stats_file)?, transport)
                }
            };
            helpers.disks.insert(id.clone(), disk);
        }
        Ok(helpers)
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// The one that the VMM is confined to.
    pub fn vmm_directory(&self) -> PathBuf {
        self.directory.join("vmm")
    }

    /// The image of a further container, for a VMM that runs. All of it is fetched in the background, since the login
    /// in `environment` may lapse.
    pub fn add_image(&self, root: RootDisk, environment: Environment) -> Result<Disk> {
        if let RootDisk::File(path) = &root {
            return Ok(Disk::read_only(path, Transport::File));
        }
        let id = format!("image-{}", &vm::random_id()[..8]);
        let front = Front::for_vmm(self.plan.launcher.vmm, &self.vmm_directory().join(&id))?;
        let (transport, lost_by) = (front.transport(), Some(FailedRead::Gone));
        let job = DiskJob { disk: root, fill: Some(Fill::default()), lost_by, records_reads: false };
        let job = Job::Disk { job, environment, front, stats_file: None };
        Ok(Disk::read_only(&self.start(&id, job, Vec::new(), String::new())?, transport))
    }

    pub fn connection(&self) -> MutexGuard<'_, Option<Connection>> {
        self.connection.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn cable(&self) -> Option<Cable> {
        self.connection().as_ref().map(|connection| connection.cable.clone())
    }

    /// Replaces the gateway by one for the guest's present networks, and then calls `rewire`. A gateway is confined to
    /// the networks that it started with, so it cannot be told of another.
    pub fn renew_gateway(&self, rewire: impl FnOnce(&Cable) -> Result<()>) -> Result<()> {
        let _turn = self.renewing.lock().unwrap_or_else(PoisonError::into_inner);
        let former = self.running().remove(GATEWAY).context("it has no gateway")?;
        let shared = former.shared.clone();
        former.finish()?;
        let renewed = match (&shared.job, &*self.connection()) {
            (Job::Gateway(job), Some(connection)) => Some(connection.renew(job, &shared.descriptors)?),
            _ => None,
        };
        let ((job, descriptors), cable) = renewed.zip(self.cable()).context("it has no gateway")?;
        self.start(GATEWAY, Job::Gateway(job), descriptors, String::new())?;
        rewire(&cable)
    }

    /// Through all of the guest's gateways so far. Nothing if it has none.
    pub fn traffic(&self) -> Option<Traffic> {
        self.running().get(GATEWAY).map(|gateway| *gateway.shared.traffic())
    }

    pub fn note_of_network(&self, note: String) {
        (self.on_news)(GATEWAY, News::Note("network", note));
    }

    /// As the VMM gets it.
    pub fn disk(&self, id: &str) -> Option<Disk> {
        self.disks.get(id).cloned()
    }

    /// Gives the file for the VMM to map.
    pub fn serve_memory(&self, job: &DiskJob) -> Result<PathBuf> {
        self.serve_disk(MEMORY_DISK, job, Front::for_memory(&self.directory.join(MEMORY_DISK)), None)
    }

    /// For the next VMM. The server for the last one ends.
    pub fn serve_shares(&self, job: ShareJob, descriptors: Vec<OwnedFd>) -> Result<()> {
        // If it was lost, that has cost only the last guest.
        let _ = self.end_shares();
        self.start(SHARES, Job::Shares(job), descriptors, String::new()).map(drop)
    }

    /// After its VMM has ended. Fails with the reason if the share server was lost.
    pub fn end_shares(&self) -> Result<()> {
        let former = self.running().remove(SHARES);
        former.map(Helper::finish).transpose().map(drop)
    }

    fn serve_disk(&self, id: &str, job: &DiskJob, front: Front, stats_file: Option<PathBuf>) -> Result<PathBuf> {
        // An instance's log has room for news of its root disk.
        let log_level = match env::var("SUBFLOOR_LOG") {
            _ if id != ROOT_DISK => String::new(),
            Ok(level) => level,
            Err(_) => if stats_file.is_some() { "info" } else { "" }.to_owned(),
        };
        let job = Job::Disk { job: job.clone(), environment: self.plan.environment.clone(), front, stats_file };
        self.start(id, job, Vec::new(), log_level)
    }

    /// Returns once the helper is ready, with the path that it has reported.
    fn start(&self, name: &str, job: Job, descriptors: Vec<OwnedFd>, log_level: String) -> Result<PathBuf> {
        let shared = Arc::new(Shared {
            name: name.to_owned(),
            program: self.plan.program.clone(),
            job,
            descriptors,
            log_level,
            on_news: self.on_news.clone(),
            process: Mutex::new(Process::Starting),
            traffic: Mutex::default(),
        });
        let (child, path) = shared.spawn().with_context(|| format!("cannot start the {}", shared.job.role()))?;
        let watched = shared.clone();
        let watcher = thread::spawn(move || {
            watched.watch(child).inspect_err(|_| {
                watched.tell(News::Lost);
                watched.job.clean_up();
            })
        });
        self.running().insert(name.to_owned(), Helper { shared, watcher });
        Ok(path)
    }

    fn running(&self) -> MutexGuard<'_, BTreeMap<String, Helper>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Ends them all, which must be after the VMM has ended. Gives what each has recorded, or why one was lost.
    pub fn finish(&self) -> Result<BTreeMap<String, Reads>> {
        let _turn = self.renewing.lock().unwrap_or_else(PoisonError::into_inner);
        let running = std::mem::take(&mut *self.running());
        let finished: Vec<_> = running.into_iter().map(|(name, helper)| (name, helper.finish())).collect();
        // A thread may hold us a while longer, but the ports and addresses must be free when a stop returns.
        *self.connection() = None;
        let recorded = finished.into_iter().filter_map(|(name, reads)| Some(reads.transpose()?.map(|it| (name, it))));
        recorded.collect()
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        let _ = self.finish();
    }
}

/// What the guest gets from the helper of this name.
fn subject(name: &str) -> &'static str {
    match name {
        MEMORY_DISK => "saved memory",
        GATEWAY => "network",
        SHARES => "share",
        _ => "root disk",
    }
}

/// One job, done by one process after another.
struct Helper {
    shared: Arc<Shared>,
    watcher: JoinHandle<Result<Option<Reads>, String>>,
}

struct Shared {
    name: String,
    program: PathBuf,
    job: Job,
    /// Held here, so that they outlive a helper that is killed.
    descriptors: Vec<OwnedFd>,
    log_level: String,
    on_news: OnNews,
    process: Mutex<Process>,
    /// Only a gateway has any.
    traffic: Mutex<Traffic>,
}

enum Process {
    Starting,
    Running(ChildSocket),
    Dismissed,
}

impl Helper {
    fn finish(self) -> Result<Option<Reads>> {
        if let Process::Running(socket) = std::mem::replace(&mut *self.shared.process(), Process::Dismissed) {
            socket.hang_up();
        }
        let watched = self.watcher.join().expect("watching does not panic");
        self.shared.job.clean_up();
        let what = subject(&self.shared.name);
        watched.map_err(|reason| {
            Kind::Corrupt.error(format!("the guest was stopped, because its {what} is lost: {reason}"))
        })
    }
}

impl Shared {
    fn process(&self) -> MutexGuard<'_, Process> {
        self.process.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_dismissed(&self) -> bool {
        matches!(*self.process(), Process::Dismissed)
    }

    fn tell(&self, news: News) {
        (self.on_news)(&self.name, news);
    }

    fn spawn(self: &Arc<Self>) -> Result<(Child<Report>, PathBuf)> {
        let mut command = self.job.command(own_program(&self.program));
        command.arg("helper").env("SUBFLOOR_LOG", &self.log_level).stdout(Stdio::null());
        let shared = self.clone();
        let notes = Notes::Relayed(Box::new(move |line| shared.tell(News::Note(shared.job.kind(), line.to_owned()))));
        let mut child = Child::start(command, &self.job, notes)?;
        match &mut *self.process() {
            Process::Dismissed => child.socket.hang_up(),
            process => *process = Process::Running(child.socket.clone()),
        }
        loop {
            match child.reports.recv() {
                // One that has died meanwhile shows that by its missing report.
                Ok(Report::WantsDescriptors) => drop(child.socket.send(&self.descriptors)),
                Ok(Report::Ready(path)) => return Ok((child, path)),
                _ => {
                    child.socket.hang_up();
                    return Err(child.unexpected_end(self.job.role()));
                }
            }
        }
    }

    /// Returns when the helper is dismissed. Fails with the reason why the guest has lost it.
    fn watch(self: &Arc<Self>, mut child: Child<Report>) -> Result<Option<Reads>, String> {
        let (role, mut backoff) = (self.job.role(), RESTARTS.start());
        loop {
            let started = Instant::now();
            let last_report = child.reports.iter().find_map(|report| match report {
                Report::Stalled(reason) => {
                    self.tell(News::Stalled(reason));
                    None
                }
                Report::Network(event) => {
                    self.tell(News::Note(self.job.kind(), base::printable(&event.to_string())));
                    None
                }
                Report::Traffic(more) => {
                    *self.traffic() += more;
                    None
                }
                last => Some(last),
            });
            let (status, _) = child.wait().map_err(|error| format!("{error:#}"))?;
            let death = format!("the {role} ended with {status}");
            match (last_report, self.job.why_no_restart()) {
                (Some(Report::Lost(reason)), _) => return Err(reason),
                (Some(Report::Recorded(reads)), _) => return Ok(Some(reads)),
                _ if self.is_dismissed() => return Ok(None),
                (_, Some(reason)) => return Err(format!("{death}, and {reason}")),
                (_, None) => self.tell(News::Note(self.job.kind(), format!("{death}; starting another"))),
            }
            if started.elapsed() >= STEADY_RUN {
                backoff.reset();
            }
            child = loop {
                thread::sleep(backoff.next_delay(None).unwrap_or_default());
                match self.spawn() {
                    Ok((child, _)) => break child,
                    Err(_) if self.is_dismissed() => return Ok(None),
                    Err(error) => self.tell(News::Stalled(Some(format!("cannot start the {role}: {error:#}")))),
                }
            };
            self.tell(News::Stalled(None));
        }
    }
}

/// The binary that this supervisor runs, even if an upgrade has put another at `path` since.
fn own_program(path: &Path) -> &Path {
    let running = Path::new("/proc/self/exe");
    if running.exists() && !base::is_same(fs::metadata(path), fs::metadata(running)) { running } else { path }
}
