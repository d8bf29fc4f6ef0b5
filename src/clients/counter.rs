//! A number that every core adds to, each on a cache line of its own.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

#[derive(Default)]
pub struct Counter(ThreadLocal<CachePadded<AtomicU64>>);

impl Counter {
    #[inline]
    pub fn add(&self, more: u64) {
        if more > 0 {
            self.0.get_or_default().fetch_add(more, Relaxed);
        }
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|part| part.load(Relaxed)).sum()
    }

    pub fn reset(&self) {
        self.0.iter().for_each(|part| part.store(0, Relaxed));
    }
}
