//! How often each command ran, and how it went.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

use super::CommandError;
use super::table::{self, Command};
use crate::memory;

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
    pub command: Option<&'static Command>,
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

impl Default for Stats {
    fn default() -> Self {
        let (errors, peak_memory, per_second) = Default::default();
        let commands = table::all().iter().map(|_| Counts::default()).collect();
        let last_sample = Mutex::new((Instant::now(), 0));
        Self { commands, errors, peak_memory, per_second, last_sample }
    }
}

impl Stats {
    pub fn of(&self, command: &Command) -> &Counts {
        &self.commands[command.index]
    }

    /// Makes `command` the one that the tally counts.
    #[inline]
    pub fn switch(&self, tally: &mut Tally, command: &'static Command) {
        if !tally.command.is_some_and(|last| std::ptr::eq(last, command)) {
            self.flush(tally);
            tally.command = Some(command);
        }
    }

    pub fn flush(&self, tally: &mut Tally) {
        if let Some(command) = tally.command.filter(|_| tally.calls > 0) {
            self.of(command).calls.fetch_add(std::mem::take(&mut tally.calls), Relaxed);
            self.of(command).nanos.fetch_add(std::mem::take(&mut tally.nanos), Relaxed);
        }
    }

    pub fn count_error(&self, error: &CommandError) {
        let text = error.to_string();
        *self.errors.lock().entry(text.split(' ').next().unwrap_or("").into()).or_default() += 1;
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
