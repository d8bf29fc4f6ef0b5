//! `cluster-shards`: which shard has which of Redis's 16,384 slots, and where its primary is.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use super::kinds::{Endpoint, Invalid, Kind, words};

pub const SLOTS: usize = 16_384;

/// Ranges of slots, such as `0-8191,9000`. They ascend, and no two touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slots(Vec<RangeInclusive<u16>>);

impl Slots {
    pub fn ranges(&self) -> &[RangeInclusive<u16>] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> + Clone {
        self.0.iter().cloned().flatten()
    }

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        let index = self.0.partition_point(|range| *range.end() < slot);
        self.0.get(index).is_some_and(|range| *range.start() <= slot)
    }
}

/// From slots that ascend.
impl FromIterator<u16> for Slots {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut ranges: Vec<RangeInclusive<u16>> = Vec::new();
        for slot in slots {
            match ranges.last_mut() {
                Some(last) if last.end() + 1 == slot => *last = *last.start()..=slot,
                _ => ranges.push(slot..=slot),
            }
        }
        Self(ranges)
    }
}

impl FromStr for Slots {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut is_named = vec![false; SLOTS];
        for range in text.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let bounds = first.parse::<usize>().ok().zip(last.parse::<usize>().ok());
            let Some((first, last)) = bounds.filter(|(first, last)| first <= last && *last < SLOTS)
            else {
                return Err(Invalid::Named(format!(
                    "'{range}' is no range of slots from 0 to 16383"
                )));
            };
            if let Some(index) = is_named[first..=last].iter().position(|&is_named| is_named) {
                return Err(Invalid::Named(format!("slot {} is named twice", first + index)));
            }
            is_named[first..=last].fill(true);
        }
        Ok((0..SLOTS as u16).filter(|&slot| is_named[usize::from(slot)]).collect())
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let show = |range: &RangeInclusive<u16>| match range.start() == range.end() {
            true => range.start().to_string(),
            false => format!("{}-{}", range.start(), range.end()),
        };
        out.write_str(&self.0.iter().map(show).collect::<Vec<_>>().join(","))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shard {
    pub name: String,
    pub slots: Slots,
    /// Of its primary, unless Sentinel knows better.
    pub address: Endpoint,
}

/// Every slot has one shard, unless there is no shard at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ShardMap(Arc<[Shard]>);

impl ShardMap {
    pub fn new(shards: Vec<Shard>) -> Result<Self, Invalid> {
        let refuse = |why: String| Err(Invalid::Named(why));
        let mut owners: Vec<Option<&str>> = vec![None; SLOTS];
        for (index, Shard { name, slots, address }) in shards.iter().enumerate() {
            if shards[..index].iter().any(|other| other.name == *name) {
                return refuse(format!("two shards are called '{name}'"));
            }
            if let Some(other) = shards[..index].iter().find(|other| other.address == *address) {
                return refuse(format!(
                    "shards '{}' and '{name}' are both at {address}",
                    other.name
                ));
            }
            for slot in slots.iter() {
                if let Some(other) = owners[usize::from(slot)].replace(name) {
                    return refuse(format!("shards '{other}' and '{name}' overlap at slot {slot}"));
                }
            }
        }
        let gaps: Slots =
            (0..SLOTS as u16).filter(|&it| owners[usize::from(it)].is_none()).collect();
        if !shards.is_empty() && !gaps.0.is_empty() {
            return refuse(format!("there is a gap: no shard has slots {gaps}"));
        }
        Ok(Self(shards.into()))
    }

    pub fn shards(&self) -> &[Shard] {
        &self.0
    }

    #[inline]
    pub fn named(&self, name: &str) -> Option<&Shard> {
        self.0.iter().find(|shard| shard.name == name)
    }

    pub fn owner(&self, slot: u16) -> Option<&Shard> {
        self.0.iter().find(|shard| shard.slots.contains(slot))
    }
}

fn name_of(word: &str) -> Result<String, Invalid> {
    let is_fit = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    let unfit = || Invalid::Named(format!("the name '{word}' is not all letters, digits and .-_"));
    is_fit.then(|| word.into()).ok_or_else(unfit)
}

impl FromStr for ShardMap {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let (shards, []) = words.as_chunks() else {
            return Err(Invalid::Other("each shard needs a name, its slots, and host:port"));
        };
        if shards.len() > SLOTS {
            return Err(Invalid::Other("there are more shards than slots"));
        }
        let shard = |&[name, slots, address]: &[&str; 3]| {
            Ok(Shard { name: name_of(name)?, slots: slots.parse()?, address: address.parse()? })
        };
        Self::new(shards.iter().map(shard).collect::<Result<_, Invalid>>()?)
    }
}

impl fmt::Display for ShardMap {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let show = |shard: &Shard| format!("{} {} {}", shard.name, shard.slots, shard.address);
        out.write_str(&self.0.iter().map(show).collect::<Vec<_>>().join(" "))
    }
}

pub struct Shards;

impl Kind<ShardMap> for Shards {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut ShardMap) -> Result<(), Invalid> {
        *value = words(text)?.join(" ").parse()?;
        Ok(())
    }

    fn show(&self, value: &ShardMap) -> Vec<u8> {
        value.to_string().into()
    }
}

/// That of a shard, or nothing.
pub struct ShardName;

impl Kind<String> for ShardName {
    fn read(&self, text: &[u8], value: &mut String) -> Result<(), Invalid> {
        *value = name_of(&String::from_utf8_lossy(text))?;
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.as_bytes().into()
    }
}
