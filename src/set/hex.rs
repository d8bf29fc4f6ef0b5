//! UUIDs and hex are stored as a tag and the bytes that they spell.
//!
//! Any bytes can be a member, so a client may send what looks packed. That is stored as the UUID or
//! the hex that it looks like, which is otherwise never stored. So nothing needs an escape, and one
//! function goes both ways.

use super::member::Buffer;

/// No UTF-8 starts with a tag.
const FIRST_TAG: u8 = 0xF8;
const IS_UUID: u8 = 1;
const IS_UPPER: u8 = 2;
/// Shorter hex would gain too little to pay for a look at every short string.
const FEWEST_DIGITS: usize = 16;
pub const MOST_DIGITS: usize = 128;
const UUID_LEN: usize = 36;
const UUID_BYTES: usize = 16;
const DASHES: [usize; 4] = [8, 13, 18, 23];
const ONES: u64 = u64::MAX / 0xFF;

/// The stored form of a member, or the member of a stored form.
#[inline(always)]
pub fn respell<'a>(bytes: &'a [u8], buffer: &'a mut Buffer) -> &'a [u8] {
    if may_change(bytes) && changes(bytes, buffer).is_some() { buffer } else { bytes }
}

#[inline(always)]
fn may_change(bytes: &[u8]) -> bool {
    bytes.len() > FEWEST_DIGITS / 2 && (bytes[0].is_ascii_hexdigit() || bytes[0] >= FIRST_TAG)
}

#[inline(never)]
fn changes(bytes: &[u8], buffer: &mut Buffer) -> Option<()> {
    buffer.clear();
    if bytes[0] >= FIRST_TAG { unpack(bytes, buffer) } else { pack(bytes, buffer) }
}

/// Whether two stored forms are sure to be in the order of their members.
#[inline]
pub fn sort_alike(left: &[u8], right: &[u8]) -> bool {
    match (left.first(), right.first()) {
        (Some(&own), Some(&theirs)) if own == theirs && is_tag(own) && own & IS_UPPER == 0 => {
            left.len() == right.len()
        }
        _ => !may_change(left) && !may_change(right),
    }
}

fn is_tag(byte: u8) -> bool {
    (FIRST_TAG..=FIRST_TAG | IS_UUID | IS_UPPER).contains(&byte)
}

/// One in each byte that is above nine.
fn letters(nibbles: u64) -> u64 {
    (nibbles + 6 * ONES) >> 4 & ONES
}

fn digits_of(nibbles: u64, is_upper: bool) -> u64 {
    let to_letter = if is_upper { b'A' } else { b'a' } - b'0' - 10;
    nibbles + u64::from(b'0') * ONES + letters(nibbles) * u64::from(to_letter)
}

fn spread(bytes: [u8; 4]) -> u64 {
    let word = u64::from(u32::from_be_bytes(bytes));
    let word = (word | word << 16) & 0x0000_FFFF_0000_FFFF;
    let word = (word | word << 8) & 0x00FF_00FF_00FF_00FF;
    (word | word << 4) & (0x0F * ONES)
}

fn gather(nibbles: u64) -> [u8; 4] {
    let word = (nibbles | nibbles >> 4) & 0x00FF_00FF_00FF_00FF;
    let word = (word | word >> 8) & 0x0000_FFFF_0000_FFFF;
    ((word | word >> 16) as u32).to_be_bytes()
}

/// Reads digits eight at a time, and remembers which cases they rule out.
#[derive(Default)]
struct Reader {
    not_lower: u64,
    not_upper: u64,
}

impl Reader {
    #[inline(always)]
    fn read(&mut self, digits: [u8; 8]) -> [u8; 4] {
        let word = u64::from_be_bytes(digits);
        let nibbles = ((word & (0x0F * ONES)) + (word >> 6 & ONES) * 9) & (0x0F * ONES);
        self.not_lower |= digits_of(nibbles, false) ^ word;
        self.not_upper |= digits_of(nibbles, true) ^ word;
        gather(nibbles)
    }

    fn tag(&self) -> Option<u8> {
        match (self.not_lower, self.not_upper) {
            (0, _) => Some(FIRST_TAG),
            (_, 0) => Some(FIRST_TAG | IS_UPPER),
            _ => None,
        }
    }
}

fn pack_uuid(text: &[u8; UUID_LEN], buffer: &mut Buffer) -> Option<()> {
    let mut digits = [0; 2 * UUID_BYTES];
    digits[..8].copy_from_slice(&text[..8]);
    digits[8..12].copy_from_slice(&text[9..13]);
    digits[12..16].copy_from_slice(&text[14..18]);
    digits[16..20].copy_from_slice(&text[19..23]);
    digits[20..].copy_from_slice(&text[24..]);
    let mut reader = Reader::default();
    let mut packed = [0; 1 + UUID_BYTES];
    for (bytes, &word) in packed[1..].as_chunks_mut().0.iter_mut().zip(digits.as_chunks().0) {
        *bytes = reader.read(word);
    }
    packed[0] = reader.tag()? | IS_UUID;
    buffer.try_extend_from_slice(&packed).ok()
}

fn pack(text: &[u8], buffer: &mut Buffer) -> Option<()> {
    if let Ok(uuid) = <&[u8; UUID_LEN]>::try_from(text)
        && DASHES.iter().all(|&at| uuid[at] == b'-')
    {
        return pack_uuid(uuid, buffer);
    }
    if !(FEWEST_DIGITS..=MOST_DIGITS).contains(&text.len()) || text.len() % 2 == 1 {
        return None;
    }
    let mut reader = Reader::default();
    let (words, rest) = text.as_chunks();
    buffer.push(0);
    for &word in words {
        let bytes = reader.read(word);
        reader.tag()?;
        buffer.try_extend_from_slice(&bytes).ok()?;
    }
    if !rest.is_empty() {
        let bytes = reader.read(*text.last_chunk()?);
        buffer.try_extend_from_slice(&bytes[4 - rest.len() / 2..]).ok()?;
    }
    buffer[0] = reader.tag()?;
    Some(())
}

fn unpack(packed: &[u8], buffer: &mut Buffer) -> Option<()> {
    let (&tag, bytes) = packed.split_first().filter(|(tag, _)| is_tag(**tag))?;
    let is_upper = tag & IS_UPPER != 0;
    let mut any_letters = 0;
    let mut spell = |word: [u8; 4]| {
        let nibbles = spread(word);
        any_letters |= letters(nibbles);
        digits_of(nibbles, is_upper).to_be_bytes()
    };
    if tag & IS_UUID != 0 {
        let words: [[u8; 4]; 4] =
            <&[u8; UUID_BYTES]>::try_from(bytes).ok()?.as_chunks().0.try_into().ok()?;
        let words = words.map(spell);
        let digits = words.as_flattened();
        let mut text = [b'-'; UUID_LEN];
        text[..8].copy_from_slice(&digits[..8]);
        text[9..13].copy_from_slice(&digits[8..12]);
        text[14..18].copy_from_slice(&digits[12..16]);
        text[19..23].copy_from_slice(&digits[16..20]);
        text[24..].copy_from_slice(&digits[20..]);
        buffer.try_extend_from_slice(&text).ok()?;
    } else {
        let (words, rest) = bytes.as_chunks();
        for &word in words {
            buffer.try_extend_from_slice(&spell(word)).ok()?;
        }
        if !rest.is_empty() {
            let digits = spell(*bytes.last_chunk()?);
            buffer.try_extend_from_slice(&digits[8 - 2 * rest.len()..]).ok()?;
        }
    }
    // Digits alone count as lower case, so these bytes are no packed form.
    (!is_upper || any_letters != 0).then_some(())
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

    use super::*;

    fn respelled(bytes: &[u8]) -> Vec<u8> {
        respell(bytes, &mut Buffer::new()).to_vec()
    }

    fn has_shape(text: &[u8]) -> bool {
        let is_uuid = text.len() == 36 && DASHES.iter().all(|&at| text[at] == b'-');
        let is_kept = |(at, _): &(usize, &u8)| !is_uuid || !DASHES.contains(at);
        let digits: Vec<u8> = text.iter().enumerate().filter(is_kept).map(|it| *it.1).collect();
        let is_of = |alphabet: &[u8]| digits.iter().all(|digit| alphabet.contains(digit));
        (16..=128).contains(&digits.len())
            && digits.len().is_multiple_of(2)
            && (is_of(b"0123456789abcdef") || is_of(b"0123456789ABCDEF"))
    }

    #[test]
    fn exactly_the_shapes_are_packed_and_come_back() {
        let mut rng = StdRng::seed_from_u64(1);
        let alphabets: [&[u8]; 3] = [b"0123456789abcdef", b"0123456789ABCDEF", b"0123456789"];
        for round in 0..60_000 {
            let alphabet = alphabets.choose(&mut rng).unwrap();
            let len = if round % 2 == 0 { 36 } else { rng.random_range(1..134) };
            let mut text: Vec<u8> = (0..len).map(|_| *alphabet.choose(&mut rng).unwrap()).collect();
            if round % 2 == 0 {
                DASHES.iter().for_each(|&at| text[at] = b'-');
            }
            if rng.random() {
                text[rng.random_range(0..len)] = rng.random_range(0..FIRST_TAG);
            }
            let stored = respelled(&text);
            assert_eq!(stored.len() < text.len(), has_shape(&text), "{text:?}");
            assert_eq!(respelled(&stored), text);
        }
    }

    #[test]
    fn bytes_that_look_packed_come_back() {
        let mut rng = StdRng::seed_from_u64(2);
        for _ in 0..60_000 {
            let mask = *[0xFF, 0x77].choose(&mut rng).unwrap();
            let len = rng.random_range(1..70);
            let mut bytes: Vec<u8> = (0..len).map(|_| rng.random::<u8>() & mask).collect();
            bytes[0] = rng.random_range(FIRST_TAG - 1..=u8::MAX);
            assert_eq!(respelled(&respelled(&bytes)), bytes);
        }
    }
}
