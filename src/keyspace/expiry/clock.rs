//! The time that deadlines are compared with.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

/// The system's clock, or one that a test moves by hand.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<AtomicU64>>);

impl Clock {
    pub fn manual(unix_millis: u64) -> Self {
        Self(Some(Arc::new(AtomicU64::new(unix_millis))))
    }

    /// Moves a manual clock forward.
    pub fn advance(&self, millis: u64) {
        self.0
            .as_ref()
            .expect("only a manual clock can be moved")
            .fetch_add(millis, Ordering::SeqCst);
    }

    pub fn micros(&self) -> u64 {
        match &self.0 {
            Some(manual) => manual.load(Ordering::SeqCst) * 1000,
            None => {
                SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
            }
        }
    }

    pub fn millis(&self) -> u64 {
        self.micros() / 1000
    }

    pub fn seconds(&self) -> u64 {
        self.millis() / 1000
    }
}
