//! A set's real layout, for people.

use super::large::ints::{Ints, Store};
use super::{Form, Set};
use crate::collections::Segment;

impl Set {
    /// The real layout, as `name:value` pairs.
    pub fn describe(&self) -> String {
        let set = match &self.0 {
            Form::Intset(_) => return "layout:intset".into(),
            Form::Packed(_) => return "layout:packed".into(),
            Form::Large(set) => set,
        };
        let is_bitmap = |ints: &&Ints| matches!(ints.store(), Store::Bitmap(_));
        let bitmaps = set.integer_segments().filter(is_bitmap).count();
        let runs = set.integer_segments().filter(|ints| ints.has_runs()).count();
        format!(
            "layout:segments integers:{} bitmap_segments:{bitmaps} array_segments:{} strings:{} \
             string_segments:{} run_segments:{runs} deadlines:{} coded:{} numbered:{}",
            set.integer_count(),
            set.integer_segments().count() - bitmaps - runs,
            set.string_count(),
            set.texts.segment_count(),
            self.deadline_count(),
            set.code_count(),
            set.number_count() - set.code_count(),
        )
    }

    /// How many of its members are in each form.
    pub fn summary(&self) -> String {
        let large = match &self.0 {
            Form::Intset(_) => return "intset".into(),
            Form::Packed(_) => return "packed".into(),
            Form::Large(large) => large,
        };
        let [mut bitmaps, mut runs, mut arrays] = [0; 3];
        for ints in large.integer_segments() {
            match ints.store() {
                Store::Bitmap(_) => bitmaps += ints.len(),
                _ if ints.has_runs() => runs += ints.len(),
                _ => arrays += ints.len(),
            }
        }
        let pattern = large.pattern().map(|it| format!("numbers after '{}'", it.0.escape_ascii()));
        let parts = [
            (bitmaps, "integers in bitmaps"),
            (runs, "integers in runs"),
            (arrays, "integers in arrays"),
            (large.number_count(), pattern.as_deref().unwrap_or("dictionary numbers")),
            (large.texts.len(), "strings as text"),
        ];
        let parts = parts.iter().filter(|part| part.0 > 0);
        parts.map(|(count, form)| format!("{count} {form}")).collect::<Vec<_>>().join(", ")
    }
}
