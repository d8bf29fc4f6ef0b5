//! The keyed hash that places byte strings.

use std::sync::LazyLock;

use siphasher::sip::SipHasher13;

/// One secret key for the process lines up the segments of all sets, and resists flooding.
static HASHER: LazyLock<SipHasher13> =
    LazyLock::new(|| SipHasher13::new_with_keys(rand::random(), rand::random()));

/// A key or member with its hash, which is computed once.
#[derive(Clone, Copy, Debug)]
pub struct Hashed<'a> {
    pub bytes: &'a [u8],
    pub hash: u64,
}

impl<'a> Hashed<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let hash = HASHER.hash(bytes);
        // Positions are made twice as dense at the top as at the bottom. Were they even, all
        // segments would have one size, pass through the allocator's size classes together, and
        // leave each class nearly empty but resident.
        let even = hash >> 32;
        let position = (4 * even - ((even * even) >> 32)) / 3;
        Self { bytes, hash: position.min(u32::MAX.into()) << 32 | hash & u64::from(u32::MAX) }
    }

    /// Where it sorts in a directory. The low half of the hash is left for choosing a shard.
    pub fn position(self) -> u64 {
        self.hash >> 32
    }
}
