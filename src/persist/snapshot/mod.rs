//! The snapshot format, as `docs/file-format.md` describes it.

mod read;
mod write;

pub use self::read::{Sink, read};
pub use self::write::{Encoder, write};

const END: u8 = 0;
const DATABASE: u8 = 1;
const STRING: u8 = 2;
const SET: u8 = 3;
const BLOCK: u8 = 4;
const INTEGERS: u8 = 5;
const MEMBER: u8 = 6;
const DEADLINE: u8 = 7;
const SET_END: u8 = 8;
// Format 2 adds these.
const DICTIONARY: u8 = 9;
const WORD: u8 = 10;
const NUMBERS: u8 = 11;
// Format 3 adds these.
const RUNS: u8 = 12;
const UNSIGNED: u8 = 13;
const BITMAP: u8 = 14;
const PATTERN: u8 = 15;
