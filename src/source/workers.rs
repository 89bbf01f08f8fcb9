//! The threads that decode or fetch ahead of the readers of one firmware.
//!
//! They belong to that firmware and not to the process, so a forked child that opens its own finds
//! no queue that waits for threads it does not have.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use crate::sync::{Condvar, Mutex};

/// Each busy decoder holds a few MiB outside the cache budget.
const MOST_CORES: usize = 12;
/// Jobs beyond this many are dropped, oldest first: their readers have moved on.
const MOST_QUEUED: usize = 256;
/// A worker ends after this long without a job, so that an idle or dropped firmware has none.
const IDLE: Duration = Duration::from_secs(1);

/// The number of cores that parallel work is spread over.
pub fn cores() -> usize {
    // Asking reads several files. Unlike a `OnceLock`, this never makes a forked child wait.
    static CORES: AtomicUsize = AtomicUsize::new(0);
    if CORES.load(Relaxed) == 0 {
        let available = std::thread::available_parallelism().map_or(1, usize::from);
        CORES.store(available.min(MOST_CORES), Relaxed);
    }
    CORES.load(Relaxed)
}

pub struct Workers {
    name: &'static str,
    most_threads: usize,
    queue: Mutex<Queue>,
    queued: Condvar,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
}

impl Workers {
    pub fn new(name: &'static str, most_threads: usize) -> Arc<Self> {
        Arc::new(Self { name, most_threads, queue: Mutex::default(), queued: Condvar::default() })
    }

    /// Runs `job` on a worker, or never: nothing may depend on it.
    pub fn spawn(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        let mut queue = self.queue.lock();
        if queue.threads < self.most_threads {
            let workers = self.clone();
            let started =
                std::thread::Builder::new().name(self.name.into()).spawn(move || workers.work());
            queue.threads += usize::from(started.is_ok());
        }
        // Without workers, readers decode for themselves.
        if queue.threads == 0 {
            return;
        }
        let oldest = if queue.jobs.len() == MOST_QUEUED { queue.jobs.pop_front() } else { None };
        queue.jobs.push_back(Box::new(job));
        // Dropping a job may free a whole stream, which should not happen under the lock.
        drop(queue);
        drop(oldest);
        self.queued.notify_one();
    }

    fn work(&self) {
        loop {
            let mut queue = self.queue.lock();
            let idle_since = Instant::now();
            while queue.jobs.is_empty() && idle_since.elapsed() < IDLE {
                queue = self.queued.wait(queue, IDLE);
            }
            let Some(job) = queue.jobs.pop_front() else {
                queue.threads -= 1;
                return;
            };
            drop(queue);
            // The reader that needs the unit decodes it again and reports the failure.
            let _ = catch_unwind(AssertUnwindSafe(job));
        }
    }
}
