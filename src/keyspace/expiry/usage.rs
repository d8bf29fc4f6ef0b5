//! How lately, or how often, each key was used. It is kept in the 24 bits of the key's stamp.
//!
//! | measure | stamp |
//! | --- | --- |
//! | by time | the second of the last use, or of the last change |
//! | by frequency | the minute of the last use in 16 bits, and a counter that grows as a logarithm |

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::collections::Stamp;
use crate::config::Config;

/// A new key's counter, which keeps it from being the first to go.
const FIRST_COUNT: u32 = 5;
const MOST_COUNT: u32 = 255;
const MINUTES: u32 = 0xFFFF;

/// What the top byte of `Usage::state` says that stamps measure.
const LAST_USE: u32 = 0;
const LAST_CHANGE: u32 = 1 << 24;
const FREQUENCY: u32 = 2 << 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Touch {
    Read,
    Changed,
    Created,
}

#[derive(Default)]
pub struct Usage {
    /// The measure, and the time in its unit: all that a command needs, in one load.
    state: AtomicU32,
    log_factor: AtomicU32,
    decay_minutes: AtomicU32,
}

impl Usage {
    /// Call it a few times a second, and when a setting has changed.
    pub fn tick(&self, config: &Config, unix_seconds: u64) {
        let seconds = unix_seconds as u32 & Stamp::MASK;
        let state = match config.maxmemory_policy {
            policy if policy.ends_with("lfu") => FREQUENCY | (unix_seconds / 60) as u32 & MINUTES,
            policy if policy.ends_with("lrm") => LAST_CHANGE | seconds,
            _ => LAST_USE | seconds,
        };
        self.state.store(state, Relaxed);
        self.log_factor.store(config.lfu_log_factor, Relaxed);
        self.decay_minutes.store(config.lfu_decay_time, Relaxed);
    }

    #[inline]
    pub(crate) fn touch(&self, stamp: &Stamp, touch: Touch) {
        let state = self.state.load(Relaxed);
        if state >= LAST_CHANGE {
            self.touch_otherwise(stamp, touch, state);
        } else {
            stamp.set(state);
        }
    }

    fn touch_otherwise(&self, stamp: &Stamp, touch: Touch, state: u32) {
        if state < FREQUENCY {
            if touch != Touch::Read {
                stamp.set(state);
            }
            return;
        }
        if touch == Touch::Created {
            return self.set_frequency(stamp, FIRST_COUNT);
        }
        let count = self.frequency(stamp);
        let steps = u64::from(count.saturating_sub(FIRST_COUNT));
        let odds = steps * u64::from(self.log_factor.load(Relaxed));
        let grows = count < MOST_COUNT && rand::random_range(0..=odds) == 0;
        self.set_frequency(stamp, count + u32::from(grows));
    }

    pub fn counts_frequency(&self) -> bool {
        self.state.load(Relaxed) >= FREQUENCY
    }

    pub(crate) fn idle_seconds(&self, stamp: &Stamp) -> u32 {
        self.state.load(Relaxed).wrapping_sub(stamp.get()) & Stamp::MASK
    }

    pub(crate) fn set_idle_seconds(&self, stamp: &Stamp, seconds: u32) {
        stamp.set(self.state.load(Relaxed).wrapping_sub(seconds.min(Stamp::MASK / 2)));
    }

    pub(crate) fn frequency(&self, stamp: &Stamp) -> u32 {
        let stamp = stamp.get();
        let idle_minutes = self.state.load(Relaxed).wrapping_sub(stamp >> 8) & MINUTES;
        let decay = idle_minutes.checked_div(self.decay_minutes.load(Relaxed)).unwrap_or(0);
        (stamp & MOST_COUNT).saturating_sub(decay)
    }

    pub(crate) fn set_frequency(&self, stamp: &Stamp, count: u32) {
        stamp.set((self.state.load(Relaxed) & MINUTES) << 8 | count.min(MOST_COUNT));
    }

    /// Higher for a key that is less worth keeping.
    pub(crate) fn coldness(&self, stamp: &Stamp) -> u32 {
        match self.counts_frequency() {
            true => MOST_COUNT - self.frequency(stamp),
            false => self.idle_seconds(stamp),
        }
    }
}
