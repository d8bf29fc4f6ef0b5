//! Generated members, the same for every contender.

use rand::{SeedableRng, rngs::StdRng};

/// A bijection, so distinct numbers give distinct members that look random.
pub fn scatter(number: usize, bits: u32) -> u64 {
    let mask = u64::MAX >> (64 - bits);
    let round =
        |value: u64| (value ^ value >> (bits / 2)).wrapping_mul(0x9E37_79B9_7F4A_7C15) & mask;
    round(round(round(number as u64 + 1)))
}

pub fn wide_id(number: usize) -> String {
    scatter(number, 62).to_string()
}

/// Sixteen bytes with no shape: neither hex, nor a prefix and a number.
pub fn string(number: usize) -> String {
    format!("u{:014x}z", scatter(number, 56))
}

pub fn uuid(number: usize) -> String {
    let hex = format!("{:016x}{:016x}", scatter(number, 64), scatter(number + (1 << 40), 64));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// `count` distinct IDs below `universe`, in random order.
pub fn drawn(count: usize, universe: usize, seed: usize) -> impl Iterator<Item = String> {
    let mut rng = StdRng::seed_from_u64(seed as u64);
    rand::seq::index::sample(&mut rng, universe, count).into_iter().map(|id| id.to_string())
}

#[derive(Clone, Copy)]
pub enum Kind {
    /// Drawn from ten times as many.
    Ids,
    WideIds,
    Strings,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Kind::Ids => "IDs",
            Kind::WideIds => "62-bit IDs",
            Kind::Strings => "strings",
        }
    }

    /// The set at `index` of a series. Each shares half its members with the next, unless drawn.
    pub fn members(self, index: usize, count: usize) -> Box<dyn Iterator<Item = String>> {
        let range = index * count / 2..index * count / 2 + count;
        match self {
            Kind::Ids => Box::new(drawn(count, count * 10, index)),
            Kind::WideIds => Box::new(range.map(wide_id)),
            Kind::Strings => Box::new(range.map(string)),
        }
    }
}
