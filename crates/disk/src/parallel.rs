use std::{io, thread};

/// Applies `work` to every item on all cores, and returns the results in order.
pub(crate) fn map<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> io::Result<R> + Sync) -> io::Result<Vec<R>> {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let work = &work;
        let spawn = |share| scope.spawn(move || <[T]>::iter(share).map(work).collect::<io::Result<Vec<R>>>());
        let workers: Vec<_> = items.chunks(items.len().div_ceil(threads).max(1)).map(spawn).collect();
        let mut results = Vec::with_capacity(items.len());
        for worker in workers {
            results.extend(worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(results)
    })
}
