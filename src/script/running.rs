//! The scripts that run away from the locks. Only those can last long enough to be killed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;

/// How often a `SCRIPT KILL` that came early looks again.
const KILL_POLL: Duration = Duration::from_millis(5);

#[derive(Default)]
struct State {
    is_busy: AtomicBool,
    has_written: AtomicBool,
    is_killed: AtomicBool,
}

#[derive(Default)]
pub struct Running {
    states: Mutex<Vec<Arc<State>>>,
    /// How many have passed `busy-reply-threshold`.
    busy: AtomicUsize,
}

pub enum Kill {
    Done,
    NoScript,
    HasWritten,
}

/// Dropping it ends the run.
pub struct LongRun<'a> {
    running: &'a Running,
    state: Arc<State>,
}

impl Running {
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.busy.load(SeqCst) > 0
    }

    pub fn enter(&self) -> LongRun<'_> {
        let state = Arc::<State>::default();
        self.states.lock().push(state.clone());
        LongRun { running: self, state }
    }

    /// Kills the busy scripts. As in Redis, one that is not busy yet gets its time first.
    pub async fn kill(&self) -> Kill {
        let mut states = self.states.lock().clone();
        loop {
            states.retain(|state| self.states.lock().iter().any(|it| Arc::ptr_eq(it, state)));
            if states.is_empty() {
                return Kill::NoScript;
            }
            let mut outcome = None;
            for state in states.iter().filter(|state| state.is_busy.load(SeqCst)) {
                if state.has_written.load(SeqCst) {
                    outcome.get_or_insert(Kill::HasWritten);
                } else {
                    state.is_killed.store(true, SeqCst);
                    outcome = Some(Kill::Done);
                }
            }
            match outcome {
                Some(Kill::Done) => break,
                Some(outcome) => return outcome,
                None => tokio::time::sleep(KILL_POLL).await,
            }
        }
        // The killer's next command is not to get BUSY.
        while self.states.lock().iter().any(|state| state.is_killed.load(SeqCst)) {
            tokio::time::sleep(KILL_POLL).await;
        }
        Kill::Done
    }
}

impl LongRun<'_> {
    pub fn is_busy(&self) -> bool {
        self.state.is_busy.load(SeqCst)
    }

    pub fn become_busy(&self) {
        self.running.busy.fetch_add(1, SeqCst);
        self.state.is_busy.store(true, SeqCst);
    }

    pub fn note_write(&self) {
        self.state.has_written.store(true, SeqCst);
    }

    pub fn is_killed(&self) -> bool {
        self.state.is_killed.load(SeqCst)
    }
}

impl Drop for LongRun<'_> {
    fn drop(&mut self) {
        self.running.busy.fetch_sub(self.is_busy().into(), SeqCst);
        self.running.states.lock().retain(|other| !Arc::ptr_eq(other, &self.state));
    }
}
