//! 24 bits beside a table's entry, which a reader may change.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// The bytes are atomic only so that a frozen copy may share them. Those who use them hold a lock.
#[derive(Default)]
pub struct Stamp([AtomicU8; 3]);

impl Stamp {
    pub const MASK: u32 = (1 << 24) - 1;

    #[inline]
    pub fn get(&self) -> u32 {
        let [low, middle, high] = self.0.each_ref().map(|byte| byte.load(Relaxed));
        u32::from_le_bytes([low, middle, high, 0])
    }

    #[inline]
    pub fn set(&self, value: u32) {
        for (byte, value) in self.0.iter().zip(value.to_le_bytes()) {
            byte.store(value, Relaxed);
        }
    }
}

impl Clone for Stamp {
    fn clone(&self) -> Self {
        Self(self.0.each_ref().map(|byte| AtomicU8::new(byte.load(Relaxed))))
    }
}
