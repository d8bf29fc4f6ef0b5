//! The text of `INFO`, to which several families add their sections.

use std::fmt::{Display, Write};

use crate::command::table::Catalog;
use crate::keyspace::Counters;

pub struct Report {
    pub text: String,
    pub catalog: &'static Catalog,
    pub counters: Counters,
    /// Number, keys, keys with a deadline, and mean time left.
    pub databases: Vec<(usize, usize, usize, u64)>,
    pub watched_keys: usize,
    /// The keys in which a replica's own clients have set deadlines.
    pub own_deadlines: usize,
}

impl Report {
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(['\r', '\n'], " ");
        _ = write!(self.text, "{line}\r\n");
    }

    pub fn size(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5);
        let scaled = bytes as f64 / (1u64 << (10 * power)) as f64;
        let (unit, decimals) = (b"BKMGTP"[power as usize] as char, if power == 0 { 0 } else { 2 });
        self.field(format!("{name}_human"), format!("{scaled:.decimals$}{unit}"));
    }
}
