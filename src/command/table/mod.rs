//! The command table. Arity errors, locking, admission, statistics and `COMMAND` derive from it.

mod catalog;
pub mod flags;
mod footprint;
mod key_positions;
mod rights;
mod row;
pub mod tags;

pub use self::catalog::{Catalog, Command};
pub use self::flags::Flags;
pub use self::key_positions::{Claims, KeyPositions, Scope, migrated};
pub use self::rights::KeyUse;
pub use self::row::Row;
pub(super) use self::row::{commands, direct, keyed};

/// Work of more nanoseconds than this moves to the pool; moving costs about a tenth of it.
pub const HEAVY: usize = 500_000;
