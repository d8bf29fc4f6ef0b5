//! Steps over values of the types that we do not hold.

use std::io::BufRead;

use super::source::{MALFORMED, Source};
use crate::persist::record::Fault;

/// The pieces that values are made of.
#[derive(Clone, Copy)]
enum Piece {
    Number,
    Numbers(u8),
    String,
    Bytes(u64),
    /// A score as text, after a byte that is its length or a special value.
    Score,
    /// A number, and these pieces so many times.
    Many(&'static [Piece]),
    /// Tagged values, up to a tag of zero.
    ModuleValues,
    /// A count, a cursor if a flag says so, and then each index with a tagged value.
    Elements,
}

use Piece::{Bytes, Elements, Many, ModuleValues, Number, Numbers, Score, String};

const NODES: Piece = Many(&[String, String]);
const PENDING: Piece = Many(&[Bytes(24), Number]);
const OWNED: Piece = Many(&[Bytes(16)]);
const CONSUMERS: Piece = Many(&[String, Bytes(8), OWNED]);
const ACTIVE_CONSUMERS: Piece = Many(&[String, Bytes(16), OWNED]);
const GROUPS: Piece = Many(&[String, Numbers(3), PENDING, ACTIVE_CONSUMERS]);
/// Each also lists the entries that were handed back.
const GROUPS_WITH_RETURNS: Piece = Many(&[String, Numbers(3), PENDING, ACTIVE_CONSUMERS, OWNED]);
/// What a stream remembers to drop repeated additions.
const PRODUCERS: Piece = Many(&[String, Many(&[String, Numbers(2)])]);

/// The name of a type, and what its values consist of. Valkey has its own meaning for 22.
fn layout(kind: u8, is_valkey: bool) -> Option<(&'static str, &'static [Piece])> {
    Some(match kind {
        1 | 14 => ("list", &[Many(&[String])]),
        10 => ("list", &[String]),
        18 => ("list", &[Many(&[Number, String])]),
        3 => ("zset", &[Many(&[String, Score])]),
        5 => ("zset", &[Many(&[String, Bytes(8)])]),
        12 | 17 => ("zset", &[String]),
        4 => ("hash", &[Many(&[String, String])]),
        9 | 13 | 16 | 23 => ("hash", &[String]),
        22 if is_valkey => ("hash", &[Many(&[String, String, Bytes(8)])]),
        22 => ("hash", &[Many(&[Number, String, String])]),
        24 => ("hash", &[Bytes(8), Many(&[Number, String, String])]),
        25 => ("hash", &[Bytes(8), String]),
        7 => ("module", &[Number, ModuleValues]),
        15 => ("stream", &[NODES, Numbers(3), Many(&[String, Numbers(2), PENDING, CONSUMERS])]),
        19 => ("stream", &[NODES, Numbers(8), Many(&[String, Numbers(3), PENDING, CONSUMERS])]),
        21 => ("stream", &[NODES, Numbers(8), GROUPS]),
        26 => ("stream", &[NODES, Numbers(8), GROUPS, Numbers(2), PRODUCERS, Numbers(2)]),
        27 => {
            ("stream", &[NODES, Numbers(8), GROUPS_WITH_RETURNS, Numbers(2), PRODUCERS, Numbers(2)])
        }
        28 => ("array", &[Elements]),
        _ => return None,
    })
}

pub fn type_name(kind: u8) -> Option<&'static str> {
    layout(kind, false).map(|(name, _)| name)
}

/// Returns the name of the type.
pub fn skip_value(
    source: &mut Source<impl BufRead>,
    kind: u8,
    is_valkey: bool,
) -> Result<&'static str, Fault> {
    let (name, pieces) =
        layout(kind, is_valkey).ok_or(Fault::Damaged("a value has an unknown type"))?;
    skip(source, pieces).map(|()| name)
}

pub fn skip_module_data(source: &mut Source<impl BufRead>) -> Result<(), Fault> {
    skip(source, &[Number, ModuleValues])
}

pub fn skip_key_data(source: &mut Source<impl BufRead>) -> Result<(), Fault> {
    skip(source, &[Many(&[Bytes(4), ModuleValues])])
}

pub fn skip_slot_import(source: &mut Source<impl BufRead>) -> Result<(), Fault> {
    skip(source, &[String, Many(&[Numbers(2)])])
}

fn skip(source: &mut Source<impl BufRead>, pieces: &[Piece]) -> Result<(), Fault> {
    for piece in pieces {
        match *piece {
            Number => _ = source.number()?,
            Numbers(count) => (0..count).try_for_each(|_| source.number().map(drop))?,
            String => _ = source.string()?,
            Bytes(length) => _ = source.raw(length)?,
            Score => {
                let length = source.byte()?;
                source.raw(if length < 253 { length.into() } else { 0 })?;
            }
            Many(each) => (0..source.number()?).try_for_each(|_| skip(source, each))?,
            Elements => {
                let count = source.number()?;
                if source.number()? != 0 {
                    source.number()?;
                }
                for _ in 0..count {
                    source.number()?;
                    let values = [String, Bytes(8), Bytes(8), String];
                    let value = *values.get(source.number()? as usize).ok_or(MALFORMED)?;
                    skip(source, &[value])?;
                }
            }
            ModuleValues => {
                while let tag @ 1.. = source.number()? {
                    let values = [Number, Number, Bytes(4), Bytes(8), String];
                    skip(source, &[*values.get(tag as usize - 1).ok_or(MALFORMED)?])?;
                }
            }
        }
    }
    Ok(())
}
