//! The memory of the decodes that are under way. A reader that finds too little waits its turn.
//!
//! Layers nest, so a thread that has memory may need more, or may wait for a thread that has none.
//! That cannot deadlock, because the first in the queue waits only while some decode is *running*,
//! that is, while its thread is not itself waiting. When none is, it goes ahead and overdraws.
//!
//! So the pool must hear of every wait for another reader. The two ways to wait are in `wait.rs`.

use std::{
    cell::RefCell,
    collections::VecDeque,
    marker::PhantomData,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    limits::KIB,
    progress::{CANCEL_PERIOD, check_cancelled},
    sync::{Condvar, Mutex, MutexGuard},
};

/// A decode that needs no more than this is counted, but never waits. It is enough for one unit of
/// a deflate stream.
const NEVER_WAITS: u64 = 1280 * KIB;
/// A decode that has not ended after this long no longer holds others up. Its server may be silent.
const PATIENCE: Duration = Duration::from_secs(30);

thread_local! {
    /// The pool of each reservation that this thread has, and that others may wait for. It is kept
    /// by the thread, since the code that waits does not know which reads further up it serves.
    static HELD: RefCell<Vec<Arc<MemoryPool>>> = const { RefCell::new(Vec::new()) };
}

pub struct MemoryPool {
    allowance: u64,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    reserved: u64,
    /// The number of reservations whose threads are not waiting.
    running: usize,
    queue: VecDeque<u64>,
    next_ticket: u64,
    /// How often a reservation has ended or the queue has moved.
    changes: u64,
}

/// Memory that one thread may use until it drops this.
pub struct Reservation {
    pool: Arc<MemoryPool>,
    bytes: u64,
    /// A reservation is noted in its thread's [`HELD`], so it must not move to another thread.
    stays_on_thread: PhantomData<*const ()>,
}

impl MemoryPool {
    pub fn new(allowance: u64) -> Arc<Self> {
        Arc::new(Self { allowance, state: Mutex::default(), changed: Condvar::default() })
    }

    pub fn reserved(&self) -> u64 {
        self.state.lock().reserved
    }

    /// Reserves `bytes` if they are free and nobody is waiting.
    pub fn try_reserve(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        let mut state = self.state.lock();
        let is_free = state.queue.is_empty() && state.reserved + bytes <= self.allowance;
        if !is_free {
            return None;
        }
        Some(self.grant(&mut state, bytes))
    }

    /// Reserves `bytes`, after waiting until they are free or until waiting cannot help.
    pub fn reserve(self: &Arc<Self>, bytes: u64) -> Reservation {
        if bytes <= NEVER_WAITS {
            return self.grant(&mut self.state.lock(), bytes);
        }
        if let Some(reservation) = self.try_reserve(bytes) {
            return reservation;
        }
        let ticket = self.join_queue();
        while_stalled(|| {
            let mut state = self.wait_for_turn(ticket, bytes);
            state.queue.retain(|&other| other != ticket);
            state.changes += 1;
            self.changed.notify_all();
            self.grant(&mut state, bytes)
        })
    }

    fn wait_for_turn(&self, ticket: u64, bytes: u64) -> MutexGuard<'_, State> {
        let mut changes = None;
        let mut last_change = Instant::now();
        loop {
            // A task that is cancelled takes its memory at once, since it is about to fail anyway.
            let is_cancelled = check_cancelled().is_err();
            let state = self.state.lock();
            if changes.replace(state.changes) != Some(state.changes) {
                last_change = Instant::now();
            }
            let is_first = state.queue.front() == Some(&ticket);
            let is_free = state.reserved + bytes <= self.allowance;
            let is_hopeless = state.running == 0 || last_change.elapsed() > PATIENCE;
            if is_cancelled || (is_first && (is_free || is_hopeless)) {
                return state;
            }
            drop(self.changed.wait(state, CANCEL_PERIOD));
        }
    }

    /// A thread that has memory already goes to the front, since its finishing frees that too.
    fn join_queue(&self) -> u64 {
        let mut state = self.state.lock();
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        if HELD.with_borrow(Vec::is_empty) {
            state.queue.push_back(ticket);
        } else {
            state.queue.push_front(ticket);
        }
        ticket
    }

    fn grant(self: &Arc<Self>, state: &mut State, bytes: u64) -> Reservation {
        state.reserved += bytes;
        if bytes > NEVER_WAITS {
            state.running += 1;
            HELD.with_borrow_mut(|held| held.push(self.clone()));
        }
        Reservation { pool: self.clone(), bytes, stays_on_thread: PhantomData }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        state.reserved -= self.bytes;
        state.changes += 1;
        if self.bytes > NEVER_WAITS {
            state.running -= 1;
            HELD.with_borrow_mut(|held| {
                if let Some(at) = held.iter().rposition(|pool| Arc::ptr_eq(pool, &self.pool)) {
                    held.remove(at);
                }
            });
        }
        self.pool.changed.notify_all();
    }
}

/// Runs `wait`, which waits for another thread. Nobody waits for this one's memory meanwhile.
pub(super) fn while_stalled<T>(wait: impl FnOnce() -> T) -> T {
    let pools = HELD.with_borrow(Vec::clone);
    for pool in &pools {
        pool.state.lock().running -= 1;
        pool.changed.notify_all();
    }
    let outcome = wait();
    for pool in &pools {
        pool.state.lock().running += 1;
    }
    outcome
}

#[cfg(test)]
mod tests {
    use std::{
        sync::{
            Barrier,
            atomic::{AtomicU64, Ordering::Relaxed},
            mpsc,
        },
        thread,
    };

    use super::*;
    use crate::{limits::MIB, source::LongMutex};

    /// Runs `work` on `count` threads, and fails if they only get on through [`PATIENCE`].
    fn finishes(count: usize, work: impl Fn(usize) + Send + Sync + 'static) {
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || {
            thread::scope(|scope| {
                for index in 0..count {
                    let work = &work;
                    scope.spawn(move || work(index));
                }
            });
            sender.send(())
        });
        receiver.recv_timeout(PATIENCE / 2).expect("the threads neither deadlock nor panic");
    }

    #[test]
    fn readers_wait_for_memory() {
        let pool = MemoryPool::new(10 * MIB);
        let peak = Arc::new(AtomicU64::new(0));
        let seen = peak.clone();
        finishes(16, move |_| {
            for _ in 0..50 {
                let _reservation = pool.reserve(4 * MIB);
                thread::yield_now();
                seen.fetch_max(pool.reserved(), Relaxed);
            }
        });
        assert!(peak.load(Relaxed) <= 8 * MIB);
    }

    #[test]
    fn readers_that_fill_the_pool_and_all_need_more_go_on_one_at_a_time() {
        let pool = MemoryPool::new(16 * MIB);
        let all_have_memory = Barrier::new(4);
        finishes(4, move |_| {
            let _outer = pool.reserve(4 * MIB);
            all_have_memory.wait();
            let _middle = pool.reserve(4 * MIB);
            let _inner = pool.reserve(4 * MIB);
            assert!(pool.reserved() <= 24 * MIB);
        });
    }

    #[test]
    fn a_reader_with_memory_may_wait_for_the_lock_of_one_without() {
        let pool = MemoryPool::new(4 * MIB);
        let index = LongMutex::new(());
        let both_have_one = Barrier::new(2);
        finishes(2, move |thread| {
            if thread == 0 {
                let _reservation = pool.reserve(4 * MIB);
                both_have_one.wait();
                let _index = index.lock();
            } else {
                let _index = index.lock();
                both_have_one.wait();
                let _reservation = pool.reserve(4 * MIB);
            }
        });
    }
}
