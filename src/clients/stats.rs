//! How often each command ran, and how it went. Each thread counts by itself.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use smallvec::SmallVec;
use thread_local::ThreadLocal;

use super::{Cause, Counter, Verdict};
use crate::keyspace::Lookups;
use crate::memory;

/// Scripts make up their own codes. Those past these limits count as `ERR`.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;

/// A longer call counts as an hour.
const LONGEST_NANOS: u64 = 3_600_000_000_000;

/// Of one command.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
}

impl Counts {
    const NONE: Self = Self { calls: 0, nanos: 0, rejected: 0, failed: 0 };
    pub const CALL: Self = Self { calls: 1, ..Self::NONE };
    pub const REJECTION: Self = Self { rejected: 1, ..Self::NONE };
    pub const FAILURE: Self = Self { failed: 1, ..Self::NONE };

    #[inline]
    pub fn add(&mut self, more: Counts) {
        self.calls += more.calls;
        self.nanos += more.nanos;
        self.rejected += more.rejected;
        self.failed += more.failed;
    }
}

/// The commands that a connection has run since it last read the clock.
#[derive(Default)]
pub struct Tally {
    /// The latest one's index in the table, with its calls in a row.
    latest: (u32, u32),
    earlier: SmallVec<[(u32, u32); 4]>,
    pub lookups: Lookups,
    /// That of the latest.
    pub name: Option<&'static str>,
}

impl Tally {
    #[inline]
    pub fn count(&mut self, index: usize) {
        if self.latest.0 != index as u32 {
            self.turn_to(index as u32);
        }
        self.latest.1 += 1;
    }

    fn turn_to(&mut self, index: u32) {
        match self.earlier.iter_mut().find(|(own, _)| *own == index) {
            Some(earlier) => std::mem::swap(earlier, &mut self.latest),
            None if self.latest.1 == 0 => self.latest.0 = index,
            None => self.earlier.push(std::mem::replace(&mut self.latest, (index, 0))),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.latest.1 == 0
    }
}

/// One thread's, of one command.
#[derive(Default)]
struct Record {
    counts: Counts,
    /// In nanoseconds. It is made for the first call that is timed.
    times: Option<Box<Histogram<u64>>>,
}

/// With one digit it is exact to a sixteenth and takes 5 kB. Two would take 36, on each thread.
fn new_histogram() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST_NANOS, 1).expect("the bounds are valid")
}

/// How often something happened, and how long that took in all.
#[derive(Clone, Copy, Default)]
pub struct Spent {
    pub count: u64,
    pub time: Duration,
}

impl Spent {
    pub fn add(&mut self, time: Duration) {
        self.count += 1;
        self.time += time;
    }
}

#[derive(Clone, Copy, Default)]
pub struct HeavyTotals {
    pub runs: Spent,
    /// By `Cause`.
    pub waits: [Spent; Cause::OF_JOBS.len()],
    pub timed_out: u64,
    pub abandoned: u64,
}

pub struct Stats {
    /// Each by the command's index in the table. Only a reader contends for one.
    threads: ThreadLocal<CachePadded<Mutex<Vec<Record>>>>,
    /// `latency-tracking`.
    is_tracking: AtomicBool,
    pub heavy: Mutex<HeavyTotals>,
    /// Reads that found their key, and that did not.
    pub hits: Counter,
    pub misses: Counter,
    /// By the first word of the error.
    pub errors: Mutex<BTreeMap<String, u64>>,
    peak_memory: AtomicU64,
    pub per_second: AtomicU64,
    last_sample: Mutex<(Instant, u64)>,
}

impl Default for Stats {
    fn default() -> Self {
        let (threads, hits, misses, errors, peak_memory, per_second) = Default::default();
        let last_sample = Mutex::new((Instant::now(), 0));
        let (is_tracking, heavy) = Default::default();
        Self {
            threads,
            is_tracking,
            heavy,
            hits,
            misses,
            errors,
            peak_memory,
            per_second,
            last_sample,
        }
    }
}

impl Stats {
    pub fn set_tracking(&self, is_on: bool) {
        self.is_tracking.store(is_on, Relaxed);
    }

    pub fn add(&self, index: usize, more: Counts) {
        let mut commands = self.threads.get_or_default().lock();
        if commands.len() <= index {
            commands.resize_with(index + 1, Record::default);
        }
        let Record { counts, times } = &mut commands[index];
        counts.add(more);
        // The calls of a script are not timed.
        if more.nanos > 0 && more.calls > 0 && self.is_tracking.load(Relaxed) {
            let times = times.get_or_insert_with(|| Box::new(new_histogram()));
            times.saturating_record_n(more.nanos / more.calls, more.calls);
        }
    }

    pub fn of(&self, index: usize) -> Counts {
        let mut total = Counts::NONE;
        for commands in &self.threads {
            total.add(commands.lock().get(index).map_or(Counts::NONE, |it| it.counts));
        }
        total
    }

    /// The nanoseconds of a command's calls, if any was timed.
    pub fn times_of(&self, index: usize) -> Option<Histogram<u64>> {
        let mut total = None;
        for commands in &self.threads {
            if let Some(times) = commands.lock().get(index).and_then(|it| it.times.as_deref()) {
                *total.get_or_insert_with(new_histogram) += times;
            }
        }
        total
    }

    pub fn count_stop(&self, verdict: Verdict) {
        let mut heavy = self.heavy.lock();
        match verdict {
            Verdict::TimedOut => heavy.timed_out += 1,
            Verdict::Abandoned => heavy.abandoned += 1,
        }
    }

    /// Shares `nanos` evenly among the calls of the tally, and empties it.
    pub fn flush(&self, tally: &mut Tally, nanos: u64) {
        let Lookups { hits, misses } = std::mem::take(&mut tally.lookups);
        self.hits.add(hits);
        self.misses.add(misses);
        if tally.is_empty() {
            return;
        }
        let all = || tally.earlier.iter().chain([&tally.latest]);
        let total: u64 = all().map(|&(_, calls)| u64::from(calls)).sum();
        for &(index, calls) in all() {
            let calls = u64::from(calls);
            self.add(
                index as usize,
                Counts { calls, nanos: nanos * calls / total, ..Counts::NONE },
            );
        }
        tally.earlier.clear();
        tally.latest.1 = 0;
    }

    pub fn count_errors(&self, text: &str, count: u64) {
        let code =
            text.split_once(' ').map(|(code, _)| code).filter(|code| code.len() <= MAX_CODE_BYTES);
        let mut errors = self.errors.lock();
        let code = code.filter(|&code| errors.len() < MAX_ERROR_CODES || errors.contains_key(code));
        *errors.entry(code.unwrap_or("ERR").into()).or_default() += count;
    }

    pub fn total_calls(&self) -> u64 {
        let calls = |commands: &[Record]| commands.iter().map(|it| it.counts.calls).sum::<u64>();
        self.threads.iter().map(|commands| calls(&commands.lock())).sum()
    }

    /// Gives the most memory that was seen in use, `used` included.
    pub fn raise_peak(&self, used: usize) -> usize {
        used.max(self.peak_memory.fetch_max(used as u64, Relaxed) as usize)
    }

    /// Updates the figures that are sampled.
    pub fn sample(&self) {
        self.raise_peak(memory::used());
        let (now, calls) = (Instant::now(), self.total_calls());
        let (then, before) = std::mem::replace(&mut *self.last_sample.lock(), (now, calls));
        let rate = calls.saturating_sub(before) as f64 / (now - then).as_secs_f64().max(0.001);
        self.per_second.store(rate as u64, Relaxed);
    }

    pub fn reset(&self) {
        self.threads.iter().for_each(|commands| commands.lock().clear());
        *self.heavy.lock() = HeavyTotals::default();
        self.hits.reset();
        self.misses.reset();
        self.errors.lock().clear();
        self.peak_memory.store(0, Relaxed);
    }
}
