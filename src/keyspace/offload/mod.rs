//! How a heavy job leaves the locks: what it checks out, its lane, and its pool.

pub mod checkout;
pub mod gate;
pub mod waiters;
pub mod workers;
