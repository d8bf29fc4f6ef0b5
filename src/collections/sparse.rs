//! An array of which only the low indexes are likely to be used, such as that of the databases.

use std::collections::BTreeMap;

/// Below this, an item costs no search, and those before it exist too.
const DENSE: usize = 16;

#[derive(Clone, Default)]
pub struct Sparse<T> {
    low: Vec<T>,
    high: BTreeMap<usize, T>,
}

impl<T: Default> Sparse<T> {
    /// With `first`, if any, at index zero.
    pub fn of(first: Option<T>) -> Self {
        Self { low: first.into_iter().collect(), high: BTreeMap::new() }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        match self.low.get(index) {
            None if index >= DENSE => self.get_high(index),
            item => item,
        }
    }

    #[inline(never)]
    fn get_high(&self, index: usize) -> Option<&T> {
        self.high.get(&index)
    }

    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        self.low.get_mut(index).or_else(|| self.high.get_mut(&index))
    }

    /// Makes the item if there is none.
    #[inline]
    pub fn entry(&mut self, index: usize) -> &mut T {
        if index < self.low.len() { &mut self.low[index] } else { self.make(index) }
    }

    #[inline(never)]
    fn make(&mut self, index: usize) -> &mut T {
        if index >= DENSE {
            return self.high.entry(index).or_default();
        }
        self.low.resize_with(index + 1, T::default);
        &mut self.low[index]
    }

    pub fn take(&mut self, index: usize) -> Option<T> {
        self.low.get_mut(index).map(std::mem::take).or_else(|| self.high.remove(&index))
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
        let high = self.high.range(start..).map(|(&index, item)| (index, item));
        self.low.iter().enumerate().skip(start).chain(high)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (usize, &mut T)> {
        let high = self.high.iter_mut().map(|(&index, item)| (index, item));
        self.low.iter_mut().enumerate().chain(high)
    }

    pub fn indexes(&self) -> impl Iterator<Item = usize> {
        (0..self.low.len()).chain(self.high.keys().copied())
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.low.iter().chain(self.high.values())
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
