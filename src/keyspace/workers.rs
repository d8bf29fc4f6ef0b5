//! Threads for what must not run beside the sockets: heavy commands, and freeing large values.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Sender, channel};

use super::gate::{LANES, Lane};
use super::{Entry, Value};
use crate::{memory, set};

/// A value of more allocations than this takes longer to free than to hand over.
const FREE_INLINE: usize = 512;
/// Heavy work yields the processor to connections, yet is not starved by them.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;

pub struct Workers {
    /// One for each lane, started at its first use. The system shares the processors among them.
    pools: [OnceLock<Option<rayon::ThreadPool>>; LANES],
    threads: usize,
    running: AtomicUsize,
    instruction_set: &'static str,
    garbage: Sender<Box<dyn Send>>,
}

pub(super) fn is_slow_to_free(set: &set::Set) -> bool {
    set.allocations() > FREE_INLINE
}

/// The thread that drops it releases. One that frees blocks may come to own their pages.
struct Release;

impl Drop for Release {
    fn drop(&mut self) {
        memory::release();
    }
}

fn lower_priority() {
    // SAFETY: `nice` takes no pointer. On Linux it affects only the calling thread.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::nice(NICENESS)
    };
}

impl Workers {
    /// The pools take their instruction set from the calling thread.
    pub(super) fn new(threads: usize) -> io::Result<Self> {
        let (garbage, arrivals) = channel::<Box<dyn Send>>();
        std::thread::Builder::new().name("free".into()).spawn(move || {
            lower_priority();
            for value in arrivals {
                drop(value);
                memory::settle();
            }
        })?;
        Ok(Self {
            pools: Default::default(),
            running: AtomicUsize::new(0),
            threads,
            instruction_set: set::instruction_set(),
            garbage,
        })
    }

    fn start_pool(&self) -> Option<rayon::ThreadPool> {
        let cap = self.instruction_set;
        let builder = rayon::ThreadPoolBuilder::new()
            .num_threads(self.threads)
            .thread_name(|index| format!("heavy-{index}"))
            .start_handler(move |_| {
                lower_priority();
                set::cap_instruction_set(cap);
            });
        builder.build().inspect_err(|error| tracing::warn!("Cannot start threads: {error}")).ok()
    }

    /// Runs `work` on the lane's pool and waits. The connections of the calling thread move to another.
    pub fn run<R: Send>(&self, lane: Lane, work: impl FnOnce() -> R + Send) -> R {
        self.running.fetch_add(1, Ordering::Relaxed);
        let result = tokio::task::block_in_place(|| {
            match self.pools[lane.index].get_or_init(|| self.start_pool()) {
                Some(pool) => pool.install(work),
                None => work(),
            }
        });
        self.running.fetch_sub(1, Ordering::Relaxed);
        result
    }

    /// Runs long work on a thread of its own, below the connections, and waits.
    pub(super) fn run_humbly(&self, work: impl FnOnce() + Send) {
        let humbly = || {
            lower_priority();
            set::cap_instruction_set(self.instruction_set);
            work();
            memory::settle();
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name("dictionary".into());
            if let Err(error) = thread.spawn_scoped(scope, humbly) {
                tracing::warn!("Cannot start threads: {error}");
            }
        });
    }

    pub fn running(&self) -> usize {
        self.running.load(Ordering::Relaxed)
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

    pub(super) fn dispose(&self, entry: Option<Entry>) {
        if let Some(Entry { value: Value::Set(set), .. }) = entry
            && is_slow_to_free(&set)
        {
            self.free_later(Box::new(set));
        }
    }

    /// Has each of its threads return its free memory to the operating system.
    pub fn release_memory(&self) {
        self.free_later(Box::new(Release));
        for pool in self.pools.iter().filter_map(|pool| pool.get()?.as_ref()) {
            pool.spawn_broadcast(|_| memory::release());
        }
    }
}
