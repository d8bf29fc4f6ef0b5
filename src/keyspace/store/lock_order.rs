//! In debug builds, asserts that a thread which has keys locked waits for nothing more.

use std::cell::Cell;

thread_local! {
    static HOLDS: Cell<usize> = const { Cell::new(0) };
}

/// Lives while its thread has a shard locked.
#[cfg(debug_assertions)]
pub struct Hold(());

#[cfg(debug_assertions)]
impl Hold {
    pub fn new() -> Self {
        HOLDS.set(HOLDS.get() + 1);
        Self(())
    }
}

#[cfg(debug_assertions)]
impl Drop for Hold {
    fn drop(&mut self) {
        HOLDS.set(HOLDS.get() - 1);
    }
}

#[inline]
#[track_caller]
pub fn assert_none_held() {
    debug_assert_eq!(HOLDS.get(), 0, "waiting with a shard in hand could deadlock");
}
