//! How often each command ran, and how it went.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::memory;

/// Scripts make up their own codes. Those past these limits count as `ERR`.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;

#[derive(Default)]
pub struct Counts {
    pub calls: AtomicU64,
    pub nanos: AtomicU64,
    pub rejected: AtomicU64,
    pub failed: AtomicU64,
}

/// The commands that a connection has run since it last read the clock.
#[derive(Default)]
pub struct Tally {
    /// Each index in the table, with its calls.
    calls: SmallVec<[(u32, u32); 4]>,
    /// That of the latest.
    pub name: Option<&'static str>,
}

impl Tally {
    #[inline]
    pub fn count(&mut self, index: usize) {
        match self.calls.iter_mut().find(|(own, _)| *own == index as u32) {
            Some((_, calls)) => *calls += 1,
            None => self.calls.push((index as u32, 1)),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }
}

pub struct Stats {
    commands: Box<[Counts]>,
    /// By the first word of the error.
    pub errors: Mutex<BTreeMap<String, u64>>,
    pub peak_memory: AtomicU64,
    pub per_second: AtomicU64,
    last_sample: Mutex<(Instant, u64)>,
}

impl Stats {
    /// For so many commands, each known by its index in the table.
    pub fn new(commands: usize) -> Self {
        let (errors, peak_memory, per_second) = Default::default();
        let commands = (0..commands).map(|_| Counts::default()).collect();
        let last_sample = Mutex::new((Instant::now(), 0));
        Self { commands, errors, peak_memory, per_second, last_sample }
    }

    pub fn of(&self, index: usize) -> &Counts {
        &self.commands[index]
    }

    /// Shares `nanos` evenly among the calls of the tally, and empties it.
    pub fn flush(&self, tally: &mut Tally, nanos: u64) {
        let total: u64 = tally.calls.iter().map(|&(_, calls)| u64::from(calls)).sum();
        for (index, calls) in tally.calls.drain(..) {
            let counts = self.of(index as usize);
            counts.calls.fetch_add(calls.into(), Relaxed);
            counts.nanos.fetch_add(nanos * u64::from(calls) / total, Relaxed);
        }
    }

    pub fn count_error(&self, text: &str) {
        let code =
            text.split_once(' ').map(|(code, _)| code).filter(|code| code.len() <= MAX_CODE_BYTES);
        let mut errors = self.errors.lock();
        let code = code.filter(|&code| errors.len() < MAX_ERROR_CODES || errors.contains_key(code));
        *errors.entry(code.unwrap_or("ERR").into()).or_default() += 1;
    }

    pub fn total_calls(&self) -> u64 {
        self.commands.iter().map(|counts| counts.calls.load(Relaxed)).sum()
    }

    /// Updates the figures that are sampled.
    pub fn sample(&self) {
        self.peak_memory.fetch_max(memory::used() as u64, Relaxed);
        let (now, calls) = (Instant::now(), self.total_calls());
        let (then, before) = std::mem::replace(&mut *self.last_sample.lock(), (now, calls));
        let rate = calls.saturating_sub(before) as f64 / (now - then).as_secs_f64().max(0.001);
        self.per_second.store(rate as u64, Relaxed);
    }

    pub fn reset(&self) {
        for Counts { calls, nanos, rejected, failed } in &self.commands {
            [calls, nanos, rejected, failed].iter().for_each(|count| count.store(0, Relaxed));
        }
        self.errors.lock().clear();
        self.peak_memory.store(0, Relaxed);
    }
}
