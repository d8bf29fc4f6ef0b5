//! A replica that reads only format 1 also knows only the commands of that release, and halts at
//! any other. So it is not sent one, and takes a new copy in its place.

use crate::resp::{Args, Limits, Parser};

const KNOWN: &str = "sadd srem spexpireat spersist del set select multi exec ping publish pexpireat \
    sinterstore sunionstore sdiffstore squerystore flushdb flushall swapdb expire pexpire expireat \
    persist unlink rename renamenx copy move saddex sexpire spexpire sexpireat restore smove spop \
    setnx setex psetex mset getdel getex incr incrby decr decrby replconf";
/// The newest payload of `RESTORE` that it reads.
const RDB_VERSION: u16 = 13;

fn is_known(mut request: Args) -> bool {
    if request.keyword("squerystore") {
        // It knows no function, and nothing after the expression.
        let count = request.get(1).and_then(crate::set::parse_int).unwrap_or(0) as usize;
        let rest = request.from(2 + count);
        return rest.len() == 1 && !rest.flatten().any(u8::is_ascii_alphabetic);
    }
    if request.keyword("restore") {
        let trailer = request.get(2).and_then(<[u8]>::last_chunk::<10>);
        return trailer.is_none_or(|it| u16::from_le_bytes([it[0], it[1]]) <= RDB_VERSION);
    }
    KNOWN.split(' ').any(|name| request.keyword(name))
}

/// `stream` is whole commands.
pub fn can_follow(mut stream: &[u8]) -> bool {
    let mut parser = Parser::default();
    while let Ok(Some(length)) = parser.parse(stream, Limits::TRUSTED) {
        if !is_known(parser.args(stream)) {
            return false;
        }
        stream = &stream[length..];
    }
    true
}
