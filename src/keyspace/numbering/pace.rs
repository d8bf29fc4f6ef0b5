//! How long the dictionary's work rests, so that it takes only its share of a core.

use std::time::{Duration, Instant};

/// Each failure in a row doubles the rest, so many times at most. One that a burst of writes
/// has caused is thus soon tried again, and one that lasts seldom.
const MOST_DOUBLINGS: u32 = 5;

#[derive(Default)]
pub struct Pace {
    /// When the last work ended, and how long it counts as having taken.
    last_work: Option<(Instant, Duration)>,
    doublings: u32,
}

impl Pace {
    pub fn note_work(&mut self, started: Instant, ended: Instant, is_done: bool) {
        self.doublings = if is_done { 0 } else { MOST_DOUBLINGS.min(self.doublings + 1) };
        self.last_work = Some((ended, (ended - started) * (1 << self.doublings)));
    }

    /// Whether the time since the last work is enough for it to have taken only `share` of a core.
    pub fn has_rested(&self, now: Instant, share: f64) -> bool {
        self.last_work.is_none_or(|(ended, took)| (now - ended).mul_f64(share.min(1.0)) >= took)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_failures_in_a_row_earn_a_long_rest() {
        let (mut pace, started) = (Pace::default(), Instant::now());
        let ended = started + Duration::from_secs(1);
        let mut seconds_of_rest = |is_done| {
            pace.note_work(started, ended, is_done);
            (0..).find(|&rest| pace.has_rested(ended + Duration::from_secs(rest), 1.0)).unwrap()
        };
        let outcomes = [true, false, false, false, false, false, false, true, false];
        assert_eq!(outcomes.map(&mut seconds_of_rest), [1, 2, 4, 8, 16, 32, 32, 1, 2]);
    }
}
