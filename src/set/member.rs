//! A member: a canonical integer, or any other bytes.

/// A member on its way into or out of a set. `Bytes(b"7")` and `Int(7)` are the same member.
#[derive(Clone, Copy, Debug)]
pub enum Member<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

impl Member<'_> {
    /// `Int` for every canonical integer, so that `Bytes` is never one.
    #[inline(always)]
    pub fn classified(self) -> Self {
        match self {
            Member::Bytes(bytes @ [..=b'9', ..]) => parse_int(bytes).map_or(self, Member::Int),
            _ => self,
        }
    }

    #[inline(always)]
    pub fn with_bytes<R>(self, read: impl FnOnce(&[u8]) -> R) -> R {
        let mut digits = itoa::Buffer::new();
        read(match self {
            Member::Int(value) => digits.format(value).as_bytes(),
            Member::Bytes(bytes) => bytes,
        })
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.with_bytes(<[u8]>::to_vec)
    }
}

impl<'a> From<&'a [u8]> for Member<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Member::Bytes(bytes)
    }
}

/// Reads an integer only in the form that prints back the same: not `07`, `+7` or `-0`.
pub fn parse_int(bytes: &[u8]) -> Option<i64> {
    let (negative, digits) = match bytes {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

#[cfg(test)]
mod tests {
    use super::parse_int;

    #[test]
    fn only_canonical_integers_parse() {
        for value in [0, 7, -7, 10, i64::MAX, i64::MIN] {
            assert_eq!(parse_int(value.to_string().as_bytes()), Some(value));
        }
        let too_big = ["9223372036854775808", "-9223372036854775809", "99999999999999999999"];
        for text in ["", "-", "07", "+7", "-0", " 7", "7 ", "7a", "1.0"].into_iter().chain(too_big)
        {
            assert_eq!(parse_int(text.as_bytes()), None, "{text:?}");
        }
    }
}
