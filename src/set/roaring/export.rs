//! Writes a set as a payload, with no run containers.

use super::{ARRAY_LIMIT, PLAIN_COOKIE, RoaringError, Width};
use crate::set::large::ints::bitmap::{Bitmap, Words};
use crate::set::{Member, Part, Parts, Set};

struct Writer {
    width: Width,
    most: usize,
    out: Vec<u8>,
    bitmaps: u64,
    /// Of the 32-bit bitmap under way: its high bits, then each container's key, length and offset.
    high: u64,
    containers: Vec<(u16, usize, usize)>,
    body: Vec<u8>,
    /// Of the container under way.
    block: u64,
    values: Vec<u16>,
}

impl Writer {
    fn end_bitmap(&mut self) {
        if self.width == Width::Bits64 {
            if self.containers.is_empty() {
                return;
            }
            self.out.extend((self.high as u32).to_le_bytes());
            self.bitmaps += 1;
        }
        let count = self.containers.len();
        self.out.extend(PLAIN_COOKIE.to_le_bytes());
        self.out.extend((count as u32).to_le_bytes());
        for &(key, len, _) in &self.containers {
            self.out.extend(key.to_le_bytes());
            self.out.extend(((len - 1) as u16).to_le_bytes());
        }
        for (_, _, offset) in self.containers.drain(..) {
            self.out.extend(((8 + 8 * count + offset) as u32).to_le_bytes());
        }
        self.out.append(&mut self.body);
    }

    fn start_container(&mut self, block: u64, len: usize) -> Result<(), RoaringError> {
        if block >> 16 != self.high {
            if self.width == Width::Bits32 {
                return Err(RoaringError::Unfit(32));
            }
            self.end_bitmap();
            self.high = block >> 16;
        }
        if self.out.len() + self.body.len() + 8 * self.containers.len() > self.most {
            return Err(RoaringError::TooLong);
        }
        self.containers.push((block as u16, len, self.body.len()));
        Ok(())
    }

    fn write_words(&mut self, words: &Words) {
        self.body.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
    }

    fn end_container(&mut self) -> Result<(), RoaringError> {
        if self.values.is_empty() {
            return Ok(());
        }
        self.start_container(self.block, self.values.len())?;
        if self.values.len() > ARRAY_LIMIT {
            self.write_words(Bitmap::from_values(&self.values).words());
        } else {
            self.body.extend(self.values.iter().flat_map(|value| value.to_le_bytes()));
        }
        self.values.clear();
        Ok(())
    }

    fn push(&mut self, member: u64) -> Result<(), RoaringError> {
        if member >> 16 != self.block {
            self.end_container()?;
            self.block = member >> 16;
        }
        self.values.push(member as u16);
        Ok(())
    }

    fn push_block(&mut self, start: u64, words: &Words) -> Result<(), RoaringError> {
        self.end_container()?;
        let len = words.iter().map(|word| word.count_ones() as usize).sum();
        if len <= ARRAY_LIMIT {
            self.block = start >> 16;
            self.values = Bitmap::new(Box::new(*words)).values(len);
            return Ok(());
        }
        self.start_container(start >> 16, len)?;
        self.write_words(words);
        Ok(())
    }
}

/// It gives up once it has passed `most` bytes.
pub fn export(set: &Set, width: Width, most: usize) -> Result<Vec<u8>, RoaringError> {
    let unfit = || RoaringError::Unfit(if width == Width::Bits32 { 32 } else { 64 });
    let out = vec![0; if width == Width::Bits32 { 0 } else { 8 }];
    let (containers, body, values) = Default::default();
    let mut writer =
        Writer { width, most, out, bitmaps: 0, high: 0, containers, body, block: 0, values };
    // A small set has its members in no order.
    let mut spelled = Vec::new();
    let mut offset = 0;
    let unsigned =
        |value: i64, offset: u64| u64::try_from(value).map(|it| it + offset).or(Err(unfit()));
    set.take_apart(None, Parts::WithoutRuns, |part| match part {
        Part::Block(start, words) => writer.push_block(unsigned(start, offset)?, words),
        Part::Ints(values) => values.iter().try_for_each(|&it| writer.push(unsigned(it, offset)?)),
        Part::Unsigned => {
            offset = 1 << 63;
            Ok(())
        }
        Part::String(member) => {
            let value = Member::Bytes(member).integer().and_then(|it| u64::try_from(it).ok());
            value.map(|value| spelled.push(value)).ok_or_else(unfit)
        }
        Part::Runs(_) | Part::Numbers(_) | Part::Pattern(_) => Err(unfit()),
    })?;
    spelled.sort_unstable();
    spelled.into_iter().try_for_each(|member| writer.push(member))?;
    writer.end_container()?;
    writer.end_bitmap();
    if width == Width::Bits64 {
        writer.out[..8].copy_from_slice(&writer.bitmaps.to_le_bytes());
    }
    Ok(writer.out)
}
