//! A replica that reads only an older format also knows only the commands of that release, and halts
//! at any other. So it is not sent one, and takes a new copy in its place.

use crate::persist::record::VERSION;
use crate::resp::{Args, Limits, Parser};
use crate::set::algebra::{parse, parse_range};
use crate::set::parse_int;

/// The writes that came after format 2.
const AFTER_2: &str = "setbit bitfield bitop pfadd pfmerge increx delifeq restore-asking";
/// Those of format 1.
const KNOWN: &str = "sadd srem spexpireat spersist del set select multi exec ping publish pexpireat \
    sinterstore sunionstore sdiffstore squerystore flushdb flushall swapdb expire pexpire expireat \
    persist unlink rename renamenx copy move saddex sexpire spexpire sexpireat restore smove spop \
    setnx setex psetex mset getdel getex incr incrby decr decrby replconf";
/// The newest payload of `RESTORE` that it reads.
const RDB_VERSION: u16 = 13;

/// What follows the keys of an `SQUERYSTORE`.
fn after_keys(args: Args) -> Args {
    args.from(2 + args.get(1).and_then(parse_int).unwrap_or(0) as usize)
}

/// Whether an `SQUERYSTORE` has a longer expression, or more operands, than those releases take.
fn is_too_wide(args: Args) -> bool {
    let expression = after_keys(args).get(0).unwrap_or_default();
    expression.len() > 4096
        || parse(expression, usize::MAX).is_ok_and(|it| it.operand_count() > 2048)
}

fn is_known_to_2(mut request: Args) -> bool {
    if request.keyword("squerystore") {
        // To it, an integer above `i64::MAX` is a string, which no range holds.
        let rest = after_keys(request);
        if is_too_wide(request) {
            return false;
        }
        let range = rest.get(2).zip(rest.get(3)).and_then(|(min, max)| parse_range(min, max));
        return range.is_none_or(|range| *range.end() <= i64::MAX.into());
    }
    if request.keyword("simport") {
        return !request.from(1).keyword("bitmap");
    }
    !AFTER_2.split(' ').any(|name| request.keyword(name))
}

fn is_known_to_1(mut request: Args) -> bool {
    if request.keyword("squerystore") {
        // It knows no function, and nothing after the expression.
        let rest = after_keys(request);
        return rest.len() == 1
            && !is_too_wide(request)
            && !rest.flatten().any(u8::is_ascii_alphabetic);
    }
    if request.keyword("restore") {
        let trailer = request.get(2).and_then(<[u8]>::last_chunk::<10>);
        return trailer.is_none_or(|it| u16::from_le_bytes([it[0], it[1]]) <= RDB_VERSION);
    }
    KNOWN.split(' ').any(|name| request.keyword(name))
}

/// `stream` is whole commands.
pub fn can_follow(format: u32, mut stream: &[u8]) -> bool {
    let is_known = match format {
        VERSION.. => return true,
        2 => is_known_to_2,
        _ => is_known_to_1,
    };
    let mut parser = Parser::default();
    while let Ok(Some(length)) = parser.parse(stream, Limits::TRUSTED) {
        if !is_known(parser.args(stream)) {
            return false;
        }
        stream = &stream[length..];
    }
    true
}
