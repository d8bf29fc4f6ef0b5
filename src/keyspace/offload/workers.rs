//! Threads for what must not run beside the sockets: heavy jobs, and freeing large values.
//!
//! Each heavy job has a pool to itself. A rayon thread that waits for a task takes up any other of
//! its pool, which must never be a second job: that would meet the first one's interpreter.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use parking_lot::Mutex;
use rayon::ThreadPool;

use crate::fault::Alarm;
use crate::keyspace::store::lock_order;
use crate::keyspace::{Entry, Value};
use crate::{memory, set};

/// A value of more allocations than this takes longer to free than to hand over.
const FREE_INLINE: usize = 512;
/// Heavy work yields the processor to connections, yet is not starved by them.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;

/// The place of one pool, which is started at its first use.
enum Berth {
    Free(Option<ThreadPool>),
    Taken,
}

pub struct Workers {
    /// A job takes the first that is free. Later pools are smaller, since they share the processors.
    pools: Mutex<Vec<Berth>>,
    threads: usize,
    heritage: Heritage,
    garbage: Sender<Box<dyn Send>>,
}

pub(in crate::keyspace) fn is_slow_to_free(set: &set::Set) -> bool {
    set.allocations() > FREE_INLINE
}

/// The thread that drops it releases. One that frees blocks may come to own their pages.
struct Release;

impl Drop for Release {
    fn drop(&mut self) {
        memory::release();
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
        // SAFETY: `nice` takes no pointer. On Linux it affects only the calling thread.
        #[cfg(target_os = "linux")]
        unsafe {
            libc::nice(NICENESS)
        };
    }
}

impl Workers {
    pub(in crate::keyspace) fn new(threads: usize) -> io::Result<Self> {
        let heritage =
            Heritage { instruction_set: set::instruction_set(), alarm: Alarm::of_thread() };
        let of_freeing = heritage.clone();
        let (garbage, arrivals) = channel::<Box<dyn Send>>();
        std::thread::Builder::new().name("free".into()).spawn(move || {
            of_freeing.adopt();
            for value in arrivals {
                drop(value);
                memory::report();
            }
        })?;
        Ok(Self { pools: Default::default(), threads, heritage, garbage })
    }

    fn start_pool(&self, index: usize) -> Option<ThreadPool> {
        let heritage = self.heritage.clone();
        let builder = rayon::ThreadPoolBuilder::new()
            .num_threads((2 * self.threads).div_ceil(index + 2))
            .thread_name(|index| format!("heavy-{index}"))
            .start_handler(move |_| heritage.adopt())
            .exit_handler(|_| memory::report());
        builder.build().inspect_err(|error| tracing::warn!("Cannot start threads: {error}")).ok()
    }

    fn take_pool(&self) -> (usize, Option<ThreadPool>) {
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
    pub fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        lock_order::assert_none_held();
        tokio::task::block_in_place(|| {
            let (index, pool) = self.take_pool();
            let pool = pool.or_else(|| self.start_pool(index));
            let result = match &pool {
                Some(pool) => pool.install(work),
                None => work(),
            };
            self.pools.lock()[index] = Berth::Free(pool);
            result
        })
    }

    /// Runs long work on a thread of its own, below the connections, and waits.
    pub(in crate::keyspace) fn run_at_low_priority(&self, work: impl FnOnce() + Send) {
        let at_low_priority = || {
            self.heritage.adopt();
            work();
            memory::report();
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name("dictionary".into());
            if let Err(error) = thread.spawn_scoped(scope, at_low_priority) {
                tracing::warn!("Cannot start threads: {error}");
            }
        });
    }

    pub fn running(&self) -> usize {
        self.pools.lock().iter().filter(|berth| matches!(berth, Berth::Taken)).count()
    }

    pub fn free_later(&self, garbage: Box<dyn Send>) {
        // If the thread is gone, the value comes back in the error and is freed here.
        _ = self.garbage.send(garbage);
    }

    /// Resolves once everything handed to `free_later` so far has been freed.
    pub fn freed(&self) -> impl Future<Output = ()> + use<> {
        let (signal, dropped) = tokio::sync::oneshot::channel::<()>();
        self.free_later(Box::new(signal));
        async { _ = dropped.await }
    }

    pub(in crate::keyspace) fn dispose(&self, entry: Option<Entry>) {
        if let Some(Entry { value: Value::Set(set), .. }) = entry
            && is_slow_to_free(&set)
        {
            self.free_later(Box::new(set));
        }
    }

    /// Has each of its threads return its free memory to the operating system.
    pub fn release_memory(&self) {
        self.free_later(Box::new(Release));
        for berth in self.pools.lock().iter() {
            if let Berth::Free(Some(pool)) = berth {
                pool.spawn_broadcast(|_| memory::release());
            }
        }
    }
}
