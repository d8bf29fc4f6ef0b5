//! Fair draws. A rank is drawn uniformly from a cryptographic generator, and then looked up, so
//! the layout cannot favour any member.

use std::cell::RefCell;
use std::collections::HashSet;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use smallvec::SmallVec;

use super::member::Member;
use super::{Intent, Set};

/// Lets work that starts over draw what it drew before. Fresh draws would not be fair, since
/// whether it starts over may depend on who was drawn.
#[derive(Default)]
pub struct Draws {
    /// Chosen at the first draw.
    seed: Option<[u8; 32]>,
}

#[derive(Default)]
struct Repeating {
    seed: Option<[u8; 32]>,
    generator: Option<Box<StdRng>>,
}

thread_local! {
    static REPEATING: RefCell<Option<Repeating>> = const { RefCell::new(None) };
}

impl Draws {
    /// Runs `work`, whose draws on this thread start from the first again.
    pub fn repeat<R>(&mut self, work: impl FnOnce() -> R) -> R {
        REPEATING.set(Some(Repeating { seed: self.seed, generator: None }));
        let result = work();
        self.seed = REPEATING.take().and_then(|repeating| repeating.seed);
        result
    }

    pub(super) fn are_repeating() -> bool {
        REPEATING.with_borrow(Option::is_some)
    }
}

/// A uniform rank below `len`, which is not zero.
pub fn random_rank(len: usize) -> usize {
    REPEATING.with_borrow_mut(|repeating| {
        let Some(Repeating { seed, generator }) = repeating else {
            return rand::rng().random_range(0..len);
        };
        let start = || Box::new(StdRng::from_seed(*seed.get_or_insert_with(rand::random)));
        generator.get_or_insert_with(start).random_range(0..len)
    })
}

impl Set {
    pub fn random(&self) -> Option<Member<'_>> {
        (!self.is_empty()).then(|| self.nth(self.next_rank(Intent::Read)))
    }

    pub fn pop_random(&mut self) -> Option<SmallVec<[u8; 48]>> {
        let drawn = (!self.is_empty()).then(|| self.nth(self.next_rank(Intent::Remove)))?;
        let member = drawn.with_bytes(SmallVec::from_slice);
        self.remove(Member::Bytes(&member));
        Some(member)
    }
}

/// Deals distinct ranks in uniformly random order, with memory in step with the number wanted.
pub struct Deck {
    len: usize,
    left: usize,
    dealt: Dealt,
}

enum Dealt {
    Few(HashSet<usize>),
    Bits(Vec<u64>),
    /// The ranks that remain, once guessing one takes too many tries.
    AllBut(Vec<usize>),
}

/// A guess is retried at most this many times on average.
const TRIES: usize = 32;
/// Runs have far more members than bytes. So past this, bits are taken only when the deal has earned them.
const MOST_WORDS_AT_ONCE: usize = 1 << 22;

impl Deck {
    pub fn new(len: usize, wanted: usize) -> Self {
        let dealt = if len / 64 <= wanted.min(MOST_WORDS_AT_ONCE) + 16 {
            Dealt::Bits(vec![0; len.div_ceil(64)])
        } else {
            Dealt::Few(HashSet::new())
        };
        Self { len, left: len, dealt }
    }

    pub fn heap_bytes(&self) -> usize {
        8 * match &self.dealt {
            Dealt::Few(dealt) => dealt.capacity(),
            Dealt::Bits(words) => words.len(),
            Dealt::AllBut(rest) => rest.len(),
        }
    }
}

impl Iterator for Deck {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        self.left = self.left.checked_sub(1)?;
        if let Dealt::Few(dealt) = &self.dealt
            && dealt.len() > self.len / 64
        {
            let mut words = vec![0; self.len.div_ceil(64)];
            dealt.iter().for_each(|rank| words[rank / 64] |= 1 << (rank % 64));
            self.dealt = Dealt::Bits(words);
        }
        if let Dealt::Bits(words) = &self.dealt
            && self.left < self.len / TRIES
        {
            let mut rest = Vec::with_capacity(self.left + 64);
            for (index, word) in words.iter().enumerate() {
                let mut free = !word;
                while free != 0 {
                    rest.push(index * 64 + free.trailing_zeros() as usize);
                    free &= free - 1;
                }
            }
            rest.truncate(self.left + 1);
            self.dealt = Dealt::AllBut(rest);
        }
        let mut guesses = std::iter::repeat_with(|| random_rank(self.len));
        match &mut self.dealt {
            Dealt::Few(dealt) => guesses.find(|&rank| dealt.insert(rank)),
            Dealt::Bits(words) => guesses.find(|&rank| {
                let (word, bit) = (&mut words[rank / 64], 1 << (rank % 64));
                std::mem::replace(word, *word | bit) & bit == 0
            }),
            Dealt::AllBut(rest) => Some(rest.swap_remove(random_rank(rest.len()))),
        }
    }
}
