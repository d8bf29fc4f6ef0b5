//! A small set of short members in one allocation, with two bytes of overhead each.

use smallvec::SmallVec;

use super::intset::width_of;
use crate::collections::{Buf, SHORT, ends, is_same};
use crate::set::member::{Buffer, Member};
use crate::set::op::Op;
use crate::set::pattern::Pattern;

/// Lookups scan a byte for each member, so this many stay within two cache lines.
pub const MAX_MEMBERS: usize = 128;
const ONES: u64 = u64::MAX / 0xFF;
const MAX_LEN: usize = u8::MAX as usize;
/// In a tag: the bytes are a number, little-endian. Only then does the next bit have a meaning.
const IS_NUMBER: u8 = 1;
const KIND: u8 = 3;
/// A signed integer, and a code of the set's pattern.
const INTEGER: u8 = IS_NUMBER;
const CODE: u8 = KIND;
/// In the first byte, whose other bits are the count less one.
const HAS_PATTERN: u8 = 0x80;
/// What an integer above `i64::MAX` takes with its sign.
const UINT_BYTES: usize = 9;

/// The count; a tag for each member; a length for each; their bytes; and, if the set has a pattern,
/// its prefix and the length of that. Every member that fits the pattern is a code.
#[derive(Clone, Default)]
pub struct Packed(Buf<u8>);

type Draft = SmallVec<[u8; 512]>;

/// A cheap digest that spares most comparisons. Colliding tags cost at most `MAX_MEMBERS` of them.
#[inline(always)]
fn digest(member: &[u8]) -> u8 {
    let mix = |state: u64, word: u64| (state ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let [first, last] = ends(member);
    let mut state = mix(0, first);
    if member.len() > SHORT {
        for word in member[8..member.len() - 1].as_chunks().0 {
            state = mix(state.rotate_left(29), u64::from_le_bytes(*word));
        }
    }
    (mix(state.rotate_left(29), last) >> 56) as u8
}

/// For a member whose stored bytes are not its own.
#[derive(Default)]
struct Room {
    word: [u8; 16],
    buffer: Buffer,
}

/// The member's tag and its bytes, as they are stored.
#[inline(always)]
fn encode<'a>(member: Member<'a>, pattern: Option<Pattern>, room: &'a mut Room) -> (u8, &'a [u8]) {
    let Room { word, buffer } = room;
    let (kind, bytes) = match member.classified() {
        Member::Int(value) => {
            *word = i128::from(value).to_le_bytes();
            (INTEGER, &word[..width_of(value)])
        }
        Member::Uint(value) => {
            *word = i128::from(value).to_le_bytes();
            (INTEGER, &word[..UINT_BYTES])
        }
        string => match pattern.and_then(|pattern| pattern.code_of(string)) {
            Some(code) => {
                *word = i128::from(code).to_le_bytes();
                (CODE, &word[..=(code | 1).ilog2() as usize / 8])
            }
            None => (0, string.stored(buffer)),
        },
    };
    let reserved = if kind == 0 { IS_NUMBER } else { KIND };
    (digest(bytes) & !reserved | kind, bytes)
}

#[inline(always)]
fn decode<'a>(tag: u8, bytes: &'a [u8], pattern: Option<Pattern<'a>>) -> Member<'a> {
    if tag & IS_NUMBER == 0 {
        return Member::Stored(bytes);
    }
    if let Some(pattern) = pattern.filter(|_| tag & KIND == CODE) {
        let code = bytes.iter().rfold(0, |code, &byte| code << 8 | u64::from(byte));
        return Member::Coded(pattern, code);
    }
    if let Some(&word) = bytes.first_chunk().filter(|_| bytes.len() == UINT_BYTES) {
        return Member::Uint(u64::from_le_bytes(word));
    }
    let sign = bytes.last().map_or(0, |&top| i64::from(top as i8 >> 7));
    Member::Int(bytes.iter().rfold(sign, |value, &byte| value << 8 | i64::from(byte)))
}

fn count_in(first_byte: u8) -> usize {
    usize::from(first_byte & !HAS_PATTERN) + 1
}

fn total(lens: &[u8]) -> usize {
    lens.iter().map(|&len| u16::from(len)).sum::<u16>().into()
}

/// A set, ready for lookups.
struct Finder<'a> {
    set: &'a Packed,
    /// The tags, eight at a time. The bytes that follow them only make a few false candidates.
    words: Option<&'a [[u8; 8]]>,
}

impl<'a> Finder<'a> {
    #[inline(always)]
    fn new(set: &'a Packed) -> Self {
        let words = set.0.get(1..).unwrap_or_default().as_chunks().0;
        Self { set, words: words.get(..set.len().div_ceil(8)) }
    }

    #[inline(always)]
    fn find(&self, tag: u8, is_match: impl Fn(usize) -> bool) -> Option<usize> {
        let Some(words) = self.words else { return (0..self.set.len()).find(|&it| is_match(it)) };
        for (place, word) in words.iter().enumerate() {
            let others = u64::from_le_bytes(*word) ^ (ONES * u64::from(tag));
            let mut candidates = others.wrapping_sub(ONES) & !others & ONES << 7;
            while candidates != 0 {
                let index = 8 * place + candidates.trailing_zeros() as usize / 8;
                if is_match(index) {
                    return Some(index);
                }
                candidates &= candidates - 1;
            }
        }
        None
    }
}

impl Packed {
    /// From distinct members, or `None` if they do not fit.
    pub fn from_distinct(members: &[Member]) -> Option<Self> {
        if members.len() > MAX_MEMBERS {
            return None;
        }
        Self::with_pattern(members, Pattern::chosen(members).as_deref().map(Pattern))
    }

    fn with_pattern(members: &[Member], pattern: Option<Pattern>) -> Option<Self> {
        let count = members.len();
        let mut out = Draft::from_elem(0, 1 + 2 * count);
        for (index, &member) in members.iter().enumerate() {
            let mut room = Room::default();
            let (tag, bytes) = encode(member, pattern, &mut room);
            out[1 + index] = tag;
            out[1 + count + index] = u8::try_from(bytes.len()).ok()?;
            out.extend_from_slice(bytes);
        }
        Some(Self::finish(out, count, pattern))
    }

    /// `out` lacks only its first byte and the pattern.
    #[inline]
    fn finish(mut out: Draft, count: usize, pattern: Option<Pattern>) -> Self {
        let Some(less_one) = count.checked_sub(1) else { return Self::default() };
        out[0] = less_one as u8;
        if let Some(Pattern(prefix)) = pattern {
            out[0] |= HAS_PATTERN;
            out.extend_from_slice(prefix);
            out.push(prefix.len() as u8);
        }
        Self(out[..].into())
    }

    #[inline(always)]
    fn pattern(&self) -> Option<Pattern<'_>> {
        self.0.first().filter(|&&first| first & HAS_PATTERN != 0)?;
        let (&len, rest) = self.0.split_last()?;
        Some(Pattern(&rest[rest.len() - usize::from(len)..]))
    }

    /// Tags, lengths and bytes.
    fn parts(&self) -> (&[u8], &[u8], &[u8]) {
        let Some((&first, rest)) = self.0.split_first() else { return (&[], &[], &[]) };
        let (tags, rest) = rest.split_at(count_in(first));
        let (lens, bytes) = rest.split_at(count_in(first));
        (tags, lens, bytes)
    }

    pub fn len(&self) -> usize {
        self.0.first().map_or(0, |&first| count_in(first))
    }

    pub fn is_shared(&self) -> bool {
        self.0.is_shared()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    pub fn prefetch(&self, bytes: usize) {
        self.0.prefetch_start(bytes);
    }

    #[inline(never)]
    fn has_at(&self, index: usize, tag: u8, member: &[u8]) -> bool {
        self.parts().0.get(index) == Some(&tag) && is_same(self.bytes_at(index), member)
    }

    #[inline(always)]
    fn find(&self, tag: u8, member: &[u8]) -> Option<usize> {
        Finder::new(self).find(tag, |index| self.has_at(index, tag, member))
    }

    #[inline]
    pub fn contains(&self, member: Member) -> bool {
        let mut room = Room::default();
        let (tag, bytes) = encode(member, self.pattern(), &mut room);
        self.find(tag, bytes).is_some()
    }

    /// Whether an intset could hold each of its members.
    pub fn suits_intset(&self) -> bool {
        let (tags, lens, _) = self.parts();
        tags.iter()
            .zip(lens)
            .all(|(tag, &len)| tag & KIND == INTEGER && usize::from(len) < UINT_BYTES)
    }

    /// Whether the member is new, or `None` if it is and does not fit.
    pub fn insert(&mut self, member: Member) -> Option<bool> {
        let mut room = Room::default();
        let (tag, bytes) = encode(member, self.pattern(), &mut room);
        let is_new = self.insert_encoded(tag, bytes)?;
        if is_new && self.len() == 2 && bytes.last().is_some_and(u8::is_ascii_digit) {
            self.choose_pattern();
        }
        Some(is_new)
    }

    /// One member that ends in a digit is chance, and two with one prefix are not.
    #[inline(never)]
    fn choose_pattern(&mut self) {
        let members = [self.nth(0), self.nth(1)];
        if let Some(prefix) = Pattern::chosen(&members)
            && let Some(coded) = Self::with_pattern(&members, Some(Pattern(&prefix)))
        {
            *self = coded;
        }
    }

    fn insert_encoded(&mut self, tag: u8, member: &[u8]) -> Option<bool> {
        let count = self.len();
        if self.find(tag, member).is_some() {
            return Some(false);
        }
        if count == MAX_MEMBERS || member.len() > MAX_LEN {
            return None;
        }
        let (lens, bytes, end) = (1 + count, 1 + 2 * count, self.0.len().max(1));
        let prefix = end - self.pattern().map_or(0, |pattern| pattern.0.len() + 1);
        self.0.grow(end + 2 + member.len(), 0);
        let all = self.0.make_mut();
        if prefix < end {
            all.copy_within(prefix..end, prefix + 2 + member.len());
        }
        all.copy_within(bytes..prefix, bytes + 2);
        all.copy_within(lens..bytes, lens + 1);
        all[prefix + 2..][..member.len()].copy_from_slice(member);
        all[0] += u8::from(count > 0);
        all[lens] = tag;
        all[bytes + 1] = member.len() as u8;
        Some(true)
    }

    pub fn remove(&mut self, member: Member) -> bool {
        let mut room = Room::default();
        let (tag, bytes) = encode(member, self.pattern(), &mut room);
        self.remove_encoded(tag, bytes)
    }

    fn remove_encoded(&mut self, tag: u8, member: &[u8]) -> bool {
        let Some(index) = self.find(tag, member) else { return false };
        let count = self.len();
        if count == 1 {
            *self = Self::default();
            return true;
        }
        let (own_tag, own_len) = (1 + index, 1 + count + index);
        let own_bytes = 1 + 2 * count + total(&self.parts().1[..index]);
        let all = self.0.make_mut();
        all[0] -= 1;
        all.copy_within(own_tag + 1..own_len, own_tag);
        all.copy_within(own_len + 1..own_bytes, own_len - 1);
        all.copy_within(own_bytes + member.len().., own_bytes - 2);
        let len = all.len() - 2 - member.len();
        self.0.truncate(len);
        true
    }

    /// A bit for each of its members, and for each of `other`'s, that both sets have.
    fn common(&self, other: &Self) -> (u128, u128) {
        let (mut own, mut others, finder) = (0, 0, Finder::new(other));
        for (index, &tag) in self.parts().0.iter().enumerate() {
            // Few tags match, so a member's bytes are found only then.
            let is_match = |at: usize| other.has_at(at, tag, self.bytes_at(index));
            if let Some(at) = finder.find(tag, is_match) {
                (own, others) = (own | 1 << index, others | 1 << at);
            }
        }
        (own, others)
    }

    /// The result of `op`, unless it has too many members.
    pub fn combine(&self, op: Op, right: &Self) -> Option<Self> {
        if self.pattern() == right.pattern() {
            return self.combine_alike(op, right);
        }
        match self.pattern() {
            Some(pattern) => self.combine_alike(op, &right.recoded(Some(pattern))?),
            None => self.recoded(right.pattern())?.combine_alike(op, right),
        }
    }

    #[inline(never)]
    fn recoded(&self, pattern: Option<Pattern>) -> Option<Self> {
        Self::with_pattern(&self.iter().collect::<SmallVec<[_; 16]>>(), pattern)
    }

    /// Both have one pattern, or one is empty. No tag is computed again.
    fn combine_alike(&self, op: Op, right: &Self) -> Option<Self> {
        let (in_left, in_right) = match self.len() <= right.len() {
            true => self.common(right),
            false => Some(right.common(self)).map(|(theirs, own)| (own, theirs))?,
        };
        if in_left == 0 && op == Op::And {
            return Some(Self::default());
        }
        let chosen = |set: &Self, common: u128, keeps_single: bool, keeps_common: bool| {
            let all = u128::MAX.unbounded_shr(128 - set.len() as u32);
            (if keeps_single { all & !common } else { 0 }) | if keeps_common { common } else { 0 }
        };
        let sides = [
            (self, chosen(self, in_left, op.keeps_left(), op.keeps_common())),
            (right, chosen(right, in_right, op.keeps_right(), false)),
        ];
        let count: usize = sides.iter().map(|side| side.1.count_ones() as usize).sum();
        if count > MAX_MEMBERS {
            return None;
        }
        if count == 0 {
            return Some(Self::default());
        }
        let mut out = Draft::from_elem(0, 1 + 2 * count);
        let mut placed = 0;
        for (set, mut wanted) in sides {
            let ((tags, lens, mut bytes), mut passed) = (set.parts(), 0);
            // Neighbours that are all wanted are copied together.
            while wanted != 0 {
                let start = wanted.trailing_zeros();
                let end = start + (wanted >> start).trailing_ones();
                wanted &= u128::MAX.unbounded_shl(end);
                let run = start as usize..end as usize;
                out[1 + placed..][..run.len()].copy_from_slice(&tags[run.clone()]);
                out[1 + count + placed..][..run.len()].copy_from_slice(&lens[run.clone()]);
                let copied;
                (copied, bytes) =
                    bytes[total(&lens[passed..run.start])..].split_at(total(&lens[run.clone()]));
                out.extend_from_slice(copied);
                (placed, passed) = (placed + run.len(), run.end);
            }
        }
        Some(Self::finish(out, count, self.pattern().or(right.pattern())))
    }

    #[inline]
    fn bytes_at(&self, index: usize) -> &[u8] {
        let (_, lens, bytes) = self.parts();
        &bytes[total(&lens[..index])..][..lens[index].into()]
    }

    pub fn nth(&self, index: usize) -> Member<'_> {
        decode(self.parts().0[index], self.bytes_at(index), self.pattern())
    }

    fn encoded(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let (tags, lens, mut bytes) = self.parts();
        tags.iter().zip(lens).map(move |(&tag, &len)| {
            let (member, rest) = bytes.split_at(len.into());
            bytes = rest;
            (tag, member)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        let pattern = self.pattern();
        self.encoded().map(move |(tag, bytes)| decode(tag, bytes, pattern))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_integer_is_not_the_string_with_its_bytes() {
        let edges = (0..64).flat_map(|bit| [i64::MAX >> bit, i64::MIN >> bit, 1 << bit]);
        for value in edges.chain(0..256) {
            let word = value.to_le_bytes();
            let twin = Member::Bytes(&word[..width_of(value)]);
            let mut set = Packed::from_distinct(&[Member::Int(value)]).unwrap();
            assert!(!set.contains(twin) && set.suits_intset(), "{value}");
            assert_eq!(set.insert(twin), Some(true));
            assert_eq!(set.nth(0).to_vec(), value.to_string().as_bytes());
            assert!(set.remove(Member::Bytes(value.to_string().as_bytes())));
            assert_eq!(set.iter().map(Member::to_vec).collect::<Vec<_>>(), [twin.to_vec()]);
        }
    }
}
