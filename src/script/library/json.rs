//! `cjson`: its options, and encoding. No JSON crate fits, since Lua's strings are not Unicode.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::json_reader;
use super::native::{Arguments, Library, Outcome, refuse, type_of};
use crate::script::json_options::{ARRAY_MARK, NULL, Options, Setting};
use crate::script::{convert, current, number};

#[derive(Clone, Copy)]
enum Range {
    /// Words for zero, one and so on. The first two may be booleans.
    Words(&'static [&'static str]),
    Between(i64, i64),
}

const SWITCH: Range = Range::Words(&["off", "on"]);
const COUNT: Range = Range::Between(0, i32::MAX as i64);
const DEPTH: Range = Range::Between(1, i32::MAX as i64);

/// Each function that shows and changes settings, with one for each argument.
const SETTERS: &[(&str, &[(Setting, Range)])] = &[
    (
        "encode_sparse_array",
        &[
            (Setting::SparseIsObject, SWITCH),
            (Setting::SparseRatio, COUNT),
            (Setting::SparseSafe, COUNT),
        ],
    ),
    ("encode_max_depth", &[(Setting::EncodeDepth, DEPTH)]),
    ("decode_max_depth", &[(Setting::DecodeDepth, DEPTH)]),
    ("encode_number_precision", &[(Setting::Precision, Range::Between(1, 14))]),
    ("encode_keep_buffer", &[(Setting::KeepsBuffer, SWITCH)]),
    ("encode_invalid_numbers", &[(Setting::EncodesInvalid, Range::Words(&["off", "on", "null"]))]),
    ("decode_invalid_numbers", &[(Setting::DecodesInvalid, SWITCH)]),
    ("decode_array_with_array_mt", &[(Setting::MarksArrays, SWITCH)]),
];

/// Where an instance's options are: its own for `cjson.new`, or else with the running script.
#[derive(Clone)]
struct Home(Option<Rc<Cell<Options>>>);

impl Home {
    fn get(&self) -> Outcome<Options> {
        match &self.0 {
            Some(own) => Ok(own.get()),
            None => Ok(current::with(|current| Ok(current.json))?),
        }
    }

    fn set(&self, options: Options) -> Outcome<()> {
        match &self.0 {
            Some(own) => own.set(options),
            None => current::with(|current| {
                current.json = options;
                Ok(())
            })?,
        }
        Ok(())
    }
}

impl Range {
    fn read(self, arguments: &Arguments, position: usize) -> Outcome<i64> {
        match (self, arguments.get(position)) {
            (Range::Words(_), Some(&Value::Boolean(truth))) => Ok(truth.into()),
            (Range::Words(words), _) => {
                let word = arguments.string(position)?.to_string_lossy();
                let found = words.iter().position(|known| *known == word).map(|it| it as i64);
                found.map_or_else(
                    || arguments.bad(position, &format!("invalid option '{word}'")),
                    Ok,
                )
            }
            (Range::Between(least, most), _) => match arguments.number(position)? as i64 {
                number if (least..=most).contains(&number) => Ok(number),
                _ => arguments.bad(1, &format!("expected integer between {least} and {most}")),
            },
        }
    }

    fn show(self, lua: &Lua, value: i64) -> mlua::Result<Value> {
        Ok(match (self, value) {
            (Range::Words(_), 0 | 1) => Value::Boolean(value == 1),
            (Range::Words(words), _) => Value::String(lua.create_string(words[value as usize])?),
            (Range::Between(..), _) => Value::Number(value as f64),
        })
    }
}

fn configure(
    arguments: &Arguments,
    home: &Home,
    settings: &[(Setting, Range)],
) -> Outcome<MultiValue> {
    if arguments.len() > settings.len() {
        return arguments.bad(settings.len() + 1, "found too many arguments");
    }
    let mut options = home.get()?;
    let mut shown = MultiValue::new();
    for (&(setting, range), position) in settings.iter().zip(1..) {
        if arguments.get(position).is_some() {
            options.0[setting as usize] = range.read(arguments, position)?;
        }
        shown.push_back(range.show(arguments.lua, options.get(setting))?);
    }
    home.set(options)?;
    Ok(shown)
}

struct Encoder {
    options: Options,
    out: Vec<u8>,
}

impl Encoder {
    fn write(&mut self, value: &Value, depth: i64) -> Outcome<()> {
        current::tick_building(self.out.len())?;
        match value {
            Value::Nil => self.out.extend(b"null"),
            Value::LightUserData(data) if data.0.is_null() => self.out.extend(b"null"),
            Value::Boolean(true) => self.out.extend(b"true"),
            Value::Boolean(false) => self.out.extend(b"false"),
            Value::String(text) => self.write_string(&text.as_bytes()),
            Value::Table(table) => self.write_table(table, depth + 1)?,
            _ => self.write_number(value, "type not supported")?,
        }
        Ok(())
    }

    /// `why_not` is what to say of anything else.
    #[inline(never)]
    fn write_number(&mut self, value: &Value, why_not: &str) -> Outcome<()> {
        let Some(number) = convert::as_number(value) else {
            return refuse(format!("Cannot serialise {}: {why_not}", type_of(value)));
        };
        match self.options.get(Setting::EncodesInvalid) {
            0 if !number.is_finite() => {
                return refuse("Cannot serialise number: must not be NaN or Inf");
            }
            1 if number.is_nan() => self.out.extend(b"nan"),
            2 if !number.is_finite() => self.out.extend(b"null"),
            _ => number::push_rounded(
                &mut self.out,
                number,
                self.options.get(Setting::Precision) as u8,
            ),
        }
        Ok(())
    }

    #[inline(never)]
    fn write_string(&mut self, text: &[u8]) {
        self.out.push(b'"');
        for &byte in text {
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                8 => self.out.extend(b"\\b"),
                b'\t' => self.out.extend(b"\\t"),
                b'\n' => self.out.extend(b"\\n"),
                12 => self.out.extend(b"\\f"),
                b'\r' => self.out.extend(b"\\r"),
                ..b' ' | 127 => self.out.extend(format!("\\u{byte:04x}").bytes()),
                _ => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    /// Its length as an array, or `None` for an object.
    #[inline(never)]
    fn array_len(&self, table: &Table) -> Outcome<Option<usize>> {
        if let Some(metatable) = table.metatable()
            && metatable.raw_get::<bool>(ARRAY_MARK)?
        {
            return Ok(Some(table.raw_len()));
        }
        let (mut highest, mut count) = (0, 0);
        for entry in table.pairs::<Value, Value>() {
            let index = convert::as_number(&entry?.0)
                .filter(|it| (1.0..=i32::MAX.into()).contains(it) && it.fract() == 0.0);
            let Some(index) = index else { return Ok(None) };
            highest = highest.max(index as i64);
            count += 1;
        }
        let ratio = self.options.get(Setting::SparseRatio);
        if ratio == 0
            || highest <= count * ratio
            || highest <= self.options.get(Setting::SparseSafe)
        {
            return Ok((highest > 0).then_some(highest as usize));
        }
        if self.options.get(Setting::SparseIsObject) == 0 {
            return refuse("Cannot serialise table: excessively sparse array");
        }
        Ok(None)
    }

    fn write_table(&mut self, table: &Table, depth: i64) -> Outcome<()> {
        if !self.options.allows_depth(Setting::EncodeDepth, depth) {
            return refuse(format!("Cannot serialise, excessive nesting ({depth})"));
        }
        if let Some(len) = self.array_len(table)? {
            self.out.push(b'[');
            for index in 1..=len {
                self.out.extend((index > 1).then_some(b','));
                self.write(&table.raw_get(index)?, depth)?;
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        for (index, entry) in table.pairs().enumerate() {
            let (key, value) = entry?;
            self.out.extend((index > 0).then_some(b','));
            if let Value::String(key) = &key {
                self.write_string(&key.as_bytes());
            } else {
                self.out.push(b'"');
                self.write_number(&key, "table key must be a number or string")?;
                self.out.push(b'"');
            }
            self.out.push(b':');
            self.write(&value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }
}

fn expect_one(arguments: &Arguments) -> Outcome<()> {
    if arguments.len() == 1 { Ok(()) } else { arguments.bad(1, "expected 1 argument") }
}

fn encode(arguments: &Arguments, options: Options) -> Outcome<LuaString> {
    expect_one(arguments)?;
    let mut encoder = Encoder { options, out: Vec::new() };
    encoder.write(&arguments.values[0], 0)?;
    Ok(arguments.lua.create_string(encoder.out)?)
}

fn decode(arguments: &Arguments, options: Options) -> Outcome<Value> {
    expect_one(arguments)?;
    json_reader::read(arguments.lua, &arguments.string(1)?.as_bytes(), options)
}

pub fn library(lua: &Lua, has_own_options: bool) -> mlua::Result<Table> {
    let home = Home(has_own_options.then(Rc::default));
    let library = Library::new(lua)?;
    for &(name, settings) in SETTERS {
        let home = home.clone();
        library.add(name, move |arguments| configure(arguments, &home, settings))?;
    }
    let same = home.clone();
    library.add("encode", move |arguments| encode(arguments, same.get()?))?;
    library.add("decode", move |arguments| decode(arguments, home.get()?))?;
    library.table.set("null", NULL)?;
    library.table.set("_NAME", "cjson")?;
    library.table.set("_VERSION", "2.1.0")?;
    Ok(library.table)
}
