//! How keys and members go unasked: deadlines, hiding, and eviction.

pub mod clock;
pub mod eviction;
pub mod hidden;
pub mod pause;
pub mod reap;
pub mod usage;
