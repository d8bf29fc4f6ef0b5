//! Copy on write, with the ledger told of each copy.

use triomphe::Arc;

use crate::memory;

#[inline]
pub fn make_mut<T: Clone>(shared: &mut Arc<T>) -> &mut T {
    if !shared.is_unique() {
        memory::unsharing(|| _ = Arc::make_mut(shared));
    }
    // SAFETY: it is the only owner by now, and stays borrowed. A second check would cost every
    // write a few instructions at each level of its set.
    unsafe { &mut *Arc::as_ptr(shared).cast_mut() }
}

#[cfg(test)]
mod tests {
    use super::{Arc, make_mut};

    #[test]
    fn it_copies_only_what_is_shared() {
        let mut own = Arc::new(vec![1]);
        let view = own.clone();
        make_mut(&mut own).push(2);
        let place = Arc::as_ptr(&own);
        make_mut(&mut own).push(3);
        assert_eq!((&view[..], &own[..], Arc::as_ptr(&own)), (&[1][..], &[1, 2, 3][..], place));
    }
}
