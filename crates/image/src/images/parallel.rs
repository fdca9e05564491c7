use std::sync::Mutex;
use std::thread;

use anyhow::Result;

/// Does `work` on each item, `threads` at a time and in order. After a failure no more is started.
pub(super) fn in_parallel<T: Sync>(items: &[T], threads: usize, work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    let state = Mutex::new((items.iter(), Ok(())));
    let lock = || state.lock().expect("nothing panics under this lock");
    let next = || {
        let (items, outcome) = &mut *lock();
        items.next().filter(|_| outcome.is_ok())
    };
    let drain = || {
        while let Some(item) = next() {
            if let failure @ Err(_) = work(item)
                && let (_, outcome @ Ok(())) = &mut *lock()
            {
                *outcome = failure;
            }
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads.min(items.len()) {
            scope.spawn(drain);
        }
        drain();
    });
    std::mem::replace(&mut lock().1, Ok(()))
}
