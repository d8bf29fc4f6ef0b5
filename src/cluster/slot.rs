//! Where a key belongs: its tag, and the slot of that.

use crc::{CRC_16_XMODEM, Crc};

use crate::config::SLOTS;

/// What a key is routed by: the part between its first pair of braces, or else all of it.
#[inline]
pub fn tag_of(key: &[u8]) -> &[u8] {
    let braced = || {
        let inside = &key[memchr::memchr(b'{', key)? + 1..];
        Some(&inside[..memchr::memchr(b'}', inside)?]).filter(|tag| !tag.is_empty())
    };
    braced().unwrap_or(key)
}

#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    CRC.checksum(tag_of(key)) % SLOTS as u16
}
