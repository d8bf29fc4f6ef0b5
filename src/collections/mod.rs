//! The containers that sets and the keyspace both build on. Cloning any of them is free.

mod buf;
mod compare;
mod directory;
mod hashed;
mod name;
mod position;
mod prefetch;
mod recent;
mod sparse;
mod stamp;
mod table;
mod unshare;

pub use self::buf::{Buf, size_class};
pub use self::compare::is_same;
pub use self::directory::{Directory, NEVER, Route, Segment, Spill, Walk};
pub use self::hashed::Hashed;
pub use self::position::{Span, cut_index, roundest, search_from, search_window};
pub use self::prefetch::prefetch;
pub use self::sparse::Sparse;
pub use self::stamp::Stamp;
pub use self::table::{Expiring, Table};
pub use self::unshare::make_mut;
