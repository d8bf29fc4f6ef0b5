//! Where a table last found a few names. A command looks its key up several times: to warm it, to
//! estimate its cost, and to run. A place is only a hint, and is checked against the name.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::directory::Place;

/// The keys of a batch are spread over many tables, so few meet in one.
const KEPT: usize = 4;

/// Each is 24 bits of position, 24 of page, 8 of slot and 8 of index. They are atomic only so that
/// a frozen table may be shared.
#[derive(Default)]
pub struct Recent([AtomicU64; KEPT]);

impl Recent {
    #[inline]
    pub fn get(&self, position: u64) -> Option<(Place, usize)> {
        let word = self.0[position as usize % KEPT].load(Relaxed);
        let place =
            Place { page: (word >> 16 & 0xFF_FFFF) as usize, slot: (word >> 8) as u8 as usize };
        (word >> 40 == position >> 8).then_some((place, word as u8 as usize))
    }

    #[inline]
    pub fn set(&self, position: u64, place: Place, index: usize) {
        let word = (position >> 8) << 40 | (place.page << 16 | place.slot << 8 | index) as u64;
        self.0[position as usize % KEPT].store(word, Relaxed);
    }
}

impl Clone for Recent {
    fn clone(&self) -> Self {
        Self::default()
    }
}
