//! The portable Roaring format, as its specification has it (RoaringBitmap/RoaringFormatSpec).
//!
//! A container is one of our blocks, so it is copied whole. The `roaring` crate shows only single
//! members, which is many times slower (`cargo bench --bench kernels roaring`).

mod export;
mod import;
#[cfg(test)]
mod tests;

pub use self::export::export;
pub use self::import::Payload;

/// What a bitmap starts with, without run containers and with them.
const PLAIN_COOKIE: u32 = 12346;
const RUN_COOKIE: u16 = 12347;
/// With run containers, fewer than this many have no offsets.
const OFFSETS_FROM: usize = 4;
/// A container with more members than this is a bitmap, unless it is runs.
const ARRAY_LIMIT: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Bits32,
    /// A count, and then 32-bit bitmaps, each after its high bits.
    Bits64,
}

impl Width {
    pub fn named(name: &[u8]) -> Option<Self> {
        let names = [("roaring32", Width::Bits32), ("roaring64", Width::Bits64)];
        names.into_iter().find(|it| name.eq_ignore_ascii_case(it.0.as_bytes())).map(|it| it.1)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RoaringError {
    #[error("invalid Roaring payload at byte {0}: {1}")]
    Invalid(usize, &'static str),
    #[error("the result has a member that is no unsigned {0}-bit integer")]
    Unfit(u32),
    #[error("the bitmap would pass proto-max-bulk-len")]
    TooLong,
}
