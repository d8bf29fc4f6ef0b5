//! Encodes values in either version of the protocol.

use std::mem::MaybeUninit;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// Appends a line such as `*3\r\n`.
#[inline(always)]
pub fn push_header(out: &mut Vec<u8>, kind: u8, number: usize) {
    match number {
        0..10 => out.extend_from_slice(&[kind, b'0' + number as u8, b'\r', b'\n']),
        _ => push_long_header(out, kind, number),
    }
}

fn push_long_header(out: &mut Vec<u8>, kind: u8, number: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match number {
        10..100 => {
            out.extend_from_slice(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']);
        }
        _ => push_line(out, kind, itoa::Buffer::new().format(number).as_bytes()),
    }
}

#[inline]
fn push_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.reserve(text.len() + 3);
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// Copies `from` as two overlapping moves of `N` bytes, if its length is `N` to `2 * N`.
#[inline(always)]
fn copy_ends<const N: usize>(to: &mut [MaybeUninit<u8>], from: &[u8]) {
    let len = from.len();
    for at in [0, len - N] {
        let chunk: [u8; N] = from[at..at + N].try_into().expect("the slice is N long");
        to[at..at + N].copy_from_slice(&chunk.map(MaybeUninit::new));
    }
}

#[inline(always)]
pub fn push_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    let len = bytes.len();
    if !(4..=64).contains(&len) {
        return push_any_bulk(out, bytes);
    }
    // Most members are short, and calls to `memcpy` would triple the cost of listing them.
    out.reserve(80);
    let (end, room) = (out.len(), &mut out.spare_capacity_mut()[..80]);
    let (tens, ones) = (b'0' + len as u8 / 10, b'0' + len as u8 % 10);
    let (header, at) = match len {
        ..10 => ([b'$', ones, b'\r', b'\n', 0], 4),
        _ => ([b'$', tens, ones, b'\r', b'\n'], 5),
    };
    room[..5].copy_from_slice(&header.map(MaybeUninit::new));
    match len {
        33.. => copy_ends::<32>(&mut room[at..], bytes),
        16.. => copy_ends::<16>(&mut room[at..], bytes),
        8.. => copy_ends::<8>(&mut room[at..], bytes),
        _ => copy_ends::<4>(&mut room[at..], bytes),
    }
    room[at + len..at + len + 2].copy_from_slice(&b"\r\n".map(MaybeUninit::new));
    // SAFETY: the header, the two moves and the line end covered these bytes after the old end.
    unsafe { out.set_len(end + at + len + 2) };
}

/// The eight digits of a number below 10^8, with the first in the lowest byte. All are divided at once.
#[inline(always)]
fn eight_digits(number: u32) -> u64 {
    let fours = u64::from(number / 10_000) | u64::from(number % 10_000) << 32;
    let hundreds = ((fours * 5243) >> 19) & 0x0000_007F_0000_007F;
    let twos = hundreds | (fours - hundreds * 100) << 16;
    let tens = ((twos * 103) >> 10) & 0x000F_000F_000F_000F;
    tens | (twos - tens * 10) << 8
}

/// Appends a number as a string.
#[inline(always)]
fn push_number(out: &mut Vec<u8>, number: i64) {
    let Ok(short @ 1..100_000_000) = u32::try_from(number) else {
        return push_any_number(out, number);
    };
    let digits = eight_digits(short);
    let zeros = digits.trailing_zeros() / 8;
    let len = 8 - zeros as usize;
    let text = (digits | u64::from_le_bytes([b'0'; 8])) >> (8 * zeros);
    out.reserve(16);
    let (end, room) = (out.len(), &mut out.spare_capacity_mut()[..16]);
    room[..4].copy_from_slice(&[b'$', b'0' + len as u8, b'\r', b'\n'].map(MaybeUninit::new));
    room[4..12].copy_from_slice(&text.to_le_bytes().map(MaybeUninit::new));
    room[4 + len..6 + len].copy_from_slice(&b"\r\n".map(MaybeUninit::new));
    // SAFETY: the header, the digits and the line end covered these bytes after the old end.
    unsafe { out.set_len(end + 6 + len) };
}

#[inline(never)]
fn push_any_number(out: &mut Vec<u8>, number: i64) {
    push_bulk(out, itoa::Buffer::new().format(number).as_bytes());
}

fn push_any_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    push_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Appends a command, as a client would send it.
pub fn push_request(out: &mut Vec<u8>, args: &[&[u8]]) {
    push_header(out, b'*', args.len());
    args.iter().for_each(|arg| push_bulk(out, arg));
}

#[derive(Default)]
pub struct Writer {
    pub bytes: Vec<u8>,
    pub protocol: Protocol,
}

impl Writer {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol }
    }

    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// `text` is ours, and has no line break.
    #[inline]
    pub fn status(&mut self, text: &str) {
        push_line(&mut self.bytes, b'+', text.as_bytes());
    }

    /// `text` may quote a client, so line breaks are blanked.
    pub fn error(&mut self, text: &[u8]) {
        self.line(b'-', text);
    }

    /// A value of one line, from a text that may have several.
    pub fn line(&mut self, kind: u8, text: &[u8]) {
        let blank = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(blank));
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// A double or a big number, which RESP2 sends as a string.
    pub fn typed(&mut self, kind: u8, text: &[u8]) {
        if self.is_resp3() { self.line(kind, text) } else { self.bulk(text) }
    }

    pub fn boolean(&mut self, truth: bool) {
        match self.protocol {
            Protocol::Resp2 => self.int(truth.into()),
            Protocol::Resp3 => push_line(&mut self.bytes, b'#', if truth { b"t" } else { b"f" }),
        }
    }

    #[inline(always)]
    pub fn int(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(value) => push_header(&mut self.bytes, b':', value),
            Err(_) => self.negative_int(value),
        }
    }

    #[inline(never)]
    fn negative_int(&mut self, value: i64) {
        push_line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes());
    }

    #[inline(always)]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        push_bulk(&mut self.bytes, bytes.as_ref());
    }

    /// A number as a string.
    #[inline(always)]
    pub fn bulk_int(&mut self, number: i64) {
        push_number(&mut self.bytes, number);
    }

    /// Text for people, which `redis-cli` prints as it is.
    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        push_header(&mut self.bytes, b'=', text.len() + 4);
        self.bytes.extend_from_slice(&[&format[..], b":", text, b"\r\n"].concat());
    }

    pub fn null(&mut self) {
        let null: &[u8] = if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" };
        self.bytes.extend_from_slice(null);
    }

    pub fn null_array(&mut self) {
        let null: &[u8] = if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" };
        self.bytes.extend_from_slice(null);
    }

    pub fn array(&mut self, len: usize) {
        push_header(&mut self.bytes, b'*', len);
    }

    #[inline]
    pub fn set(&mut self, len: usize) {
        self.aggregate(b'~', len, len);
    }

    pub fn map(&mut self, pairs: usize) {
        self.aggregate(b'%', pairs, pairs * 2);
    }

    pub fn push(&mut self, len: usize) {
        self.aggregate(b'>', len, len);
    }

    #[inline(always)]
    fn aggregate(&mut self, kind: u8, len: usize, resp2_len: usize) {
        if self.is_resp3() {
            push_header(&mut self.bytes, kind, len)
        } else {
            self.array(resp2_len)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Writer;

    #[test]
    fn a_number_is_written_as_its_text_would_be() {
        let edges = (0..19).flat_map(|power| [-1, 0, 1].map(|step| 10i64.pow(power) + step));
        let (mut direct, mut spelled) = (Writer::default(), Writer::default());
        for number in edges.chain(-20..11_000).chain((0..10_000).map(|it| it * 10_001)) {
            direct.bulk_int(number);
            spelled.bulk(number.to_string());
        }
        assert!(direct.bytes == spelled.bytes);
    }
}
