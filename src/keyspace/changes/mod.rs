//! What a write leaves behind: effects for the journal, notices, and what takes it back.

pub mod backlog;
pub mod effects;
pub mod journal;
pub mod notices;
pub mod outbox;
pub mod roll;
pub mod undo;
