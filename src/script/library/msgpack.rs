//! `cmsgpack`.

use mlua::{Lua, LuaString, MultiValue, Table, Value};
use rmp::Marker;
use rmp::encode::{self, ByteBuf};

use super::native::{Arguments, Library, Outcome, refuse};
use crate::script::{convert, current};

/// As in Redis, a table below this many others is packed as nil.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 1000;
/// What Lua 5.1 can return from one call.
const MAX_RESULTS: usize = 8000;

fn pack_number(out: &mut ByteBuf, number: f64) {
    // Writing to a `ByteBuf` cannot fail.
    if convert::truncate(number) as f64 == number {
        _ = encode::write_sint(out, number as i64);
    } else if f64::from(number as f32) == number {
        _ = encode::write_f32(out, number as f32);
    } else {
        _ = encode::write_f64(out, number);
    }
}

fn pack_table(out: &mut ByteBuf, table: &Table, depth: usize) -> mlua::Result<()> {
    let (mut count, mut highest) = (0, 0.0f64);
    for entry in table.pairs::<Value, Value>() {
        let index = convert::as_number(&entry?.0).filter(|it| *it >= 1.0 && it.fract() == 0.0);
        highest = highest.max(index.unwrap_or(f64::INFINITY));
        count += 1;
    }
    if highest == f64::from(count) {
        _ = encode::write_array_len(out, count);
        return table.sequence_values().try_for_each(|item| pack_value(out, &item?, depth));
    }
    _ = encode::write_map_len(out, count);
    table.for_each(|key, value| {
        pack_value(out, &key, depth)?;
        pack_value(out, &value, depth)
    })
}

fn pack_value(out: &mut ByteBuf, value: &Value, depth: usize) -> mlua::Result<()> {
    current::tick_building(out.as_slice().len())?;
    match value {
        &Value::Boolean(truth) => _ = encode::write_bool(out, truth),
        &Value::Integer(number) => pack_number(out, number as f64),
        &Value::Number(number) => pack_number(out, number),
        Value::String(text) => {
            let text = text.as_bytes();
            _ = encode::write_str_len(out, text.len() as u32);
            out.as_mut_vec().extend_from_slice(&text);
        }
        Value::Table(table) if depth < MAX_PACKED_DEPTH => pack_table(out, table, depth + 1)?,
        _ => _ = encode::write_nil(out),
    }
    Ok(())
}

fn pack(arguments: &Arguments) -> Outcome<LuaString> {
    if arguments.len() == 0 {
        return arguments.bad(0, "MessagePack pack needs input.");
    }
    let mut out = ByteBuf::new();
    arguments.values.iter().try_for_each(|value| pack_value(&mut out, value, 0))?;
    Ok(arguments.lua.create_string(out.as_slice())?)
}

struct Reader<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Outcome<&'a [u8]> {
        self.rest.split_off(..len).map_or_else(|| refuse("Missing bytes in input."), Ok)
    }

    fn unsigned(&mut self, bytes: usize) -> Outcome<u64> {
        Ok(self.take(bytes)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn signed(&mut self, bytes: usize) -> Outcome<f64> {
        let spare = 64 - 8 * bytes;
        Ok(((self.unsigned(bytes)? << spare) as i64 >> spare) as f64)
    }

    /// The number of bytes or items that follow the marker.
    fn length(&mut self, marker: Marker) -> Outcome<usize> {
        Ok(match marker {
            Marker::FixStr(len) | Marker::FixArray(len) | Marker::FixMap(len) => len.into(),
            Marker::Str8 => self.unsigned(1)? as usize,
            Marker::Str16 | Marker::Array16 | Marker::Map16 => self.unsigned(2)? as usize,
            _ => self.unsigned(4)? as usize,
        })
    }

    #[inline(never)]
    fn plain(&mut self, marker: Marker) -> Outcome<Value> {
        Ok(Value::Number(match marker {
            Marker::Null => return Ok(Value::Nil),
            Marker::True | Marker::False => return Ok(Value::Boolean(marker == Marker::True)),
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                let len = self.length(marker)?;
                return Ok(Value::String(self.lua.create_string(self.take(len)?)?));
            }
            Marker::FixPos(number) => number.into(),
            Marker::FixNeg(number) => number.into(),
            Marker::U8 => self.unsigned(1)? as f64,
            Marker::U16 => self.unsigned(2)? as f64,
            Marker::U32 => self.unsigned(4)? as f64,
            Marker::I8 => self.signed(1)?,
            Marker::I16 => self.signed(2)?,
            Marker::I32 => self.signed(4)?,
            // As in Redis, which has no integer past 2^63.
            Marker::U64 | Marker::I64 => self.signed(8)?,
            Marker::F32 => f32::from_bits(self.unsigned(4)? as u32).into(),
            Marker::F64 => f64::from_bits(self.unsigned(8)?),
            _ => return refuse("Bad data format in input."),
        }))
    }

    fn value(&mut self, depth: usize) -> Outcome<Value> {
        current::tick()?;
        let marker = Marker::from_u8(self.take(1)?[0]);
        let has_keys = match marker {
            Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => false,
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => true,
            _ => return self.plain(marker),
        };
        if depth == MAX_UNPACKED_DEPTH {
            return refuse("The input is nested too deeply.");
        }
        let table = self.lua.create_table()?;
        let (len, mut has_holes) = (self.length(marker)?, false);
        for index in 1..=len {
            let key = if has_keys { self.value(depth + 1)? } else { Value::Number(index as f64) };
            if key.is_nil() || convert::as_number(&key).is_some_and(f64::is_nan) {
                return refuse("table index is nil or NaN");
            }
            let item = self.value(depth + 1)?;
            has_holes |= item.is_nil() && !has_keys;
            table.raw_set(key, item)?;
        }
        let table = if has_holes { with_length_of_lua51(self.lua, &table, len)? } else { table };
        Ok(Value::Table(table))
    }
}

/// The array part of a table in Lua 5.1, once `len` indexes have been set in order. Whenever its
/// hash part is full, that becomes the largest power of two that is more than half used.
fn array_part_of_lua51(len: usize, has: impl Fn(usize) -> bool) -> mlua::Result<usize> {
    let mut used_by_power = [0usize; 33];
    let (mut array_len, mut free_nodes) = (0, 0);
    for index in 1..=len {
        current::tick()?;
        let power = index.next_power_of_two().ilog2() as usize;
        used_by_power[power] += 1;
        if index > array_len && free_nodes > 0 {
            free_nodes -= 1;
        } else if index > array_len {
            let (mut used, mut in_array) = (0, 0);
            array_len = 0;
            for (power, count) in used_by_power.iter().enumerate() {
                used += count;
                if 2 * used > 1 << power {
                    (array_len, in_array) = (1 << power, used);
                }
            }
            let hashed: usize = used - in_array;
            free_nodes = if hashed == 0 { 0 } else { hashed.next_power_of_two() - hashed };
        }
        used_by_power[power] -= usize::from(!has(index));
    }
    Ok(array_len)
}

/// A list with holes has several lengths that `#` may give. This finds the one that Lua 5.1 does,
/// and makes a copy whose array part ends there, for which Luau gives the same.
fn with_length_of_lua51(lua: &Lua, list: &Table, len: usize) -> mlua::Result<Table> {
    let has = |index: usize| list.raw_get::<Value>(index).is_ok_and(|item| !item.is_nil());
    let array_len = array_part_of_lua51(len, has)?;
    let (mut low, mut high) = (0, array_len);
    if array_len == 0 || has(array_len) {
        (low, high) = (array_len, array_len + 1);
        while has(high) {
            (low, high) = (high, 2 * high);
        }
    }
    while high - low > 1 {
        let middle = low.midpoint(high);
        (low, high) = if has(middle) { (middle, high) } else { (low, middle) };
    }
    let copy =
        lua.create_table_with_capacity(low, (low + 1..=len).filter(|&it| has(it)).count())?;
    list.for_each(|index: Value, item: Value| copy.raw_set(index, item))?;
    Ok(copy)
}

/// With no limit and no offset it gives the values. Otherwise the next offset comes first, or -1.
fn unpack(arguments: &Arguments, limit: i64, offset: i64) -> Outcome<MultiValue> {
    let input = arguments.string(1)?.as_bytes();
    let len = input.len();
    if offset < 0 || limit < 0 {
        return refuse(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        ));
    }
    let Some(rest) = input.get(offset as usize..) else {
        return refuse(format!("Start offset {offset} greater than input length {len}."));
    };
    let takes_all = limit == 0 && offset == 0;
    let mut reader = Reader { lua: arguments.lua, rest };
    let mut values = MultiValue::new();
    while !reader.rest.is_empty() && (takes_all || values.len() < limit as usize) {
        if values.len() == MAX_RESULTS {
            return refuse("too many values to unpack at once; use unpack_one or unpack_limit");
        }
        values.push_back(reader.value(0)?);
    }
    if !takes_all {
        let next = if reader.rest.is_empty() { -1.0 } else { (len - reader.rest.len()) as f64 };
        values.push_front(Value::Number(next));
    }
    Ok(values)
}

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let library = Library::new(lua)?;
    library.add("pack", pack)?;
    library.add("unpack", |it| unpack(it, 0, 0))?;
    library.add("unpack_one", |it| unpack(it, 1, it.integer_or(2, 0)?))?;
    library.add("unpack_limit", |it| unpack(it, it.number(2)? as i64, it.integer_or(3, 0)?))?;
    library.table.set("_NAME", "cmsgpack")?;
    library.table.set("_VERSION", "lua-cmsgpack 0.4.0")?;
    Ok(library.table)
}
