//! Turns numbers back into text, a volume at a time, for algebra with sets that have no numbers.

use super::InDictionary;
use crate::collections::Span;
use crate::set::algebra::Maker;
use crate::set::large::text::Text;

pub struct Speller<'a> {
    numbered: InDictionary<'a>,
    indexes: Vec<usize>,
}

impl<'a> Speller<'a> {
    pub fn new(numbered: InDictionary<'a>) -> Self {
        Self { numbered, indexes: Vec::new() }
    }
}

impl Maker<Text> for Speller<'_> {
    fn make(&mut self, span: Span) -> Option<(Text, u64)> {
        let InDictionary { dictionary, numbers } = self.numbered;
        let start = dictionary.rank(span.start);
        let mut volume = None;
        self.indexes.clear();
        numbers.visit(start, |number| {
            let volume = *volume.get_or_insert_with(|| dictionary.volume_of(number));
            let is_inside = number < volume.numbers().end;
            if is_inside {
                self.indexes.push((number - u64::from(volume.first)) as usize);
            }
            is_inside
        });
        let volume = volume.filter(|volume| u64::from(volume.start) <= span.end)?;
        Some((volume.text.picked(&self.indexes), volume.end.into()))
    }
}
