//! An array of which only the low indexes are likely to be used, such as that of the databases.

use std::collections::BTreeMap;

use smallvec::SmallVec;

/// Below this, an item costs no search, and those before it exist too.
const DENSE: usize = 16;

#[derive(Clone, Default)]
pub struct Sparse<T> {
    /// The first is inline, since it is mostly the only one.
    low: SmallVec<[T; 1]>,
    /// Boxed, since even an empty map is slow to clone and to drop.
    #[expect(clippy::box_collection)]
    high: Option<Box<BTreeMap<usize, T>>>,
}

impl<T: Default> Sparse<T> {
    /// With `first`, if any, at index zero.
    pub fn of(first: Option<T>) -> Self {
        Self {
            low: first.map_or_else(SmallVec::new, |first| SmallVec::from_buf([first])),
            high: None,
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        self.low.get(index).or_else(|| Self::search(self.high.as_ref()?, index))
    }

    #[cold]
    fn search(high: &BTreeMap<usize, T>, index: usize) -> Option<&T> {
        high.get(&index)
    }

    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        self.low.get_mut(index).or_else(|| self.high.as_mut()?.get_mut(&index))
    }

    /// Makes the item if there is none.
    #[inline]
    pub fn entry(&mut self, index: usize) -> &mut T {
        if index < self.low.len() { &mut self.low[index] } else { self.make(index) }
    }

    #[cold]
    fn make(&mut self, index: usize) -> &mut T {
        if index >= DENSE {
            return self.high.get_or_insert_default().entry(index).or_default();
        }
        self.low.resize_with(index + 1, T::default);
        &mut self.low[index]
    }

    pub fn take(&mut self, index: usize) -> Option<T> {
        self.low.get_mut(index).map(std::mem::take).or_else(|| self.high.as_mut()?.remove(&index))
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
        self.low.iter().enumerate().skip(start).chain(high.map(|(&index, item)| (index, item)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (usize, &mut T)> {
        let high = self.high.iter_mut().flat_map(|high| high.iter_mut());
        self.low.iter_mut().enumerate().chain(high.map(|(&index, item)| (index, item)))
    }

    pub fn indexes(&self) -> impl Iterator<Item = usize> {
        self.iter_from(0).map(|(index, _)| index)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.low.iter().chain(self.high.iter().flat_map(|high| high.values()))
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
