//! Compares short byte strings, for which a call to `memcmp` costs more than the work.

/// Its first and last `N` bytes, which are all of it up to twice that length.
#[inline(always)]
fn ends<const N: usize>(bytes: &[u8]) -> Option<([u8; N], [u8; N])> {
    Some((*bytes.first_chunk()?, *bytes.last_chunk()?))
}

#[inline(always)]
pub fn is_same(left: &[u8], right: &[u8]) -> bool {
    if left.len() != right.len() {
        return false;
    }
    match left.len() {
        8..=16 => ends::<8>(left) == ends::<8>(right),
        4..8 => ends::<4>(left) == ends::<4>(right),
        2..4 => ends::<2>(left) == ends::<2>(right),
        _ => left == right,
    }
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
