//! Measures what sets use of a dictionary, and makes a new one for them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Dictionary, InDictionary};
use crate::collections::{Directory, Segment};
use crate::set::algebra::{Op, fold};
use crate::set::codebook::{Codebook, Numbered};
use crate::set::large::ints::Ints;
use crate::set::large::sorted::directory_of;
use crate::set::large::text::Text;
use crate::set::large::{Large, Tally};
use crate::set::{Form, IntsetLimit, Set};

/// Segments. Only the last of each group is left loose.
const TIGHTENED_AT_ONCE: usize = 128;

impl Set {
    pub fn dictionary(&self) -> Option<&Arc<Dictionary>> {
        self.codebook()?.dictionary()
    }

    pub fn is_in(&self, dictionary: &Arc<Dictionary>) -> bool {
        self.dictionary().is_some_and(|own| Arc::ptr_eq(own, dictionary))
    }

    /// The members of a large set that are no integers, and those of them that it holds as text.
    pub fn string_count(&self) -> usize {
        self.large().map_or(0, Large::string_count)
    }

    pub fn text_count(&self) -> usize {
        self.large().map_or(0, |large| large.texts.len())
    }

    /// Whether algebra has read its strings as text beside another large set's. A pattern takes far
    /// less memory than a dictionary, so for a set with one that has to be a habit.
    pub fn was_merged(&self) -> bool {
        let least = if self.code_count() > 0 { Tally::MOST } else { 1 };
        self.large().is_some_and(|large| large.merges.get() >= least)
    }

    /// What `heap_bytes` counts of the dictionary.
    pub fn dictionary_share(&self) -> usize {
        let numbered = self.large().and_then(Large::in_dictionary);
        numbered.map_or(0, |numbered| numbered.dictionary.share_of(numbered.numbers.len()))
    }
}

fn unite(parts: impl Iterator<Item = Large>) -> Set {
    let sets: Vec<Set> = parts.map(|large| Set(Form::Large(large.into()))).collect();
    let operands: Vec<_> = sets.iter().map(Some).chain([None]).collect();
    fold(Op::Or, &operands, IntsetLimit::default())
}

/// Which strings of a dictionary some sets hold.
pub struct Usage {
    pub dictionary: Arc<Dictionary>,
    live: Directory<Ints>,
}

impl Usage {
    /// One for each dictionary of the sets, the most used first.
    pub fn of<'a>(sets: impl Iterator<Item = &'a Set>) -> Vec<Self> {
        let mut groups: Vec<Vec<InDictionary>> = Vec::new();
        for numbered in sets.filter_map(|set| set.large()?.in_dictionary()) {
            match groups
                .iter_mut()
                .find(|group| Arc::ptr_eq(group[0].dictionary, numbered.dictionary))
            {
                Some(group) => group.push(numbered),
                None => groups.push(vec![numbered]),
            }
        }
        let uses =
            |group: &Vec<InDictionary>| group.iter().map(|it| it.numbers.len()).sum::<usize>();
        groups.sort_by_key(|group| std::cmp::Reverse(uses(group)));
        let measure = |group: &Vec<InDictionary>| {
            let dictionary = group[0].dictionary.clone();
            dictionary.uses.store(uses(group), Relaxed);
            // As plain integers, so that a small union is not spelled out.
            let as_ints =
                |it: &InDictionary| Large { ints: it.numbers.clone(), ..Large::default() };
            let live = unite(group.iter().map(as_ints)).into_large().ints;
            Self { dictionary, live }
        };
        groups.iter().map(measure).collect()
    }

    /// How many of its strings no set has.
    pub fn unused(&self) -> usize {
        self.dictionary.len() - self.live.len()
    }
}

/// The strings of a dictionary that are in use, numbered without gaps, as a file has them.
pub struct Ranked {
    used: Usage,
    /// For every 64 numbers: which are used, and how many before them are.
    words: Vec<(u64, u32)>,
}

impl Ranked {
    pub fn new(Usage { dictionary, live }: Usage) -> Self {
        let mut words = vec![(0u64, 0); dictionary.len().div_ceil(64)];
        live.visit(0, |number| {
            words[number as usize / 64].0 |= 1 << (number % 64);
            true
        });
        let mut count = 0;
        for (bits, before) in &mut words {
            *before = count;
            count += bits.count_ones();
        }
        Self { used: Usage { dictionary, live }, words }
    }

    pub(crate) fn len(&self) -> usize {
        self.used.live.len()
    }

    pub fn is_for(&self, set: &Set) -> bool {
        set.is_in(&self.used.dictionary)
    }

    #[inline]
    pub(in crate::set) fn rank_of(&self, number: u64) -> u32 {
        let (bits, before) = self.words[number as usize / 64];
        before + (bits & !(u64::MAX << (number % 64))).count_ones()
    }

    pub fn try_for_each<E>(&self, mut take: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let mut outcome = Ok(());
        let used = InDictionary { dictionary: &self.used.dictionary, numbers: &self.used.live };
        used.visit(0, |string| {
            outcome = string.with_bytes(&mut take);
            outcome.is_ok()
        });
        outcome
    }
}

/// It frees the old segments as it goes.
fn tightened(texts: Directory<Text>) -> Directory<Text> {
    let mut loose: VecDeque<Text> = texts.walk(0).map(|(text, _)| text.clone()).collect();
    drop(texts);
    let mut tight = Vec::new();
    while !loose.is_empty() {
        let some: Vec<Text> = loose.drain(..loose.len().min(TIGHTENED_AT_ONCE)).collect();
        let strings = some.iter().flat_map(|text| (0..text.len()).map(|index| text.hashed(index)));
        Text::pack_tightly(&strings.collect::<Vec<_>>(), &mut tight);
    }
    directory_of(tight)
}

impl Dictionary {
    /// Of every string in the sets; `None` if those are more than `most`. It takes long.
    pub fn of<'a>(sets: impl Iterator<Item = &'a Set> + Clone, most: usize) -> Option<Arc<Self>> {
        let known = Usage::of(sets.clone()).into_iter().map(|Usage { dictionary, live }| {
            let numbered = Some(Numbered::boxed(&Codebook::Dictionary(dictionary), live));
            Large { numbered, ..Large::default() }
        });
        // The codes of each pattern are united first, so that each is spelled out once.
        let mut coded: Vec<&Large> = sets.clone().filter_map(Set::large).collect();
        coded.retain(|large| large.pattern().is_some());
        coded.sort_by_key(|large| large.pattern());
        let spelled = coded.chunk_by(|a, b| a.pattern() == b.pattern()).map(|alike| {
            let codes = |it: &&Large| Large { numbered: it.numbered.clone(), ..Large::default() };
            unite(alike.iter().map(codes)).into_large().translated(None)
        });
        let texts = sets.filter_map(Set::large);
        let texts = texts.map(|large| Large { texts: large.texts.clone(), ..Large::default() });
        let mut all = unite(known.chain(spelled).chain(texts)).into_large();
        if all.numbered.is_some() {
            all = all.translated(None);
        }
        Self::new(&tightened(all.texts), most).map(Arc::new)
    }
}
