//! One mount: takes requests from a front, and holds back the answers that must wait, so that they delay no other.
//!
//! A front's thread carries out each request at once. A sync gets a thread of its own. A clock thread sends delayed
//! answers and tries again for locks, and a reporting thread sends notices to the agent.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use fuse_backend_rs::abi::fuse_abi::{InHeader, OutHeader};
use protocol::share::control::DONE;
use protocol::share::{Notice, Wait};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags};
use rustix::io::{Errno, Result};
use vm_memory::ByteValued;

use crate::lease::Deadline;
use crate::requests::{self, Answer};
use crate::root::Root;
use crate::tree::{Caller, Data, Flush, Tree, Wanted};
use crate::watches::Watches;

pub(crate) type OnNotices = Arc<dyn Fn(Vec<Notice>) + Send + Sync>;
/// Sends the answer to one request, later and from any thread.
pub(crate) type Responder = Box<dyn FnOnce(Vec<u8>) + Send>;

/// An editor saves in several steps, which are best told as one. Waiting threads are reported as often.
const REPORT_DELAY: Duration = Duration::from_millis(50);
/// So many of the longest paths take half of the agent's largest message.
const MAX_BATCH: usize = 256;
/// Half of a virtio-fs queue, so that other requests still get through.
const MAX_WAITING: usize = 512;
const MAX_SYNCS: usize = 64;
/// The host's kernel cannot tell us that a lock is free, unless a thread blocks where nothing could interrupt it.
const LOCK_RETRY: Duration = Duration::from_millis(5);

/// Its threads end, and its waiting requests are dropped, when it is.
pub(crate) struct Session(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    wakes_clock: Condvar,
    /// An eventfd.
    wakes_reporter: OwnedFd,
}

struct State {
    tree: Tree,
    /// By ticket, and so in order of arrival.
    waiting: BTreeMap<u64, Waiting>,
    last_ticket: u64,
    running_syncs: usize,
    /// When the clock thread wakes by itself.
    next_tick: Option<Deadline>,
    has_ended: bool,
}

struct Waiting {
    unique: u64,
    caller: Caller,
    until: Until,
    responder: Responder,
}

enum Until {
    Time(Deadline, Result<Vec<u8>>),
    Lock(Wanted),
    Sync,
}

impl Session {
    pub fn start(root: Arc<Root>, on_notices: Option<OnNotices>) -> io::Result<Self> {
        let inotify = on_notices.as_ref().and_then(|_| open_inotify()).map(Arc::new);
        let state = State {
            tree: Tree::new(root, inotify.clone().map(Watches::new)),
            waiting: BTreeMap::new(),
            last_ticket: 0,
            running_syncs: 0,
            next_tick: None,
            has_ended: false,
        };
        let wakes_reporter = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let session = Self(Arc::new(Shared { state: Mutex::new(state), wakes_clock: Condvar::new(), wakes_reporter }));
        let shared = session.0.clone();
        thread::Builder::new().name("share-clock".into()).spawn(move || shared.keep_time())?;
        if let Some(on_notices) = on_notices {
            let (shared, reporter) = (session.0.clone(), thread::Builder::new().name("share-report".into()));
            reporter.spawn(move || shared.report(inotify.as_deref(), &on_notices))?;
        }
        Ok(session)
    }

    /// Carries out the request in `data`. Returns its answer, but for the bytes that were given to
    /// [`Data::copy_from`], or `None` if it takes none or the responder will send it. Fails if it has no header.
    pub fn answer(&self, data: &mut dyn Data, responder: impl FnOnce() -> Responder) -> io::Result<Option<Vec<u8>>> {
        let mut header = InHeader::default();
        data.read_exact(header.as_mut_slice())?;
        let (unique, caller) = (header.unique, Caller { uid: header.uid, gid: header.gid, thread: header.pid });
        let mut state = self.0.state();
        let (answer, not_before) = state.tree.serve(caller, |tree| requests::carry_out(tree, &header, data));
        let is_crowded = state.waiting.len() >= MAX_WAITING;
        let wait = |state: &mut State, until| {
            state.last_ticket += 1;
            state.waiting.insert(state.last_ticket, Waiting { unique, caller, until, responder: responder() });
            self.0.wake_reporter();
            state.last_ticket
        };
        self.0.schedule(&mut state);
        let result = match answer {
            Ok(Answer::Nothing) => return Ok(None),
            Ok(Answer::Copied(size)) => return Ok(Some(encode_header(unique, 0, size))),
            Ok(Answer::Bytes(bytes)) => Ok(bytes),
            Ok(Answer::Interrupt(ticket)) => {
                // What has a result already, such as a lock that is taken, must be told.
                if let Some(waiting) = state.waiting.get_mut(&ticket).filter(|it| !matches!(it.until, Until::Time(..)))
                {
                    waiting.until = Until::Time(Deadline::default(), Err(Errno::INTR));
                    self.0.wakes_clock.notify_one();
                }
                Err(DONE)
            }
            Ok(Answer::AfterLock(_)) if is_crowded => Err(Errno::NOLCK),
            Ok(Answer::AfterLock(wanted)) if state.would_deadlock(&wanted) => Err(Errno::DEADLK),
            Ok(Answer::AfterLock(wanted)) => {
                wait(&mut state, Until::Lock(wanted));
                self.0.wakes_clock.notify_one();
                return Ok(None);
            }
            Ok(Answer::AfterSync(flush, bytes)) if is_crowded || state.running_syncs >= MAX_SYNCS => {
                drop(state);
                return Ok(Some(encode(unique, flush.run().map(|()| bytes))));
            }
            Ok(Answer::AfterSync(flush, bytes)) => {
                let ticket = wait(&mut state, Until::Sync);
                state.running_syncs += 1;
                drop(state);
                self.start_sync(ticket, flush, bytes);
                return Ok(None);
            }
            Err(error) => Err(error),
        };
        if not_before.is_ahead() && !is_crowded {
            wait(&mut state, Until::Time(not_before, result));
            self.0.wakes_clock.notify_one();
            return Ok(None);
        }
        drop(state);
        if not_before.is_ahead() {
            thread::sleep(not_before.remaining());
        }
        Ok(Some(encode(unique, result)))
    }

    /// The length that an answer's header gives, which counts the bytes that were copied from a file.
    pub fn length_of(answer: &[u8]) -> usize {
        answer.first_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize)
    }

    fn start_sync(&self, ticket: u64, flush: Flush, bytes: Vec<u8>) {
        let (shared, syncer) = (self.0.clone(), thread::Builder::new().name("share-sync".into()));
        if syncer.spawn(move || shared.finish_sync(ticket, flush.run().map(|()| bytes))).is_err() {
            self.0.finish_sync(ticket, Err(Errno::NOMEM));
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.has_ended = true;
        state.waiting.clear();
        state.tree.reset(false);
        self.0.wakes_clock.notify_one();
        self.0.wake_reporter();
    }
}

impl State {
    fn would_deadlock(&self, wanted: &Wanted) -> bool {
        let others =
            self.waiting.values().filter_map(|it| if let Until::Lock(other) = it.until { Some(other) } else { None });
        self.tree.would_deadlock(wanted, &others.collect::<Vec<_>>())
    }

    /// Does the tree's chores that are due, and says when the next are.
    fn do_chores(&mut self) -> Option<Deadline> {
        [self.tree.finish_old_appends(), self.tree.release_held_files()].into_iter().flatten().min()
    }

    /// Tries again for each lock. Returns the answers that are due, and notes when to look again.
    fn tick(&mut self) -> Vec<Waiting> {
        for waiting in self.waiting.values_mut() {
            if let Until::Lock(wanted) = waiting.until {
                let (result, not_before) = self.tree.serve(waiting.caller, |tree| tree.try_lock(&wanted));
                if let Some(result) = result.transpose() {
                    waiting.until = Until::Time(not_before, result.map(|()| Vec::new()));
                }
            }
        }
        let is_due = |waiting: &Waiting| matches!(waiting.until, Until::Time(time, _) if !time.is_ahead());
        let due = self.waiting.extract_if(.., |_, waiting| is_due(waiting)).map(|(_, waiting)| waiting).collect();
        let chores = self.do_chores();
        let times = self.waiting.values().filter_map(|waiting| match waiting.until {
            Until::Time(time, _) => Some(time),
            Until::Lock(_) => Some(Deadline::after(LOCK_RETRY)),
            Until::Sync => None,
        });
        self.next_tick = times.chain(chores).min();
        due
    }

    fn waiting_threads(&self) -> impl Iterator<Item = Notice> {
        self.waiting.iter().filter_map(|(&ticket, waiting)| {
            let wait = match waiting.until {
                Until::Lock(wanted) if wanted.is_blocking => Wait::Lock,
                Until::Time(..) | Until::Lock(_) => return None,
                Until::Sync => Wait::Sync,
            };
            Some(Notice::Waiting { thread: waiting.caller.thread, ticket, wait })
        })
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wake_reporter(&self) {
        let _ = rustix::io::write(&self.wakes_reporter, &1_u64.to_ne_bytes());
    }

    /// Wakes the threads for which a request has left work.
    fn schedule(&self, state: &mut State) {
        let has_new_chore = state.do_chores().is_some_and(|due| state.next_tick.is_none_or(|tick| due < tick));
        if has_new_chore || state.tree.take_lock_release() && !state.waiting.is_empty() {
            self.wakes_clock.notify_one();
        }
        if state.tree.has_unlinked() {
            self.wake_reporter();
        }
    }

    /// The clock thread sends the answer: a front may hold a lock that its responder needs.
    fn finish_sync(&self, ticket: u64, result: Result<Vec<u8>>) {
        let mut state = self.state();
        state.running_syncs -= 1;
        if let Some(waiting) = state.waiting.get_mut(&ticket) {
            waiting.until = Until::Time(Deadline::default(), result);
            self.wakes_clock.notify_one();
        }
    }

    fn keep_time(&self) {
        let mut state = self.state();
        while !state.has_ended {
            let due = state.tick();
            if due.is_empty() {
                let timeout = state.next_tick.map_or(Duration::MAX, Deadline::remaining);
                state = self.wakes_clock.wait_timeout(state, timeout).unwrap_or_else(PoisonError::into_inner).0;
                continue;
            }
            drop(state);
            for Waiting { unique, until, responder, .. } in due {
                if let Until::Time(_, result) = until {
                    responder(encode(unique, result));
                }
            }
            state = self.state();
        }
    }

    fn report(&self, inotify: Option<&OwnedFd>, on_notices: &OnNotices) {
        loop {
            let waited = [&self.wakes_reporter].into_iter().chain(inotify);
            let mut waited: Vec<_> = waited.map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
            if rustix::io::retry_on_intr(|| poll(&mut waited, None)).is_err() {
                return;
            }
            thread::sleep(REPORT_DELAY);
            let mut state = self.state();
            if state.has_ended {
                return;
            }
            let mut notices: Vec<_> = state.waiting_threads().collect();
            if notices.is_empty() {
                let _ = rustix::io::read(&self.wakes_reporter, &mut [0; 8]);
            }
            notices.extend(state.tree.take_changes());
            // The agent makes requests of its own when it hears of them.
            drop(state);
            notices.chunks(MAX_BATCH).for_each(|batch| on_notices(batch.to_vec()));
        }
    }
}

/// A user may have few of these, and a share without events is better than none.
fn open_inotify() -> Option<OwnedFd> {
    let opened = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
    let advice = "raise fs.inotify.max_user_instances";
    opened.inspect_err(|error| tracing::warn!("a share will raise no events in the guest: {error}; {advice}")).ok()
}

fn encode_header(unique: u64, error: i32, size: usize) -> Vec<u8> {
    let len = (size_of::<OutHeader>() + size).try_into().unwrap_or(u32::MAX);
    OutHeader { len, error, unique }.as_slice().to_vec()
}

fn encode(unique: u64, result: Result<Vec<u8>>) -> Vec<u8> {
    match result {
        Ok(bytes) => [encode_header(unique, 0, bytes.len()), bytes].concat(),
        Err(error) => encode_header(unique, -error.raw_os_error(), 0),
    }
}
