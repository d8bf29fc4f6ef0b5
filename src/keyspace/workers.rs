//! Threads for what must not run beside the sockets: heavy commands, and freeing large values.

use std::io;
use std::sync::mpsc::{Sender, channel};

use super::{Entry, Value};
use crate::{memory, set};

/// A value of more allocations than this takes longer to free than to hand over.
const FREE_INLINE: usize = 512;
/// Heavy work yields the processor to connections, yet is not starved by them.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;

pub struct Workers {
    pool: rayon::ThreadPool,
    garbage: Sender<Box<dyn Send>>,
}

fn lower_priority() {
    // SAFETY: `nice` takes no pointer. On Linux it affects only the calling thread.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::nice(NICENESS)
    };
}

impl Workers {
    /// The pool takes its instruction set from the calling thread.
    pub(super) fn new(threads: usize) -> io::Result<Self> {
        let cap = set::instruction_set();
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .thread_name(|index| format!("heavy-{index}"))
            .start_handler(move |_| {
                lower_priority();
                set::cap_instruction_set(cap);
            })
            .build()
            .map_err(io::Error::other)?;
        let (garbage, arrivals) = channel::<Box<dyn Send>>();
        std::thread::Builder::new().name("free".into()).spawn(move || {
            lower_priority();
            for value in arrivals {
                drop(value);
                memory::settle();
            }
        })?;
        Ok(Self { pool, garbage })
    }

    /// Runs `work` on the pool and waits. The connections of the calling thread move to another.
    pub fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        tokio::task::block_in_place(|| self.pool.install(work))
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
            && set.allocations() > FREE_INLINE
        {
            self.free_later(Box::new(set));
        }
    }

    /// Has each thread of the pool return its free memory to the operating system.
    pub fn release_memory(&self) {
        self.pool.spawn_broadcast(|_| memory::release());
    }
}
