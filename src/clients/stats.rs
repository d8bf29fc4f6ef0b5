//! How often each command ran, and how it went.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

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

/// A connection's run of one command, so that a pipeline touches the shared counts once.
#[derive(Default)]
pub struct Tally {
    index: usize,
    pub name: Option<&'static str>,
    pub calls: u64,
    pub nanos: u64,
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

    /// Makes the command at `index` the one that the tally counts.
    #[inline]
    pub fn switch(&self, tally: &mut Tally, index: usize, name: &'static str) {
        if tally.index != index {
            self.flush(tally);
            tally.index = index;
        }
        tally.name = Some(name);
    }

    pub fn flush(&self, tally: &mut Tally) {
        if tally.calls > 0 {
            let counts = self.of(tally.index);
            counts.calls.fetch_add(std::mem::take(&mut tally.calls), Relaxed);
            counts.nanos.fetch_add(std::mem::take(&mut tally.nanos), Relaxed);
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
