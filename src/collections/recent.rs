//! Where this thread last found some names. A command looks its key up several times: to warm it,
//! to estimate its cost, and to run. A place is only a hint, and is checked against the name.

use std::cell::Cell;

use super::directory::Place;

/// Enough that the keys of a batch seldom push each other out.
const KEPT: usize = 512;

#[derive(Clone, Copy)]
struct Hint {
    /// The bits of the position that did not choose where the hint is kept.
    tag: u16,
    slot: u8,
    index: u8,
    page: u32,
}

thread_local! {
    static HINTS: [Cell<Hint>; KEPT] =
        const { [const { Cell::new(Hint { tag: 0, slot: 0, index: 0, page: 0 }) }; KEPT] };
}

#[inline(always)]
pub fn get(position: u64) -> Option<(Place, usize)> {
    let Hint { tag, slot, index, page } = HINTS.with(|hints| hints[position as usize % KEPT].get());
    let place = Place { page: page as usize, slot: slot.into() };
    (tag == (position >> 16) as u16).then_some((place, index.into()))
}

#[inline(always)]
pub fn set(position: u64, place: Place, index: usize) {
    let tag = (position >> 16) as u16;
    let hint = Hint { tag, slot: place.slot as u8, index: index as u8, page: place.page as u32 };
    HINTS.with(|hints| hints[position as usize % KEPT].set(hint));
}
