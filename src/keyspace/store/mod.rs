//! Shards, values and their locks.

pub mod edits;
pub mod frozen;
pub mod guard;
pub mod lock_order;
pub mod locked;
pub mod notes;
pub mod shard;
pub mod strings;
pub mod value;
pub mod warm;
