//! A shared, copy-on-write array that is one pointer wide.
//!
//! `Arc<Vec<T>>` costs two allocations, 40 bytes of headers and up to half its capacity. Here the
//! header is 8 bytes and the capacity follows from the length, so an array also shrinks.

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering, fence};

use super::prefetch::prefetch_at;
use crate::memory;

#[repr(C, align(8))]
struct Header {
    owners: AtomicU32,
    len: u32,
}

/// Stands for every empty array, and is never written.
static EMPTY: Header = Header { owners: AtomicU32::new(1), len: 0 };

pub struct Buf<T> {
    /// `EMPTY`, or an allocation of `layout(len)` with `len > 0` initialised items after the header.
    header: NonNull<Header>,
    items: PhantomData<T>,
}

// SAFETY: as for `Arc`: items are shared read-only, and the owner count is atomic.
unsafe impl<T: Send + Sync> Send for Buf<T> {}
// SAFETY: see above.
unsafe impl<T: Send + Sync> Sync for Buf<T> {}

/// Rounds up as the allocator does anyway: four sizes to each doubling.
#[inline]
pub fn size_class(bytes: usize) -> usize {
    let step = if bytes <= 64 { 16 } else { 1 << ((bytes - 1).ilog2() - 2) };
    (bytes + step - 1) & !(step - 1)
}

impl<T> Buf<T> {
    fn layout(len: usize) -> Layout {
        const { assert!(align_of::<T>() <= align_of::<Header>()) };
        assert!(u32::try_from(len).is_ok(), "array lengths are bounded by their callers");
        let bytes = size_class(size_of::<Header>() + len * size_of::<T>());
        Layout::from_size_align(bytes, align_of::<Header>()).expect("a u32 length fits a layout")
    }

    /// What an array of this length leaves unused of its allocation.
    pub fn waste(len: usize) -> usize {
        Self::layout(len).size() - len * size_of::<T>()
    }

    fn data(&self) -> *mut T {
        // SAFETY: one past the header is inside, or at the end of, its allocation.
        unsafe { self.header.as_ptr().add(1).cast() }
    }

    fn header(&self) -> &Header {
        // SAFETY: the header lives as long as any owner.
        unsafe { self.header.as_ref() }
    }

    pub fn is_shared(&self) -> bool {
        self.header().owners.load(Ordering::Acquire) != 1
    }

    /// Starts loading the length and the items in `range`, without waiting for either.
    #[inline]
    pub fn prefetch(&self, range: Range<usize>) {
        self.prefetch_from(range.start, range.len());
    }

    /// The same. With a constant `count`, it needs no loop.
    #[inline(always)]
    pub fn prefetch_from(&self, start: usize, count: usize) {
        prefetch_at(self.header.as_ptr().cast(), 1);
        prefetch_at(self.data().wrapping_add(start).cast(), count * size_of::<T>());
    }

    /// Starts loading the header and the first `bytes` after it, wherever in a line it starts.
    #[inline(always)]
    pub fn prefetch_start(&self, bytes: usize) {
        prefetch_at(self.header.as_ptr().cast(), bytes);
        prefetch_at(self.data().cast::<u8>().wrapping_add(bytes - 1), 1);
    }

    /// Bytes taken on the heap, without what the items own.
    pub fn heap_bytes(&self) -> usize {
        if self.is_empty() { 0 } else { Self::layout(self.len()).size() }
    }

    /// Sets the length without initialising or dropping any item.
    ///
    /// # Safety
    /// `self` must be its only owner, and the caller must initialise the items gained and have
    /// moved out those lost.
    unsafe fn set_len(&mut self, len: usize) {
        let old = self.len();
        let block = self.header.as_ptr().cast::<u8>();
        // SAFETY: a non-empty array was allocated with `layout(old)`, and nobody else sees it.
        unsafe {
            if len == 0 {
                if old != 0 {
                    alloc::dealloc(block, Self::layout(old));
                }
                self.header = NonNull::from(&EMPTY);
                return;
            }
            let layout = Self::layout(len);
            let moved = if old == 0 {
                alloc::alloc(layout)
            } else if Self::layout(old) == layout {
                block
            } else {
                // Not `realloc`, which keeps the old block until half of it is unused.
                let fresh = alloc::alloc(layout);
                if !fresh.is_null() {
                    let kept = size_of::<Header>() + old.min(len) * size_of::<T>();
                    ptr::copy_nonoverlapping(block, fresh, kept);
                    alloc::dealloc(block, Self::layout(old));
                }
                fresh
            };
            let Some(header) = NonNull::new(moved.cast::<Header>()) else {
                alloc::handle_alloc_error(layout)
            };
            header.write(Header { owners: AtomicU32::new(1), len: len as u32 });
            self.header = header;
        }
    }
}

impl<T: Clone> Buf<T> {
    #[inline(always)]
    pub fn make_mut(&mut self) -> &mut [T] {
        if self.is_shared() {
            memory::unsharing(|| *self = self.to_vec().into());
        }
        // SAFETY: the items are initialised, and `self` is now their only owner.
        unsafe { std::slice::from_raw_parts_mut(self.data(), self.len()) }
    }

    pub fn insert(&mut self, index: usize, item: T) {
        let len = self.make_mut().len();
        assert!(index <= len);
        // SAFETY: unshared; the tail moves up into the new slot and the gap is filled.
        unsafe {
            self.set_len(len + 1);
            let slot = self.data().add(index);
            ptr::copy(slot, slot.add(1), len - index);
            slot.write(item);
        }
    }

    pub fn remove(&mut self, index: usize) -> T {
        let len = self.make_mut().len();
        assert!(index < len);
        // SAFETY: unshared; the item moves out and the tail closes the gap.
        unsafe {
            let slot = self.data().add(index);
            let item = slot.read();
            ptr::copy(slot.add(1), slot, len - index - 1);
            self.set_len(len - 1);
            item
        }
    }

    /// Moves the items from `at` on into a new array.
    pub fn split_off(&mut self, at: usize) -> Self {
        let moved = self.make_mut()[at..].len();
        let mut tail = Self::default();
        // SAFETY: both are unshared; the items move over, and `self` forgets them.
        unsafe {
            tail.set_len(moved);
            ptr::copy_nonoverlapping(self.data().add(at), tail.data(), moved);
            self.set_len(at);
        }
        tail
    }
}

impl<T: Copy> Buf<T> {
    pub fn concat(parts: &[&[T]]) -> Self {
        let mut buf = Self::default();
        // SAFETY: a new array is unshared, and the parts fill exactly its length.
        unsafe {
            buf.set_len(parts.iter().map(|part| part.len()).sum());
            let mut to = buf.data();
            for part in parts {
                ptr::copy_nonoverlapping(part.as_ptr(), to, part.len());
                to = to.add(part.len());
            }
        }
        buf
    }

    /// Whether it can be changed, and have this length, where it is.
    #[inline]
    pub fn can_hold(&self, len: usize) -> bool {
        let fits =
            |len| u32::try_from(len).is_ok() && Self::layout(self.len()) == Self::layout(len);
        !self.is_shared() && !self.is_empty() && len > 0 && (len == self.len() || fits(len))
    }

    /// Takes `items` in place of its own, if it can hold them. Says whether it did.
    #[inline]
    pub fn try_overwrite(&mut self, items: &[T]) -> bool {
        let new = items.len();
        if !self.can_hold(new) {
            return false;
        }
        // SAFETY: unshared, and the allocation is that of both lengths.
        unsafe {
            ptr::copy_nonoverlapping(items.as_ptr(), self.data(), new);
            self.header.as_mut().len = new as u32;
        }
        true
    }

    /// Adds copies of `filler` until it has at least `len` items.
    pub fn grow(&mut self, len: usize, filler: T) {
        let old = self.len();
        if len <= old {
            return;
        }
        self.make_mut();
        // SAFETY: unshared, and every item gained is written.
        unsafe {
            self.set_len(len);
            (old..len).for_each(|index| self.data().add(index).write(filler));
        }
    }

    pub fn truncate(&mut self, len: usize) {
        if len < self.make_mut().len() {
            // SAFETY: unshared, and the items lost need no dropping.
            unsafe { self.set_len(len) };
        }
    }

    /// Replaces `range` by `items`.
    pub fn splice(&mut self, range: Range<usize>, items: &[T]) {
        let (old, tail) = (self.len(), self[range.end..].len());
        let len = self[..range.end][..range.start].len() + items.len() + tail;
        if self.is_shared() || old == 0 || len == 0 || Self::layout(old) != Self::layout(len) {
            if self.is_shared() {
                memory::note_retained(self.heap_bytes());
            }
            *self = Self::concat(&[&self[..range.start], items, &self[range.end..]]);
            return;
        }
        // SAFETY: unshared, `range` was checked above, and the allocation fits both lengths.
        unsafe {
            let at = self.data().add(range.start);
            ptr::copy(self.data().add(range.end), at.add(items.len()), tail);
            ptr::copy_nonoverlapping(items.as_ptr(), at, items.len());
            self.header.as_mut().len = len as u32;
        }
    }
}

/// A new array whose items are written in order, each once.
pub struct Filling<T: Copy> {
    /// Only its first `filled` items are initialised, and nobody reads it.
    buf: Buf<T>,
    filled: usize,
}

impl<T: Copy> Buf<T> {
    /// Spares a long array the pass that would clear it.
    pub fn filling(len: usize) -> Filling<T> {
        let mut buf = Self::default();
        // SAFETY: a new array is unshared, and `Filling` gives it out only once it is initialised.
        unsafe { buf.set_len(len) };
        Filling { buf, filled: 0 }
    }
}

impl<T: Copy> Filling<T> {
    #[inline(always)]
    pub fn extend(&mut self, items: &[T]) {
        assert!(items.len() <= self.buf.header().len as usize - self.filled);
        // SAFETY: there is room for them, as was just checked.
        unsafe {
            let end = self.buf.data().add(self.filled);
            ptr::copy_nonoverlapping(items.as_ptr(), end, items.len());
        }
        self.filled += items.len();
    }

    pub fn finish(self) -> Buf<T> {
        assert_eq!(self.filled, self.buf.header().len as usize);
        self.buf
    }
}

impl<T> Default for Buf<T> {
    fn default() -> Self {
        Self { header: NonNull::from(&EMPTY), items: PhantomData }
    }
}

impl<T: Copy> From<&[T]> for Buf<T> {
    fn from(items: &[T]) -> Self {
        Self::concat(&[items])
    }
}

impl<T> From<Vec<T>> for Buf<T> {
    fn from(mut items: Vec<T>) -> Self {
        let mut buf = Self::default();
        // SAFETY: a new array is unshared; the items move over and the vector forgets them.
        unsafe {
            buf.set_len(items.len());
            ptr::copy_nonoverlapping(items.as_ptr(), buf.data(), items.len());
            items.set_len(0);
        }
        buf
    }
}

impl<T> Deref for Buf<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `len` initialised items follow the header.
        unsafe { std::slice::from_raw_parts(self.data(), self.header().len as usize) }
    }
}

impl<T> Clone for Buf<T> {
    fn clone(&self) -> Self {
        if !self.is_empty() && self.header().owners.fetch_add(1, Ordering::Relaxed) > u32::MAX / 2 {
            // As `Arc` does: a wrapped count would free an array that is in use.
            std::process::abort();
        }
        Self { header: self.header, items: PhantomData }
    }
}

impl<T> Drop for Buf<T> {
    fn drop(&mut self) {
        if self.is_empty() {
            return;
        }
        if self.is_shared() && self.header().owners.fetch_sub(1, Ordering::Release) != 1 {
            return;
        }
        fence(Ordering::Acquire);
        // SAFETY: this was the last owner, and the items are dropped before the block goes.
        unsafe {
            ptr::drop_in_place(ptr::slice_from_raw_parts_mut(self.data(), self.len()));
            self.set_len(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn edits_match_a_vector_and_leave_clones_alone() {
        let mut rng = StdRng::seed_from_u64(1);
        let (mut bytes, mut bytes_model) = (Buf::<u8>::default(), Vec::new());
        let (mut owned, mut owned_model) = (Buf::<String>::default(), Vec::new());
        for step in 0..600 {
            let frozen = (step % 3 == 0)
                .then(|| (bytes.clone(), bytes_model.clone(), owned.clone(), owned_model.clone()));
            let start = rng.random_range(0..=bytes.len());
            let end = rng.random_range(start..=bytes.len().min(start + 20));
            let items = vec![step as u8; rng.random_range(0..20)];
            bytes.splice(start..end, &items);
            bytes_model.splice(start..end, items);
            let other = vec![!step as u8; bytes.len() + rng.random_range(0..3)];
            if bytes.try_overwrite(&other) {
                bytes_model = other;
            }
            let index = rng.random_range(0..=owned.len());
            if index < owned.len() && rng.random_bool(0.5) {
                assert_eq!(owned.remove(index), owned_model.remove(index));
            } else {
                owned.insert(index, step.to_string());
                owned_model.insert(index, step.to_string());
            }
            if step % 50 == 49 || step % 50 == 48 {
                let at = rng.random_range(0..=owned.len());
                assert_eq!(owned.split_off(at)[..], owned_model.split_off(at));
            }
            assert_eq!((&bytes[..], &owned[..]), (&bytes_model[..], &owned_model[..]));
            if let Some((a, a_model, b, b_model)) = frozen {
                assert_eq!((&a[..], &b[..]), (&a_model[..], &b_model[..]));
            }
        }
    }
}
