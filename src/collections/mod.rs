//! The containers that sets and the keyspace both build on. Cloning any of them is free.

mod buf;
#[cfg(target_arch = "x86_64")]
mod cipher;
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
pub use self::compare::{SHORT, ends, is_same};
pub use self::directory::{Directory, NEVER, Route, Segment, Spill, Walk};
pub use self::hashed::Hashed;
pub use self::position::{Span, cut_index, roundest, search_from, search_window};
pub use self::prefetch::{prefetch, prefetch_to_write};
pub use self::sparse::Sparse;
pub use self::stamp::Stamp;
pub use self::table::{Expiring, Spot, Table};
pub use self::unshare::make_mut;
