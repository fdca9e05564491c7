//! Locks hold among the processes of a guest, other guests and the host.

use std::{fs, thread};

use protocol::share::control::{Control, DONE, Pretend};
use subfloor_share::Access;
use testkit::run;

use crate::fixture::{HOST_USER, Shared, shell};
use crate::raw::{Client, Opcode, ROOT, Request};

/// `elsewhere` runs a function in another process, and returns its truth.
const PRELUDE: &str = "import struct
def elsewhere(function):
    if (child := os.fork()) == 0:
        try: os._exit(0 if function() else 1)
        finally: os._exit(2)
    status = os.waitpid(child, 0)[1] >> 8; assert status < 2; return status == 0
def is_free(path, lock, *range):
    def attempt():
        try: lock(open(path, 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB, *range); return True
        except BlockingIOError: return False
    # On the stream, a close gives up a flock in the background. A request that follows is served after that.
    os.listdir('.'); return elsewhere(attempt)
put(host('f'), '')
";

fn python(program: &str) {
    Shared::new().python(&format!("{PRELUDE}{program}"));
}

/// Runs `program` in two guests and on the host at once.
fn on_all_sides(first: &Shared, program: &str) {
    let second = Shared::of(&first.host, 0);
    thread::scope(|scope| {
        for (directory, user) in [(&first.guest, 0), (&second.guest, 0), (&first.host, HOST_USER)] {
            scope.spawn(move || run(shell(directory, user, "python3 -c \"$PROGRAM\"").env("PROGRAM", program)));
        }
    });
}

#[test]
fn a_lock_excludes_either_side_until_it_is_given_up() {
    python(
        "for lock in fcntl.flock, fcntl.lockf:
    for path in 'f', host('f'):
        held = open(path, 'r+'); lock(held, fcntl.LOCK_EX)
        assert not is_free('f', lock) and not is_free(host('f'), lock)
        lock(held, fcntl.LOCK_UN); assert is_free('f', lock) and is_free(host('f'), lock)
        lock(held, fcntl.LOCK_SH); assert not is_free('f', lock)
        held.close(); assert is_free('f', lock) and is_free(host('f'), lock)",
    );
}

#[test]
fn ranges_belong_to_a_process_and_ofd_locks_to_an_open_file() {
    python(
        "reader, writer = open('f'), open('f', 'r+')
fcntl.lockf(reader, fcntl.LOCK_SH, 10, 0); fcntl.lockf(writer, fcntl.LOCK_EX, 10, 5)
assert [is_free('f', fcntl.lockf, 1, start) for start in (0, 14, 15)] == [False, False, True]
def flock(kind, start): return struct.pack('hhqqi', kind, 0, start, 1, 0)
def holder(): return struct.unpack('hhqqi', fcntl.fcntl(open('f'), fcntl.F_GETLK, flock(fcntl.F_WRLCK, 7)))
assert elsewhere(lambda: holder() == (fcntl.F_WRLCK, 0, 5, 10, os.getppid())) and holder()[0] == fcntl.F_UNLCK
assert is_free('f', fcntl.lockf)
fcntl.fcntl(writer, fcntl.F_OFD_SETLK, flock(fcntl.F_WRLCK, 0)); reader.close(); assert not is_free('f', fcntl.lockf)
writer.close(); assert is_free('f', fcntl.lockf)",
    );
}

#[test]
fn a_wait_holds_up_nothing_else_and_ends_at_a_signal_or_a_deadlock() {
    python(
        "def interrupt(*_): raise TimeoutError
signal.signal(signal.SIGALRM, interrupt)
for lock in fcntl.flock, fcntl.lockf:
    held = open(host('f'), 'r+'); lock(held, fcntl.LOCK_EX)
    def wait():
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        try: lock(open('f', 'r+'), fcntl.LOCK_EX)
        except TimeoutError: return True
    assert elsewhere(wait)
    if (child := os.fork()) == 0: lock(open('f', 'r+'), fcntl.LOCK_EX); os._exit(0)
    time.sleep(0.2); put('g', 'g'); assert get('g') == 'g' and os.waitpid(child, os.WNOHANG) == (0, 0)
    os.kill(child, 9); assert os.waitpid(child, 0)[1] == 9
    held.close(); assert is_free('f', lock)
def cross(own, other):
    file = open('f', 'r+'); fcntl.lockf(file, fcntl.LOCK_EX, 1, own); put(f'has{own}', '')
    while not os.path.exists(f'has{other}'): time.sleep(0.01)
    try: fcntl.lockf(file, fcntl.LOCK_EX, 1, other); os._exit(0)
    except OSError as error: os._exit(error.errno)
for own in 0, 1: os.fork() or cross(own, 1 - own)
assert sorted(os.wait()[1] >> 8 for _ in range(2)) == [0, errno.EDEADLK]",
    );
}

#[test]
fn taking_a_lock_shows_what_its_last_holder_wrote() {
    for shared in Shared::on_each_filesystem() {
        for lock in ["flock", "lockf"] {
            shared.on_host("printf 00000000 > n; rm -f ready*");
            let program = format!(
                "import fcntl, glob, os, time
fd = os.open('n', os.O_RDWR); os.pread(fd, 8, 0); open(f'ready{{os.getpid()}}', 'w')
while len(glob.glob('ready*')) < 3: time.sleep(0.01)
for _ in range(200):
    fcntl.{lock}(fd, fcntl.LOCK_EX); os.pwrite(fd, b'%08d' % (int(os.pread(fd, 8, 0)) + 1), 0)
    fcntl.{lock}(fd, fcntl.LOCK_UN); time.sleep(0.001)"
            );
            on_all_sides(&shared, &program);
            assert_eq!(fs::read_to_string(shared.host.join("n")).unwrap(), "00000600", "{lock}");
        }
    }
}

/// Otherwise the guest's kernel may discard the attributes that tell it to drop its pages.
#[test]
fn a_lock_is_granted_only_after_the_replay_of_a_change_to_its_file() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("f"), "").unwrap();
    let mut client = Client::new(directory.path(), Access::ReadWrite);
    let node = client.lookup(ROOT, "f");
    let handle = client.number(node, Request::open(Opcode::Open, libc::O_RDWR)).unwrap();
    let control = |control: Control| Request::named(Opcode::Lookup, str::from_utf8(&control.name()).unwrap());
    assert_eq!(client.ask(ROOT, control(Control::Replay(Pretend::Nothing))), Err(DONE));
    assert_eq!(client.lookup(ROOT, "f"), node);

    // Only the lock's answer is empty.
    client.send(2, node, Request::lock(handle));
    assert!(!client.ask(node, Request::set_times()).unwrap().is_empty());
    let answers = [client.ask(ROOT, control(Control::EndReplay)), client.receive()];
    assert!(answers.contains(&Err(DONE)) && answers.contains(&Ok(Vec::new())), "{answers:?}");
}

#[test]
fn all_sides_write_to_one_sqlite_database() {
    for shared in Shared::on_each_filesystem() {
        on_all_sides(
            &shared,
            "import sqlite3
db = sqlite3.connect('db', timeout=120); db.execute('pragma synchronous=off'); db.execute('create table if not exists t(n)')
for n in range(60): db.execute('insert into t values(?)', ('x' * 999,)); db.commit()",
        );
        let query = "print(*db.execute('pragma integrity_check'), *db.execute('select count(*) from t'))";
        assert_eq!(shared.python(&format!("import sqlite3; db = sqlite3.connect('db'); {query}")), "('ok',) (180,)\n");
    }
}

#[test]
fn a_database_in_wal_mode_is_used_by_one_side_at_a_time() {
    let script = "python3 -c \"import sqlite3; sqlite3.connect('db').executescript('pragma journal_mode=wal; create table t(n)')\"";
    Shared::prepared(script, "", Access::ReadWrite).python(
        "import sqlite3, subprocess
INSERT = 'import sqlite3, sys; sqlite3.connect(sys.argv[1], timeout=0).executescript(\"insert into t values(1)\")'
def insert(path): return subprocess.run([sys.executable, '-c', INSERT, path], stderr=subprocess.PIPE).stderr
for own, other in ('db', host('db')), (host('db'), 'db'):
    db = sqlite3.connect(own); db.executescript('insert into t values(1)')
    assert insert(own) == b'' and b'lock' in insert(other)
    db.close(); assert insert(other) == b''
db = sqlite3.connect('db')
assert [*db.execute('pragma integrity_check'), *db.execute('select count(*) from t')] == [('ok',), (6,)]",
    );
}
