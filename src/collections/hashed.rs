//! The keyed hash that places byte strings.

use std::sync::LazyLock;

use siphasher::sip::SipHasher13;

#[cfg(target_arch = "x86_64")]
use super::cipher::Cipher;

struct Hasher {
    #[cfg(target_arch = "x86_64")]
    cipher: Option<Cipher>,
    sip: SipHasher13,
}

/// One secret key for the process lines up the segments of all sets, and resists flooding.
static HASHER: LazyLock<Hasher> = LazyLock::new(|| Hasher {
    #[cfg(target_arch = "x86_64")]
    cipher: Cipher::new(),
    sip: SipHasher13::new_with_keys(rand::random(), rand::random()),
});

impl Hasher {
    #[inline(always)]
    fn hash(&self, bytes: &[u8]) -> u64 {
        #[cfg(target_arch = "x86_64")]
        if let Some(hash) = self.cipher.as_ref().and_then(|cipher| cipher.hash(bytes)) {
            return hash;
        }
        self.hash_any(bytes)
    }

    #[inline(never)]
    fn hash_any(&self, bytes: &[u8]) -> u64 {
        #[cfg(target_arch = "x86_64")]
        if let Some(hash) = self.cipher.as_ref().and_then(|cipher| cipher.hash_longer(bytes)) {
            return hash;
        }
        self.sip.hash(bytes)
    }
}

/// A key or member with its hash, which is computed once.
#[derive(Clone, Copy, Debug)]
pub struct Hashed<'a> {
    pub bytes: &'a [u8],
    pub hash: u64,
}

impl<'a> Hashed<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let hash = HASHER.hash(bytes);
        // Positions are made twice as dense at the top as at the bottom. Were they even, all
        // segments would have one size, pass through the allocator's size classes together, and
        // leave each class nearly empty but resident.
        let even = hash >> 32;
        let bulge = (even * (even ^ u64::from(u32::MAX))) >> 32;
        let position = even + u64::from(bulge as u32 / 3);
        Self { bytes, hash: position << 32 | hash & u64::from(u32::MAX) }
    }

    /// Where it sorts in a directory. The low half of the hash is left for choosing a shard.
    pub fn position(self) -> u64 {
        self.hash >> 32
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::Hashed;

    #[test]
    fn every_bit_and_the_length_of_a_string_decide_its_hash() {
        let mut hashes = HashSet::new();
        for len in 0..40 {
            assert!(hashes.insert(Hashed::new(&vec![0; len]).hash));
            for bit in 0..8 * len {
                let mut bytes = vec![0; len];
                bytes[bit / 8] = 1 << (bit % 8);
                assert!(hashes.insert(Hashed::new(&bytes).hash), "bit {bit} of {len} bytes");
            }
        }
    }
}
