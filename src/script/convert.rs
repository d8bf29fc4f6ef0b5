//! Lua's values to replies, by Redis's rules.

use mlua::{LuaString, Table, Value};

use super::{current, number};
use crate::resp::{Protocol, Writer, push_header};

/// Deeper than this, a table is answered with an error in its place.
const MAX_DEPTH: usize = 1000;

/// As C converts on x86, which is what scripts have come to see.
pub fn truncate(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

struct Encoder<'a> {
    out: &'a mut Writer,
    start: usize,
    /// The script has asked for RESP3, and so means its booleans.
    has_booleans: bool,
}

pub fn write_reply(value: Value, out: &mut Writer) -> mlua::Result<()> {
    let has_booleans = current::with(|current| Ok(current.protocol == Protocol::Resp3))?;
    Encoder { start: out.bytes.len(), out, has_booleans }.write(&value, 0)
}

impl Encoder<'_> {
    fn write(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        current::tick_building(self.out.bytes.len() - self.start)?;
        match value {
            Value::String(text) => self.out.bulk(text.as_bytes()),
            &Value::Integer(number) => self.out.int(truncate(number as f64)),
            &Value::Number(number) => self.out.int(truncate(number)),
            &Value::Boolean(truth) if self.has_booleans => self.out.boolean(truth),
            Value::Boolean(true) => self.out.int(1),
            Value::Table(_) if depth == MAX_DEPTH => self.out.error(b"ERR reached lua stack limit"),
            Value::Table(table) => self.write_table(table, depth + 1)?,
            _ => self.out.null(),
        }
        Ok(())
    }

    fn write_table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        if self.write_scalar(table)? {
            return Ok(());
        }
        for (tag, has_values) in [("map", true), ("set", false)] {
            if let Value::Table(entries) = table.raw_get(tag)? {
                return self.write_entries(&entries, has_values, depth);
            }
        }
        // It ends at the first nil, which `raw_len` may have looked past.
        let start = self.out.bytes.len();
        let expected = table.raw_len();
        self.out.array(expected);
        let header = start..self.out.bytes.len();
        let mut len = 0;
        for item in table.sequence_values() {
            self.write(&item?, depth)?;
            len += 1;
        }
        if len != expected {
            let mut corrected = Vec::new();
            push_header(&mut corrected, b'*', len);
            self.out.bytes.splice(header, corrected);
        }
        Ok(())
    }

    fn write_entries(
        &mut self,
        entries: &Table,
        has_values: bool,
        depth: usize,
    ) -> mlua::Result<()> {
        let len = entries.pairs::<Value, Value>().count();
        if has_values {
            self.out.map(len);
        } else {
            self.out.set(len);
        }
        for entry in entries.pairs() {
            let (key, value) = entry?;
            self.write(&key, depth)?;
            if has_values {
                self.write(&value, depth)?;
            }
        }
        Ok(())
    }

    /// Says whether the table stood for a value that holds no others.
    #[inline(never)]
    fn write_scalar(&mut self, table: &Table) -> mlua::Result<bool> {
        let text = |table: &Table, tag: &str| -> mlua::Result<Option<LuaString>> {
            Ok(table.raw_get::<Value>(tag)?.as_string().cloned())
        };
        if let Some(error) = text(table, "err")? {
            self.out.error(&error.as_bytes());
        } else if let Some(status) = text(table, "ok")? {
            self.out.line(b'+', &status.as_bytes());
        } else if let Some(number) = as_number(&table.raw_get("double")?) {
            let text = number::shortest(number).replace("-nan", "nan");
            self.out.typed(b',', text.as_bytes());
        } else if let Some(digits) = text(table, "big_number")? {
            self.out.typed(b'(', &digits.as_bytes());
        } else if let Value::Table(fields) = table.raw_get("verbatim_string")?
            && let Some((format, text)) = text(&fields, "format")?.zip(text(&fields, "string")?)
        {
            let format = format.as_bytes();
            let format = std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' '));
            self.out.verbatim(format, &text.as_bytes());
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
