//! Reads short byte strings as words, since a call to `memcmp` costs more than the work.

/// The longest string that `ends` covers.
pub const SHORT: usize = 16;

#[inline(always)]
fn chunk<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().expect("the slice is N long")
}

/// Its first and last bytes. Up to `SHORT`, they tell it from every other string of its length.
#[inline(always)]
pub fn ends(bytes: &[u8]) -> [u64; 2] {
    let len = bytes.len();
    match len {
        8.. => [u64::from_le_bytes(chunk(bytes, 0)), u64::from_le_bytes(chunk(bytes, len - 8))],
        4.. => [
            u32::from_le_bytes(chunk(bytes, 0)).into(),
            u32::from_le_bytes(chunk(bytes, len - 4)).into(),
        ],
        2.. => [
            u16::from_le_bytes(chunk(bytes, 0)).into(),
            u16::from_le_bytes(chunk(bytes, len - 2)).into(),
        ],
        1 => [bytes[0].into(); 2],
        0 => [0; 2],
    }
}

#[inline(always)]
pub fn is_same(left: &[u8], right: &[u8]) -> bool {
    if left.len() != right.len() {
        return false;
    }
    if left.len() > SHORT {
        return left == right;
    }
    let (left, right) = (ends(left), ends(right));
    left[1] == right[1] && left[0] == right[0]
}

#[cfg(test)]
mod tests {
    use super::is_same;

    #[test]
    fn every_byte_counts_at_every_length() {
        for len in 0..40 {
            let bytes = vec![7; len];
            assert!(is_same(&bytes, &bytes.clone()));
            assert!(!is_same(&bytes, &vec![7; len + 1]));
            for index in 0..len {
                let mut other = bytes.clone();
                other[index] = 8;
                assert!(!is_same(&bytes, &other), "byte {index} of {len}");
            }
        }
    }
}
