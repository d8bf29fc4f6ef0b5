//! `struct`: numbers and strings in C's layouts. Luau's `string.pack` has other rules for sizes.

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::native::{Arguments, Library, Outcome, refuse};
use crate::script::{convert, current};

const MAX_INTEGER_BYTES: usize = 32;
const MAX_RESULTS: usize = 8000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// So many bytes, or with a size of zero as many as there are.
    Bytes,
    /// Up to a zero byte.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// Zero bytes before it.
    gap: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self { rest: text, is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    fn count_or(&mut self, default: usize) -> Outcome<usize> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..len).unwrap_or_default();
        match String::from_utf8_lossy(digits).parse::<i32>() {
            _ if len == 0 => Ok(default),
            Ok(count) => Ok(count as usize),
            Err(_) => refuse("integral size overflow"),
        }
    }

    /// The next field, which would start at `offset`.
    fn next(&mut self, arguments: &Arguments, offset: usize) -> Outcome<Option<Field>> {
        while let Some(&letter) = self.rest.split_off_first() {
            current::tick()?;
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.count_or(4)?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Bytes, self.count_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(arguments, letter)?;
                    continue;
                }
            };
            if kind == integer && size > MAX_INTEGER_BYTES {
                return refuse(format!(
                    "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                ));
            }
            let mask = if kind == Kind::Bytes { 0 } else { size.clamp(1, self.alignment) - 1 };
            return Ok(Some(Field { kind, size, gap: (mask + 1 - (offset & mask)) & mask }));
        }
        Ok(None)
    }

    fn control(&mut self, arguments: &Arguments, letter: u8) -> Outcome<()> {
        match letter {
            b' ' => {}
            b'>' | b'<' => self.is_big_endian = letter == b'>',
            b'!' => match self.count_or(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return refuse(format!("alignment {other} is not a power of 2")),
            },
            _ => {
                return arguments
                    .bad(1, &format!("invalid format option '{}'", char::from(letter)));
            }
        }
        Ok(())
    }
}

impl Field {
    /// Little-endian, and at least `size` bytes.
    fn encode(&self, number: f64) -> [u8; MAX_INTEGER_BYTES] {
        let bits = match self.kind {
            Kind::Float if self.size == 4 => (number as f32).to_bits().into(),
            Kind::Float => number.to_bits(),
            _ if number < 0.0 => convert::truncate(number) as u64,
            _ => number as u64,
        };
        std::array::from_fn(|index| bits.to_le_bytes().get(index).copied().unwrap_or(0))
    }

    fn decode(&self, bytes: &[u8], is_big_endian: bool) -> f64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        let bits = if is_big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rfold(0, append)
        };
        let spare = 64 - 8 * self.size.clamp(1, 8);
        match self.kind {
            Kind::Float if self.size == 4 => f32::from_bits(bits as u32).into(),
            Kind::Float => f64::from_bits(bits),
            Kind::Signed => ((bits << spare) as i64 >> spare) as f64,
            _ => bits as f64,
        }
    }
}

fn pack(arguments: &Arguments) -> Outcome<LuaString> {
    let text = arguments.string(1)?.as_bytes();
    let mut format = Format::new(&text);
    let mut out = Vec::new();
    let mut position = 1;
    while let Some(field) = format.next(arguments, out.len())? {
        current::tick_building(out.len())?;
        out.resize(out.len() + field.gap, 0);
        position += usize::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => out.push(0),
            Kind::Bytes | Kind::Terminated => {
                let bytes = arguments.string(position)?.as_bytes();
                let len = if field.size == 0 { bytes.len() } else { field.size };
                let Some(bytes) = bytes.get(..len) else {
                    return arguments.bad(position + 1, "string too short");
                };
                out.extend_from_slice(bytes);
                out.extend((field.kind == Kind::Terminated).then_some(0));
            }
            _ => {
                let bytes = &mut field.encode(arguments.number(position)?)[..field.size];
                if format.is_big_endian {
                    bytes.reverse();
                }
                out.extend_from_slice(bytes);
            }
        }
    }
    Ok(arguments.lua.create_string(out)?)
}

fn unpack(arguments: &Arguments) -> Outcome<MultiValue> {
    let (text, data) = (arguments.string(1)?.as_bytes(), arguments.string(2)?.as_bytes());
    let Ok(mut at) = usize::try_from(arguments.integer_or(3, 1)?.saturating_sub(1)) else {
        return arguments.bad(3, "offset must be 1 or greater");
    };
    let mut format = Format::new(&text);
    let mut values = MultiValue::new();
    while let Some(field) = format.next(arguments, at)? {
        at += field.gap;
        let rest = data.get(at..);
        let len = match (field.kind, rest) {
            (Kind::Bytes, _) if field.size == 0 => {
                match arguments.lua.coerce_number(values.pop_back().unwrap_or_default())? {
                    Some(len) => len as usize,
                    None => return refuse("format 'c0' needs a previous size"),
                }
            }
            (Kind::Terminated, Some(rest)) => match memchr::memchr(0, rest) {
                Some(len) => len,
                None => return refuse("unfinished string in data"),
            },
            _ => field.size,
        };
        let Some(bytes) = rest.and_then(|rest| rest.get(..len)) else {
            return arguments.bad(2, "data string too short");
        };
        at += len + usize::from(field.kind == Kind::Terminated);
        match field.kind {
            _ if values.len() == MAX_RESULTS => return refuse("too many results"),
            Kind::Padding => {}
            Kind::Bytes | Kind::Terminated => {
                values.push_back(Value::String(arguments.lua.create_string(bytes)?))
            }
            _ => values.push_back(Value::Number(field.decode(bytes, format.is_big_endian))),
        }
    }
    values.push_back(Value::Number(at as f64 + 1.0));
    Ok(values)
}

fn size(arguments: &Arguments) -> Outcome<usize> {
    let text = arguments.string(1)?.as_bytes();
    let mut format = Format::new(&text);
    let mut size = 0;
    while let Some(field) = format.next(arguments, size)? {
        match (field.kind, field.size) {
            (Kind::Terminated, _) => return arguments.bad(1, "option 's' has no fixed size"),
            (Kind::Bytes, 0) => return arguments.bad(1, "option 'c0' has no fixed size"),
            _ => size += field.gap + field.size,
        }
    }
    Ok(size)
}

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let library = Library::new(lua)?;
    library.add("pack", pack)?;
    library.add("unpack", unpack)?;
    library.add("size", size)?;
    Ok(library.table)
}
