//! HyperLogLog in Redis's layout, byte for byte, since programs copy these strings between servers.
//!
//! ```text
//! "HYLL" | encoding | 3 unused | cached count, little-endian; its top bit says stale | registers
//! ```

mod dense;
mod estimate;
mod sparse;

use crate::collections::Buf;

const MAGIC: &[u8; 4] = b"HYLL";
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE_AT: usize = 8;
const HEADER_BYTES: usize = 16;
/// In the header's last byte.
const STALE: u8 = 0x80;

/// So many bits of a hash choose its register.
const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// A register has six bits.
pub const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HllError {
    #[error("WRONGTYPE Key is not a valid HyperLogLog string value.")]
    Foreign,
    #[error("INVALIDOBJ Corrupted HLL object detected")]
    Damaged,
}

/// A string whose header is that of a HyperLogLog.
#[derive(Clone, Copy)]
pub struct Hll<'a>(&'a [u8]);

impl<'a> Hll<'a> {
    #[inline]
    pub fn of(bytes: &'a [u8]) -> Result<Self, HllError> {
        let is_valid = bytes.len() >= HEADER_BYTES
            && bytes.starts_with(MAGIC)
            && match bytes[ENCODING_AT] {
                DENSE => bytes.len() == DENSE_BYTES,
                encoding => encoding == SPARSE,
            };
        if is_valid { Ok(Self(bytes)) } else { Err(HllError::Foreign) }
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    fn body(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..]
    }

    pub fn count(self) -> Result<i64, HllError> {
        if let Some(&cached) = self.0[CACHE_AT..].first_chunk::<8>()
            && cached[7] & STALE == 0
        {
            return Ok(i64::from_le_bytes(cached));
        }
        if !self.is_dense() {
            return sparse::histogram(self.body()).map(|it| estimate::count(&it));
        }
        let mut union = Union::default();
        union.add(self)?;
        Ok(union.count())
    }
}

/// The greatest value that each register has in several HyperLogLogs.
pub struct Union {
    registers: Box<[u8; REGISTERS]>,
    has_dense: bool,
}

impl Default for Union {
    fn default() -> Self {
        Self { registers: Box::new([0; REGISTERS]), has_dense: false }
    }
}

impl Union {
    pub fn add(&mut self, hll: Hll) -> Result<(), HllError> {
        if !hll.is_dense() {
            return sparse::merge_into(&mut self.registers, hll.body());
        }
        self.has_dense = true;
        dense::merge_into(&mut self.registers, hll.body());
        Ok(())
    }

    pub fn count(&self) -> i64 {
        estimate::count(&estimate::histogram(&self.registers))
    }

    /// Raises the registers of `hll`, which was added, to its own.
    pub fn store_in(&self, hll: &mut Buf<u8>, sparse_limit: usize) -> Result<(), HllError> {
        if self.has_dense {
            *hll = self.to_dense(hll);
        } else {
            for (index, &value) in self.registers.iter().enumerate().filter(|it| *it.1 > 0) {
                raise(hll, index, value, sparse_limit)?;
            }
        }
        mark_stale(hll);
        Ok(())
    }

    /// With the header of `old`.
    fn to_dense(&self, old: &[u8]) -> Buf<u8> {
        let mut new = Buf::from(&old[..HEADER_BYTES]);
        new.grow(DENSE_BYTES, 0);
        let bytes = new.make_mut();
        bytes[ENCODING_AT] = DENSE;
        dense::pack(&self.registers, &mut bytes[HEADER_BYTES..]);
        new
    }
}

pub fn empty() -> Buf<u8> {
    let mut header = [0; HEADER_BYTES];
    header[..MAGIC.len()].copy_from_slice(MAGIC);
    header[ENCODING_AT] = SPARSE;
    header[HEADER_BYTES - 1] = STALE;
    Buf::concat(&[&header, &sparse::EMPTY])
}

fn mark_stale(hll: &mut Buf<u8>) {
    hll.make_mut()[HEADER_BYTES - 1] |= STALE;
}

/// Says whether the register was lower. A sparse one turns dense rather than pass `sparse_limit`.
#[inline]
fn raise(
    hll: &mut Buf<u8>,
    index: usize,
    value: u8,
    sparse_limit: usize,
) -> Result<bool, HllError> {
    if !Hll(hll).is_dense() {
        if let Some(has_risen) = sparse::raise(hll, index, value, sparse_limit)? {
            return Ok(has_risen);
        }
        let mut union = Union::default();
        union.add(Hll(hll))?;
        *hll = union.to_dense(hll);
    }
    let is_lower = dense::get(Hll(hll).body(), index) < value;
    if is_lower {
        dense::set(&mut hll.make_mut()[HEADER_BYTES..], index, value);
    }
    Ok(is_lower)
}

/// Says whether a register changed. After an error none has.
#[inline]
pub fn add<'a>(
    hll: &mut Buf<u8>,
    elements: impl ExactSizeIterator<Item = &'a [u8]>,
    sparse_limit: usize,
) -> Result<bool, HllError> {
    // Damage shows only when an element comes upon it.
    let may_fail_halfway = !Hll::of(hll)?.is_dense() && elements.len() > 1;
    let before = may_fail_halfway.then(|| Buf::from(&hll[..]));
    let mut has_changed = false;
    for element in elements {
        let hash = estimate::murmur(element);
        let rest = hash >> INDEX_BITS | 1 << (u64::BITS - INDEX_BITS);
        match raise(hll, hash as usize % REGISTERS, rest.trailing_zeros() as u8 + 1, sparse_limit) {
            Ok(has_risen) => has_changed |= has_risen,
            Err(error) => {
                before.into_iter().for_each(|before| *hll = before);
                return Err(error);
            }
        }
    }
    if has_changed {
        mark_stale(hll);
    }
    Ok(has_changed)
}
