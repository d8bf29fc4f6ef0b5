//! Threads for what must not run beside the sockets: heavy jobs, and freeing large values.
//!
//! Each heavy job has a pool to itself. A rayon thread that waits for a task takes up any other of
//! its pool, which must never be a second job: that would meet the first one's interpreter.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel, sync_channel};
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::fault::Alarm;
use crate::keyspace::store::lock_order;
use crate::memory::{self, Meter};
use crate::set;

/// Heavy work yields the processor to connections, yet is not starved by them.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;

struct Pool {
    threads: ThreadPool,
    /// It takes all that they allocate.
    meter: Arc<Meter>,
}

impl Pool {
    fn run<R: Send>(
        &self,
        work: impl FnOnce() -> R + Send,
        mut watch: impl FnMut() -> Duration,
    ) -> R {
        let (sender, receiver) = sync_channel(1);
        // The scope passes a panic on.
        let result = self.threads.in_place_scope(|scope| {
            scope.spawn(move |_| _ = sender.send(work()));
            loop {
                match receiver.recv_timeout(watch()) {
                    Err(RecvTimeoutError::Timeout) => {}
                    outcome => break outcome,
                }
            }
        });
        result.expect("the work has ended")
    }
}

/// The place of one pool, which is started at its first use.
enum Berth {
    Free(Option<Pool>),
    Taken,
}

pub struct Workers {
    /// A job takes the first that is free. Later pools are smaller, since they share the processors.
    pools: Mutex<Vec<Berth>>,
    threads: usize,
    heritage: Heritage,
    garbage: Sender<Box<dyn Send>>,
    /// How many values wait to be freed.
    unfreed: Arc<AtomicUsize>,
    /// How many have been handed over for that.
    discarded: AtomicUsize,
}

/// Goes to the freeing thread, and acts when that drops it.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// What a new thread takes over from the server's.
#[derive(Clone)]
struct Heritage {
    instruction_set: &'static str,
    alarm: Arc<Alarm>,
}

impl Heritage {
    /// Makes the calling thread one of the server's, at a low priority.
    fn adopt(&self) {
        set::cap_instruction_set(self.instruction_set);
        self.alarm.watch_thread();
        // A filter of system calls may kill for this one, and cannot be asked whether it would.
        // SAFETY: neither takes a pointer. On Linux `nice` affects only the calling thread.
        #[cfg(target_os = "linux")]
        unsafe {
            if libc::prctl(libc::PR_GET_SECCOMP, 0usize, 0usize, 0usize, 0usize) == 0 {
                libc::nice(NICENESS);
            }
        }
    }
}

impl Workers {
    pub fn new(threads: usize) -> io::Result<Self> {
        let heritage =
            Heritage { instruction_set: set::instruction_set(), alarm: Alarm::of_thread() };
        let of_freeing = heritage.clone();
        let (garbage, arrivals) = channel::<Box<dyn Send>>();
        thread::Builder::new().name("free".into()).spawn(move || {
            of_freeing.adopt();
            arrivals.into_iter().for_each(drop);
        })?;
        let (pools, unfreed, discarded) = Default::default();
        Ok(Self { pools, threads, heritage, garbage, unfreed, discarded })
    }

    fn start_pool(&self, index: usize) -> Option<Pool> {
        let meter = Arc::<Meter>::default();
        let spawn = |worker: rayon::ThreadBuilder| {
            let (heritage, meter) = (self.heritage.clone(), meter.clone());
            let work = move || {
                heritage.adopt();
                meter.measure(|| worker.run());
                memory::report();
            };
            thread::Builder::new().name(format!("heavy-{index}")).spawn(work).map(drop)
        };
        let count = (2 * self.threads).div_ceil(index + 2);
        let built = ThreadPoolBuilder::new().num_threads(count).spawn_handler(spawn).build();
        let threads = built.inspect_err(|error| tracing::warn!("Cannot start threads: {error}"));
        Some(Pool { threads: threads.ok()?, meter })
    }

    fn take_pool(&self) -> (usize, Option<Pool>) {
        let mut pools = self.pools.lock();
        for (index, berth) in pools.iter_mut().enumerate() {
            if let Berth::Free(pool) = std::mem::replace(berth, Berth::Taken) {
                return (index, pool);
            }
        }
        pools.push(Berth::Taken);
        (pools.len() - 1, None)
    }

    /// Runs `work` on a pool and waits. The connections of the calling thread move to another.
    /// What `work` leaves allocated counts as that thread's.
    /// Meanwhile it calls `watch`, which says when to call it next.
    pub fn run<R: Send>(
        &self,
        work: impl FnOnce() -> R + Send,
        watch: impl FnMut() -> Duration,
    ) -> R {
        lock_order::assert_none_held();
        tokio::task::block_in_place(|| {
            let (index, pool) = self.take_pool();
            let pool = pool.or_else(|| self.start_pool(index));
            let result = match &pool {
                Some(pool) => pool.run(work, watch),
                None => work(),
            };
            pool.iter().for_each(|pool| pool.meter.hand_over());
            self.pools.lock()[index] = Berth::Free(pool);
            result
        })
    }

    /// Runs long work on a thread of its own, below the connections, and waits.
    pub fn run_at_low_priority(&self, meter: &Meter, work: impl FnOnce() + Send) {
        let adopted = || {
            self.heritage.adopt();
            meter.measure(work);
            meter.measure(memory::report);
        };
        thread::scope(|scope| {
            let thread = thread::Builder::new().name("dictionary".into());
            if let Err(error) = thread.spawn_scoped(scope, adopted) {
                tracing::warn!("Cannot start threads: {error}");
            }
        });
    }

    pub fn running(&self) -> usize {
        self.pools.lock().iter().filter(|berth| matches!(berth, Berth::Taken)).count()
    }

    pub fn free_later(&self, garbage: Box<dyn Send>) {
        let unfreed = self.unfreed.clone();
        unfreed.fetch_add(1, SeqCst);
        self.discarded.fetch_add(1, SeqCst);
        let count_down = OnDrop(move || {
            memory::report();
            unfreed.fetch_sub(1, SeqCst);
        });
        // If the thread is gone, the value comes back in the error and is freed here.
        _ = self.garbage.send(Box::new((garbage, count_down)));
    }

    /// How many values wait to be freed, and how many have been.
    pub fn freeing_census(&self) -> (usize, usize) {
        let unfreed = self.unfreed.load(SeqCst);
        (unfreed, self.discarded.load(SeqCst).saturating_sub(unfreed))
    }

    pub fn reset_freed(&self) {
        self.discarded.store(self.unfreed.load(SeqCst), SeqCst);
    }

    pub fn is_freeing(&self) -> bool {
        self.unfreed.load(SeqCst) > 0
    }

    /// Resolves once everything handed to `free_later` so far has been freed.
    pub fn freed(&self) -> impl Future<Output = ()> + use<> {
        let (signal, dropped) = tokio::sync::oneshot::channel::<()>();
        _ = self.garbage.send(Box::new(signal));
        async { _ = dropped.await }
    }

    /// Has each of its threads return its free memory. One that frees blocks may own their pages.
    pub fn release_memory(&self) {
        _ = self.garbage.send(Box::new(OnDrop(memory::release)));
        for berth in self.pools.lock().iter() {
            if let Berth::Free(Some(pool)) = berth {
                pool.threads.spawn_broadcast(|_| memory::release());
            }
        }
    }
}
