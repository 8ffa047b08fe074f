//! Runs blocking work, such as requests to a server, on several threads.

use base::sync::lock;
use std::sync::Mutex;

/// Calls `work` for each item, on up to `threads` threads. After the first error, no further item
/// is begun.
pub fn try_for_each<T: Send, E: Send>(
    items: Vec<T>,
    threads: usize,
    work: impl Fn(T) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let more_threads = threads.min(items.len()).saturating_sub(1);
    let waiting = Mutex::new(Ok(items.into_iter()));
    let next = || lock(&waiting).as_mut().ok()?.next();
    let serve = || {
        while let Some(item) = next() {
            if let Err(error) = work(item) {
                *lock(&waiting) = Err(error);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..more_threads {
            // If no thread can be started, this one does all of the work.
            let _ = std::thread::Builder::new().spawn_scoped(scope, serve);
        }
        serve();
    });
    waiting.into_inner().unwrap_or_else(|poisoned| poisoned.into_inner()).map(drop)
}
