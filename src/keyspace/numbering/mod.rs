//! Decides which sets share the dictionary, and when it is made anew. All of it is background work.
//!
//! A **pass** surveys the keys. A large set of strings joins if it shares many of them, or is merged
//! with another, and has stopped growing. A new dictionary is made when the old one lacks too much
//! or keeps too much. The time between passes, and between dictionaries, follows what they cost.

mod pace;
mod pass;
mod survey;

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::pace::Pace;
use self::pass::Pass;
use self::survey::{Name, Survey};
use super::Keyspace;
use crate::config::Config;
use crate::memory::{self, Account, Charge, Meter, Retainer};
use crate::set::{Dictionary, Set};

/// Surveys take one part in this many of a core.
const SURVEY_SHARE: u32 = 400;
/// The same while only a smaller dictionary can make room.
const PRESSED_SURVEY_SHARE: u32 = 4;
const LEAST_PAUSE: Duration = Duration::from_millis(200);
/// One to join, one to revise, and one to count the result.
const URGENT_PASSES: usize = 3;

/// How much a pass does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Routine,
    /// It waits for nothing, and drops every unused string.
    Now,
}

/// What `INFO` shows.
#[derive(Clone, Default)]
pub struct Census {
    dictionaries: Vec<Weak<Dictionary>>,
    pub sets: usize,
    pub revisions: u64,
    /// The last pass left something for a later one.
    pub is_pending: bool,
}

impl Census {
    /// The strings and the bytes of the dictionaries that are still alive.
    pub fn size(&self) -> (usize, usize) {
        let alive: Vec<_> = self.dictionaries.iter().filter_map(Weak::upgrade).collect();
        (alive.iter().map(|it| it.len()).sum(), alive.iter().map(|it| it.heap_bytes()).sum())
    }
}

#[derive(Default)]
struct State {
    /// The sizes of the sets at the last pass.
    sizes: HashMap<Name, usize>,
    changes: Option<u64>,
    /// When the last pass ended, and how long its survey took.
    last_pass: Option<(Instant, Duration)>,
    pace: Pace,
    /// Kept so that this thread frees them, and no connection's.
    retired: Vec<(Arc<Dictionary>, Charge)>,
}

pub struct Numbering {
    state: Mutex<State>,
    census: Mutex<Census>,
    /// The shares of sets that are gone, which only a new dictionary frees.
    dropped: Mutex<Charge>,
    /// Strings have been loaded as text that their primary, or the last run, may have had numbered.
    is_behind: AtomicBool,
    /// A pass may have frozen views.
    is_running: AtomicBool,
    is_stopped: AtomicBool,
}

impl Numbering {
    pub(super) fn new() -> Self {
        let (state, census, is_behind, is_running, is_stopped) = Default::default();
        let dropped = Mutex::new(Charge::new(Account::Retained));
        Self { state, census, dropped, is_behind, is_running, is_stopped }
    }

    pub fn census(&self) -> Census {
        self.census.lock().clone()
    }

    /// Ends the pass under way soon, and starts no other.
    pub fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
    }

    /// No key is evicted, and no write refused, until a pass has run on this server as a primary.
    pub fn note_behind(&self) {
        self.is_behind.store(true, SeqCst);
    }

    pub(super) fn is_behind(&self) -> bool {
        self.is_behind.load(SeqCst)
    }

    /// `Waiters::moved` is signalled when that ends.
    pub fn is_running(&self) -> bool {
        self.is_running.load(SeqCst)
    }

    #[inline]
    pub(super) fn note_dropped(&self, set: &Set) {
        if let Some(dictionary) = set.dictionary() {
            let mut dropped = self.dropped.lock();
            let bytes = dropped.bytes() + set.dictionary_share();
            dropped.set(bytes.min(dictionary.heap_bytes()));
        }
    }
}

impl Keyspace {
    fn must_catch_up(&self) -> bool {
        self.numbering.is_behind() && !self.follows_primary()
    }

    pub fn is_dictionary_due(&self, config: &Config) -> bool {
        let Some(state) = self.numbering.state.try_lock() else { return false };
        let Some((ended, took)) = state.last_pass else { return true };
        let dropped = self.numbering.dropped.lock().bytes();
        let is_refusing = self.budget.is_full() && !self.may_evict(config);
        let is_pressed = is_refusing && self.numbering.census.lock().sets > 0;
        let share = if is_pressed { PRESSED_SURVEY_SHARE } else { SURVEY_SHARE };
        self.must_catch_up()
            || state.retired.iter().any(|(dictionary, _)| Arc::strong_count(dictionary) == 1)
            || (dropped > 0 && self.budget.is_full_with(dropped))
            || ended.elapsed() >= LEAST_PAUSE.max(took * share)
    }

    /// One pass, or with `Now` as many as it takes. `least` is `dictionary-min-members`. It blocks.
    pub fn tend_dictionary(&self, least: usize, mut urgency: Urgency) {
        let numbering = &self.numbering;
        let state = &mut *numbering.state.lock();
        let least = if least == 0 { usize::MAX } else { self.threshold(least) };
        let catches_up = self.must_catch_up();
        if catches_up && self.budget.has_limit() {
            urgency = Urgency::Now;
        }
        // A pass skips the sets that a job has checked out, and their text would then evict keys.
        let closed = (catches_up && self.budget.is_full()).then(|| self.gate.blocking_close());
        numbering.is_running.store(true, SeqCst);
        for _ in 0..if urgency == Urgency::Now { URGENT_PASSES } else { 1 } {
            let meter = Meter::default();
            meter.measure(|| self.pass(state, least, urgency, &meter));
            if !numbering.census.lock().is_pending {
                break;
            }
        }
        numbering.is_running.store(false, SeqCst);
        if catches_up && (closed.is_some() || !self.budget.is_full()) {
            numbering.is_behind.store(false, SeqCst);
        }
        self.waiters.moved.notify_waiters();
    }

    fn is_worth_a_look(&self, state: &mut State) -> bool {
        let census = self.numbering.census();
        // There is no room for a first dictionary.
        if self.budget.is_past_margin() && census.sets == 0 && !self.numbering.is_behind() {
            return false;
        }
        let changes = self.changes();
        let has_changed = state.changes.replace(changes) != Some(changes);
        // Reading alone can make two sets worth numbering.
        has_changed || census.is_pending || (state.sizes.len() > 1 && !self.budget.is_full())
    }

    fn pass(&self, state: &mut State, least: usize, urgency: Urgency, meter: &Meter) {
        let dropped = self.numbering.dropped.lock().bytes();
        let is_frozen = self.has_frozen_views();
        let mut took = Duration::ZERO;
        if self.is_worth_a_look(state) || urgency == Urgency::Now {
            let started = Instant::now();
            let survey = Survey::of(self, least);
            let found = survey.freeze(self);
            let _retainer =
                Retainer::new(found.iter().map(|it| it.set.estimated_own_bytes()).sum());
            let pass = Pass::new(self, state, found, urgency, self.budget.is_full_with(dropped));
            took = started.elapsed() - survey.rested;
            // A snapshot would keep the old form beside the new.
            pass.run(!is_frozen || urgency == Urgency::Now, meter);
        }
        state.retired.retain(|(dictionary, _)| Arc::strong_count(dictionary) > 1);
        if !is_frozen {
            let mut charge = self.numbering.dropped.lock();
            let later = charge.bytes().saturating_sub(dropped);
            charge.set(later);
        }
        memory::report();
        state.last_pass = Some((Instant::now(), took));
    }
}
