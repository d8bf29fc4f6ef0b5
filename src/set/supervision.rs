//! What a caller can ask of long work: when to share it among threads, and to stop.
//!
//! A cancelled evaluation unwinds, so that no caller ever sees half a result.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Clone)]
pub struct Supervision {
    /// Once this is set, the work ends at its next segment.
    pub cancelled: Option<Arc<AtomicBool>>,
    /// Work, in `Query::cost` units, that is worth a task of its own on another thread.
    pub task_cost: usize,
}

struct Cancelled;

thread_local! {
    static CURRENT: RefCell<Supervision> =
        const { RefCell::new(Supervision { cancelled: None, task_cost: Supervision::TASK_COST }) };
}

/// Puts back the supervision from before, however its scope ends.
struct Restore(Supervision);

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.with_borrow_mut(|current| std::mem::swap(current, &mut self.0));
    }
}

impl Supervision {
    /// Handing a task over costs about a tenth of this.
    pub const TASK_COST: usize = 500_000;

    pub fn current() -> Self {
        CURRENT.with_borrow(Self::clone)
    }

    pub(super) fn run<R>(&self, work: impl FnOnce() -> R) -> R {
        let _restore = Restore(CURRENT.replace(self.clone()));
        work()
    }

    /// Runs `work`, and says whether it came to its end.
    pub fn completes(&self, work: impl FnOnce()) -> bool {
        match panic::catch_unwind(AssertUnwindSafe(|| self.run(work))) {
            Ok(()) => true,
            Err(cause) if cause.is::<Cancelled>() => false,
            Err(cause) => panic::resume_unwind(cause),
        }
    }
}

/// Call it only where dropping all that is under way leaves the data sound.
#[inline]
pub fn stop_if_cancelled() {
    let is_set = |flag: &Arc<AtomicBool>| flag.load(Ordering::Relaxed);
    if cfg!(panic = "unwind") && CURRENT.with_borrow(|it| it.cancelled.as_ref().is_some_and(is_set))
    {
        // Unlike a panic, this calls no hook.
        panic::resume_unwind(Box::new(Cancelled));
    }
}
