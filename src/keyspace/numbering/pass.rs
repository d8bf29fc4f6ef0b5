//! One look at the large sets of strings, and the one task that it leads to.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::survey::{Found, Name};
use super::{State, Urgency};
use crate::keyspace::Keyspace;
use crate::memory::{Account, Charge, Meter};
use crate::set::{Dictionary, MOST_STRINGS, Overlap, Set, Usage};

/// A set with fewer strings is quick as text, and a lookup in it stays in the cache. So it needs more
/// of a reason.
const MANY_STRINGS: usize = 16_384;
/// It has stopped growing if its size has moved by less than one part in this many since the pass before.
const CALM: usize = 64;
/// A dictionary stays while what it lacks and what it keeps unused are less than this part of it.
/// Above that, the part is also the share of a core that making new ones may take.
const TIDY: f64 = 1.0 / 128.0;

/// The share of a core for moving sets to the dictionary.
const JOIN_SHARE: f64 = 0.5;

enum Task {
    /// The only set with numbers goes back to text.
    Dissolve,
    /// The sets outside this dictionary move to it.
    Join(Arc<Dictionary>),
    /// All move to a new one.
    Revise,
}

/// The part of its strings that a set has to share in order to join.
fn least_shared(is_large: bool, was_merged: bool) -> f64 {
    match (is_large, was_merged) {
        (true, true) => 0.0,
        (false, true) => 0.125,
        (true, false) => 0.25,
        (false, false) => 0.375,
    }
}

pub struct Pass<'a> {
    keyspace: &'a Keyspace,
    state: &'a mut State,
    urgency: Urgency,
    /// Memory is short.
    is_pressed: bool,
    /// The sets that have numbers or are to get them.
    members: Vec<Found>,
    usages: Vec<Usage>,
    /// Some set is still growing.
    is_growing: bool,
    /// The text of the members. That of one which is being loaded is left until it is all there.
    lacking: usize,
}

impl<'a> Pass<'a> {
    pub fn new(
        keyspace: &'a Keyspace,
        state: &'a mut State,
        found: Vec<Found>,
        urgency: Urgency,
        is_pressed: bool,
    ) -> Self {
        let size = |found: &Found| (found.name.clone(), found.set.string_count());
        let before = std::mem::replace(&mut state.sizes, found.iter().map(size).collect());
        let is_calm = |found: &Found| {
            let len = found.set.string_count();
            let has_stopped = |old: &usize| old.abs_diff(len) <= len / CALM;
            urgency == Urgency::Now || before.get(&found.name).is_some_and(has_stopped)
        };
        let has_numbers = |found: &Found| found.set.dictionary().is_some();
        let candidates = found.iter().filter(|it| found.len() > 1 && !has_numbers(it));
        let is_growing =
            found.iter().any(|it| (found.len() > 1 || has_numbers(it)) && !is_calm(it));
        let any_is_calm = candidates.clone().any(is_calm);
        let overlap = any_is_calm.then(|| Overlap::of(found.iter().map(|it| &it.set)));
        let gains = |set: &Set, overlap: &Overlap| {
            let is_large = set.string_count() >= keyspace.threshold(MANY_STRINGS);
            overlap.shared_part(set) >= least_shared(is_large, set.was_merged())
        };
        let is_member = |it: &Found| {
            has_numbers(it)
                || (is_calm(it) && overlap.as_ref().is_some_and(|of| gains(&it.set, of)))
        };
        let verdicts: Vec<bool> = found.iter().map(is_member).collect();
        let members = found.into_iter().zip(verdicts).filter(|(_, is_member)| *is_member);
        let members: Vec<Found> = members.map(|(found, _)| found).collect();
        let lacking = members.iter().filter(|it| is_calm(it)).map(|it| it.set.text_count()).sum();
        let usages = Usage::of(members.iter().map(|found| &found.set));
        // Its sets could not be moved, so it is data again.
        if let Some(main) = usages.first() {
            main.dictionary.reinstate();
            state.retired.retain(|(dictionary, _)| !Arc::ptr_eq(dictionary, &main.dictionary));
        }
        Self { keyspace, state, urgency, is_pressed, members, usages, is_growing, lacking }
    }

    fn sets(&self) -> impl Iterator<Item = &Set> + Clone {
        self.members.iter().map(|found| &found.set)
    }

    /// The part of the main dictionary that no set has.
    fn unused(&self) -> f64 {
        let part = |usage: &Usage| usage.unused() as f64 / usage.dictionary.len() as f64;
        self.usages.first().map_or(0.0, part)
    }

    fn must_shrink(&self) -> bool {
        self.is_pressed && self.unused() > TIDY
    }

    /// With the share of a core that it deserves.
    fn task(&self) -> Option<(Task, f64)> {
        let Some(Usage { dictionary, .. }) = self.usages.first() else {
            return (self.members.len() > 1).then_some((Task::Revise, JOIN_SHARE));
        };
        if !self.must_shrink() && !self.sets().all(|set| set.is_in(dictionary)) {
            return Some((Task::Join(dictionary.clone()), JOIN_SHARE));
        }
        let untidy = self.unused() + self.lacking as f64 / dictionary.len() as f64;
        let allowed = if self.urgency == Urgency::Now { 0.0 } else { TIDY };
        let task = if self.members.len() == 1 { Task::Dissolve } else { Task::Revise };
        (untidy > allowed).then_some((task, untidy))
    }

    /// About the most that the task takes before it frees anything.
    fn memory_for(&self, task: &Task) -> usize {
        let as_text = |set: &Set| set.estimated_bytes() + set.spelled_code_bytes();
        if let Task::Join(dictionary) = task {
            let outside = self.sets().filter(|set| !set.is_in(dictionary));
            // Codes stay text until the next dictionary.
            let spelled: usize = outside.clone().map(Set::spelled_code_bytes).sum();
            return spelled + outside.map(as_text).max().unwrap_or(0);
        }
        let hashed: usize = self.sets().map(Set::estimated_bytes).sum();
        let spelled: usize = self.sets().map(Set::spelled_code_bytes).sum();
        (hashed as f64 * Overlap::distinct_part(self.sets())) as usize + spelled
    }

    pub fn run(self, may_work: bool, meter: &Meter) {
        let keyspace = self.keyspace;
        let task = self.task();
        let mut census = keyspace.numbering.census.lock();
        census.sets = self.sets().filter(|set| set.dictionary().is_some()).count();
        census.dictionaries = self.usages.iter().map(|it| Arc::downgrade(&it.dictionary)).collect();
        census.is_pending = task.is_some() || self.is_growing;
        drop(census);
        let Some((task, share)) = task.filter(|_| may_work) else { return };
        let has_rested = self.state.pace.has_rested(Instant::now(), share);
        if self.urgency == Urgency::Routine && !self.must_shrink() && !has_rested {
            return;
        }
        let bytes = if keyspace.budget.has_limit() { self.memory_for(&task) } else { 0 };
        let promise = keyspace.budget.promise(bytes, false);
        if promise.is_some() || self.must_shrink() || keyspace.numbering.is_behind() {
            keyspace.workers.run_at_low_priority(meter, || self.work(task));
        }
    }

    fn work(mut self, task: Task) {
        let started = Instant::now();
        let is_done = match task {
            Task::Dissolve => self.move_all(None),
            Task::Join(dictionary) => self.move_all(Some(&dictionary)),
            // With no numbers left, new strings stay text.
            Task::Revise => self.revised().is_some_and(|it| self.move_all(Some(&it))),
        };
        self.state.pace.note_work(started, Instant::now(), is_done);
    }

    fn revised(&self) -> Option<Arc<Dictionary>> {
        let dictionary = Dictionary::of(self.sets(), self.keyspace.threshold(MOST_STRINGS))?;
        let mut census = self.keyspace.numbering.census.lock();
        census.revisions += 1;
        census.dictionaries.push(Arc::downgrade(&dictionary));
        Some(dictionary)
    }

    /// Says whether every set moved.
    fn move_all(&mut self, target: Option<&Arc<Dictionary>>) -> bool {
        let numbering = &self.keyspace.numbering;
        // The frozen copies go first, or they would keep all that the moves free.
        let outside = self.members.drain(..).filter(|it| target.is_none_or(|to| !it.set.is_in(to)));
        let names: Vec<Name> = outside.map(|found| found.name).collect();
        let mut is_done = true;
        for name in names.iter().take_while(|_| !numbering.is_stopped.load(Relaxed)) {
            is_done &= self.keyspace.move_set(name, target);
        }
        for Usage { dictionary, .. } in self.usages.drain(..) {
            if target.is_none_or(|to| !Arc::ptr_eq(to, &dictionary)) && dictionary.retire() {
                let mut charge = Charge::new(Account::Retained);
                charge.set(dictionary.heap_bytes());
                self.state.retired.push((dictionary, charge));
            }
        }
        is_done
    }
}
