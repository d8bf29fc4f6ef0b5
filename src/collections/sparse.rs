//! An array of which only the low indexes are likely to be used, such as that of the databases.

use std::collections::BTreeMap;
use std::iter::once;

/// Below this, an item costs no search, and those before it exist too.
const DENSE: usize = 16;

#[derive(Clone, Default)]
pub struct Sparse<T> {
    /// It always exists, and is mostly the only one.
    first: T,
    /// From index one on.
    low: Vec<T>,
    /// Boxed, since even an empty map is slow to clone and to drop.
    #[expect(clippy::box_collection)]
    high: Option<Box<BTreeMap<usize, T>>>,
}

impl<T: Default> Sparse<T> {
    /// With `first`, if any, at index zero.
    pub fn of(first: Option<T>) -> Self {
        Self { first: first.unwrap_or_default(), ..Self::default() }
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&T> {
        if index == 0 { Some(&self.first) } else { self.get_later(index) }
    }

    #[inline(never)]
    fn get_later(&self, index: usize) -> Option<&T> {
        self.low.get(index - 1).or_else(|| self.high.as_ref()?.get(&index))
    }

    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        let Some(later) = index.checked_sub(1) else { return Some(&mut self.first) };
        self.low.get_mut(later).or_else(|| self.high.as_mut()?.get_mut(&index))
    }

    /// Makes the item if there is none.
    #[inline(always)]
    pub fn entry(&mut self, index: usize) -> &mut T {
        if index == 0 { &mut self.first } else { self.later_entry(index) }
    }

    #[inline(never)]
    fn later_entry(&mut self, index: usize) -> &mut T {
        if index >= DENSE {
            return self.high.get_or_insert_default().entry(index).or_default();
        }
        if self.low.len() < index {
            self.low.resize_with(index, T::default);
        }
        &mut self.low[index - 1]
    }

    pub fn take(&mut self, index: usize) -> Option<T> {
        match index {
            ..DENSE => self.get_mut(index).map(std::mem::take),
            _ => self.high.as_mut()?.remove(&index),
        }
    }

    pub fn swap(&mut self, a: usize, b: usize) {
        for (index, item) in [(b, self.take(a)), (a, self.take(b))] {
            if let Some(item) = item {
                *self.entry(index) = item;
            }
        }
    }

    /// The items from `start` on, in order, each with its index.
    pub fn iter_from(&self, start: usize) -> impl Iterator<Item = (usize, &T)> + Clone {
        let high = self.high.iter().flat_map(move |high| high.range(start..));
        let low = once(&self.first).chain(&self.low);
        low.enumerate().skip(start).chain(high.map(|(&index, item)| (index, item)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (usize, &mut T)> {
        let high = self.high.iter_mut().flat_map(|high| high.iter_mut());
        let low = once(&mut self.first).chain(&mut self.low);
        low.enumerate().chain(high.map(|(&index, item)| (index, item)))
    }

    pub fn indexes(&self) -> impl Iterator<Item = usize> {
        self.iter_from(0).map(|(index, _)| index)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        once(&self.first).chain(&self.low).chain(self.high.iter().flat_map(|high| high.values()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::Sparse;

    #[test]
    fn it_holds_what_a_map_would() {
        let mut rng = StdRng::seed_from_u64(1);
        let (mut sparse, mut model) = (Sparse::<u32>::default(), BTreeMap::new());
        for step in 1..5000 {
            let (a, b) = (rng.random_range(0..40), rng.random_range(0..40));
            match rng.random_range(0..3) {
                0 => (*sparse.entry(a), _) = (step, model.insert(a, step)),
                1 => assert_eq!(sparse.take(a).filter(|&it| it > 0), model.remove(&a)),
                _ if a == b => {}
                _ => {
                    sparse.swap(a, b);
                    let moved = [(b, model.remove(&a)), (a, model.remove(&b))];
                    model.extend(moved.into_iter().filter_map(|(to, it)| Some((to, it?))));
                }
            }
            assert_eq!(sparse.get(b).filter(|&&it| it > 0), model.get(&b));
            let held = sparse.iter_from(b).filter(|it| *it.1 > 0);
            assert!(held.eq(model.range(b..).map(|(&index, item)| (index, item))));
        }
    }
}
