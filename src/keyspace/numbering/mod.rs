//! Decides which sets share the dictionary, and when it is made anew. All of it is background work.
//!
//! A **pass** surveys the keys. A large set of strings joins if it shares many of them, or is merged
//! with another, and has stopped growing. A new dictionary is made when the old one lacks too much
//! or keeps too much. The time between passes, and between dictionaries, follows what they cost.

mod pass;
mod survey;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::pass::Pass;
use self::survey::{Name, Survey};
use super::Keyspace;
use crate::memory;
use crate::set::{Dictionary, Set};

/// Surveys take one part in this many of a core.
const SURVEY_SHARE: u32 = 400;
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
    next_pass: Option<Instant>,
    /// When sets were last moved, and how long that took.
    last_work: Option<(Instant, Duration)>,
    /// Kept so that this thread frees them, and no connection's.
    retired: Vec<Arc<Dictionary>>,
}

impl State {
    /// Whether the time since the last work is enough for it to have taken only `share` of a core.
    fn has_rested(&self, share: f64) -> bool {
        self.last_work.is_none_or(|(at, took)| at.elapsed().mul_f64(share.min(1.0)) >= took)
    }
}

#[derive(Default)]
pub struct Numbering {
    state: Mutex<State>,
    census: Mutex<Census>,
    /// The shares of evicted sets, which only a new dictionary frees.
    evicted: AtomicUsize,
    /// What a new dictionary takes beside the old one.
    doubled: AtomicUsize,
    is_stopped: AtomicBool,
}

impl Numbering {
    pub fn census(&self) -> Census {
        self.census.lock().clone()
    }

    /// Ends the pass under way soon, and starts no other.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    pub fn is_due(&self) -> bool {
        let is_time = |state: &State| state.next_pass.is_none_or(|at| at <= Instant::now());
        self.state.try_lock().is_some_and(|state| is_time(&state) || self.evicted.load(Relaxed) > 0)
    }

    pub(super) fn note_evicted(&self, set: &Set) {
        self.evicted.fetch_add(set.dictionary_share(), Relaxed);
    }

    /// What a pass is about to free, so that eviction need not.
    pub(super) fn coming(&self) -> usize {
        self.evicted.load(Relaxed) + self.doubled.load(Relaxed)
    }
}

impl Keyspace {
    /// One pass, or with `Now` as many as it takes. `least` is `dictionary-min-members`. It blocks.
    pub fn tend_dictionary(&self, least: usize, urgency: Urgency) {
        let state = &mut *self.numbering.state.lock();
        let least = if least == 0 { usize::MAX } else { self.threshold(least) };
        let passes = if urgency == Urgency::Now { URGENT_PASSES } else { 1 };
        for _ in 0..passes {
            self.pass(state, least, urgency);
            if !self.numbering.census.lock().is_pending {
                break;
            }
        }
    }

    fn is_worth_a_look(&self, state: &mut State) -> bool {
        let census = self.numbering.census();
        // Its frozen copies would make removals fail, and there is no room for a first dictionary.
        if self.budget.is_past_margin() && census.sets == 0 && state.next_pass.is_some() {
            return false;
        }
        let changes = self.changes();
        let has_changed = state.changes.replace(changes) != Some(changes);
        // Reading alone can make two sets worth numbering.
        has_changed || census.is_pending || state.sizes.len() > 1
    }

    fn pass(&self, state: &mut State, least: usize, urgency: Urgency) {
        let numbering = &self.numbering;
        let evicted = numbering.evicted.load(Relaxed);
        let is_frozen = self.has_frozen_views();
        let mut pause = LEAST_PAUSE;
        if self.is_worth_a_look(state) || urgency == Urgency::Now {
            let started = Instant::now();
            let survey = Survey::of(self, least);
            // Eviction must know that what it removes may be kept a little longer.
            let _frozen = self.frozen_views.clone();
            let is_pressed = evicted > 0 || self.budget.is_full();
            let pass = Pass::new(self, state, survey.freeze(self), urgency, is_pressed);
            pause = pause.max((started.elapsed() - survey.rested) * SURVEY_SHARE);
            // A snapshot would keep the old form beside the new.
            pass.run(!is_frozen || urgency == Urgency::Now);
        }
        state.retired.retain(|dictionary| Arc::strong_count(dictionary) > 1);
        memory::report();
        numbering.doubled.store(0, Relaxed);
        if !is_frozen {
            numbering.evicted.fetch_sub(evicted, Relaxed);
        }
        state.next_pass = Some(Instant::now() + pause);
    }
}
