//! 24 bits beside a table's entry, which a reader may change.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The top byte of its word is its owner's, and never changes.
#[derive(Default)]
pub struct Stamp(AtomicU32);

impl Stamp {
    pub const MASK: u32 = (1 << 24) - 1;

    #[inline(always)]
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed) & Self::MASK
    }

    /// It writes only a change, so that readers on several cores can share the cache line.
    #[inline(always)]
    pub fn set(&self, value: u32) {
        let word = self.0.load(Relaxed);
        let change = (word ^ value) & Self::MASK;
        if change != 0 {
            self.0.store(word ^ change, Relaxed);
        }
    }

    pub(super) fn with_top_byte(&self, byte: u8) -> Self {
        Self(AtomicU32::new(self.get() | u32::from(byte) << 24))
    }

    #[inline(always)]
    pub(super) fn top_byte(&self) -> u8 {
        (self.0.load(Relaxed) >> 24) as u8
    }
}

impl Clone for Stamp {
    fn clone(&self) -> Self {
        Self(AtomicU32::new(self.0.load(Relaxed)))
    }
}
