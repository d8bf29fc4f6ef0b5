//! Spikes: what took `latency-monitor-threshold` or longer, by the kind of event.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

/// For each event, as in Redis.
const KEPT_SAMPLES: usize = 160;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Command,
    FastCommand,
    /// A request waited before it ran.
    Wait,
    LogWrite,
    LogSync,
    Expiry,
    Eviction,
    /// A snapshot held every shard.
    Freeze,
}

impl Event {
    /// Redis's, where it has the like.
    pub fn name(self) -> &'static str {
        match self {
            Event::Command => "command",
            Event::FastCommand => "fast-command",
            Event::Wait => "wait",
            Event::LogWrite => "aof-write",
            Event::LogSync => "aof-fsync",
            Event::Expiry => "expire-cycle",
            Event::Eviction => "eviction-cycle",
            Event::Freeze => "fork",
        }
    }
}

/// The worst of one second.
#[derive(Clone, Copy)]
pub struct Sample {
    pub unix_seconds: u64,
    pub millis: u64,
}

#[derive(Clone, Default)]
pub struct History {
    /// Oldest first, and never empty.
    pub samples: VecDeque<Sample>,
    /// Of the samples that have been dropped too.
    pub worst_millis: u64,
}

#[derive(Default)]
pub struct Spikes {
    /// Zero is off.
    threshold_millis: AtomicU64,
    events: Mutex<BTreeMap<Event, History>>,
}

pub fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

impl Spikes {
    pub fn set_threshold(&self, millis: u64) {
        self.threshold_millis.store(millis, Relaxed);
    }

    #[inline]
    pub fn note(&self, event: Event, took: Duration) {
        let threshold = self.threshold_millis.load(Relaxed);
        if threshold > 0 && took >= Duration::from_millis(threshold) {
            self.record(
                event,
                Sample { unix_seconds: unix_seconds(), millis: took.as_millis() as u64 },
            );
        }
    }

    /// While monitoring is off, this reads no clock.
    #[inline]
    pub fn time<R>(&self, event: Event, work: impl FnOnce() -> R) -> R {
        let started = (self.threshold_millis.load(Relaxed) > 0).then(Instant::now);
        let result = work();
        if let Some(started) = started {
            self.note(event, started.elapsed());
        }
        result
    }

    #[cold]
    fn record(&self, event: Event, sample: Sample) {
        let mut events = self.events.lock();
        let History { samples, worst_millis } = events.entry(event).or_default();
        *worst_millis = sample.millis.max(*worst_millis);
        match samples.back_mut().filter(|last| last.unix_seconds == sample.unix_seconds) {
            Some(last) => last.millis = last.millis.max(sample.millis),
            None => samples.push_back(sample),
        }
        if samples.len() > KEPT_SAMPLES {
            samples.pop_front();
        }
    }

    pub fn all(&self) -> BTreeMap<Event, History> {
        self.events.lock().clone()
    }

    /// Counts the events that it forgets.
    pub fn forget(&self, is_meant: impl Fn(Event) -> bool) -> usize {
        let mut events = self.events.lock();
        let before = events.len();
        events.retain(|&event, _| !is_meant(event));
        before - events.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_keeps_its_worst_and_an_event_its_latest_seconds() {
        let spikes = Spikes::default();
        for (unix_seconds, millis) in (0..400).map(|n| (n / 2, 1000 - n)) {
            spikes.record(Event::Wait, Sample { unix_seconds, millis });
        }
        let history = &spikes.all()[&Event::Wait];
        let kept: Vec<_> = history.samples.iter().map(|it| (it.unix_seconds, it.millis)).collect();
        assert_eq!(kept, Vec::from_iter((40..200).map(|second| (second, 1000 - 2 * second))));
        assert_eq!(history.worst_millis, 1000);
    }
}
