//! The layouts of a small set, each a single allocation.

mod intset;
pub mod packed;

pub use self::intset::Intset;
pub use self::packed::Packed;
