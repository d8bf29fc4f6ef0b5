//! What handlers return, and how each is written.

use std::ops::Range;

use super::{Call, CommandError};
use crate::clients::Counts;
use crate::collections::Buf;
use crate::keyspace::Value;
use crate::resp::{CHUNK, Footprint, Output, Stream, Writer, push_header};
use crate::set::{Member, SparseBits};

pub trait Reply {
    fn write(self, out: &mut Output);
}

/// `+OK`.
pub struct Done;

pub struct Status(pub &'static str);

/// Text for people.
pub struct Verbatim(pub String);

/// The handler wrote its reply itself.
impl Reply for () {
    fn write(self, _: &mut Output) {}
}

impl Reply for Done {
    #[inline]
    fn write(self, out: &mut Output) {
        out.bytes.extend_from_slice(b"+OK\r\n");
    }
}

impl Reply for Status {
    fn write(self, out: &mut Output) {
        out.status(self.0);
    }
}

impl Reply for Verbatim {
    fn write(self, out: &mut Output) {
        out.verbatim(*b"txt", self.0.as_bytes());
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Reply for $type {
            #[inline]
            fn write(self, out: &mut Output) {
                out.int(self as i64);
            }
        }
    )*};
}
integers!(i64, u64, usize, bool);

macro_rules! bulks {
    ($($type:ty),*) => {$(
        impl Reply for $type {
            fn write(self, out: &mut Output) {
                out.bulk(self);
            }
        }
    )*};
}
bulks!(&[u8], Box<[u8]>, &str, String);

#[inline(always)]
pub fn write_member(member: Member, out: &mut Writer) {
    match member {
        Member::Int(number) => out.bulk_int(number),
        _ => member.with_bytes(
            #[inline(always)]
            |bytes| out.bulk(bytes),
        ),
    }
}

impl Reply for Member<'_> {
    #[inline]
    fn write(self, out: &mut Output) {
        write_member(self, out);
    }
}

impl<T: Reply> Reply for Option<T> {
    #[inline]
    fn write(self, out: &mut Output) {
        match self {
            Some(reply) => reply.write(out),
            None => out.null(),
        }
    }
}

impl<T: Reply> Reply for Vec<T> {
    fn write(self, out: &mut Output) {
        out.array(self.len());
        self.into_iter().for_each(|item| item.write(out));
    }
}

/// A reply that waits for something. It starts once the command's locks are released, and the
/// connection's next command waits for it.
pub struct Later<F>(pub F);

impl<F: Future<Output: Reply> + Send + 'static> Reply for Later<F> {
    fn write(self, out: &mut Output) {
        let protocol = out.protocol;
        out.later(Footprint::default(), async move {
            let reply = self.0.await;
            let mut out = Output::default();
            out.protocol = protocol;
            reply.write(&mut out);
            std::mem::take(&mut out.bytes)
        });
    }
}

/// What a `Later` that can fail comes to. Only `Call::later` makes one, so every error is counted.
pub struct Counted<T>(Result<T, CommandError>);

impl<T: Reply> Reply for Counted<T> {
    fn write(self, out: &mut Output) {
        match self.0 {
            Ok(reply) => reply.write(out),
            Err(error) => error.write(out),
        }
    }
}

impl Call<'_, '_> {
    pub fn later<T, F>(&self, outcome: F) -> Later<impl Future<Output = Counted<T>> + use<T, F>>
    where
        F: Future<Output = Result<T, CommandError>>,
    {
        let (node, index) = (self.node.clone(), self.command.index);
        Later(async move {
            Counted(outcome.await.inspect_err(|error| {
                node.stats.add(index, Counts::FAILURE);
                node.stats.count_errors(&error.to_string(), 1);
            }))
        })
    }
}

/// A string value. A long one is sent from the stored bytes, never copied whole.
pub enum Text {
    Int(i64),
    Bytes(Buf<u8>, Range<usize>),
    Sparse(SparseBits, Range<usize>),
}

/// Copying this much takes no more memory than a stream does.
const SHORT_TEXT: usize = 64;

impl Text {
    pub fn of(value: &Value) -> Result<Self, CommandError> {
        match value {
            Value::Int(value) => Ok(Text::Int(*value)),
            Value::Text(bytes) => Ok(Text::Bytes(bytes.clone(), 0..bytes.len())),
            Value::Sparse(bits) => Ok(Text::Sparse(bits.clone(), 0..bits.len())),
            Value::Set(_) => Err(CommandError::WrongType),
        }
    }
}

/// Sends a string value. A short one is copied from where it lies.
#[inline(always)]
pub fn write_text(value: Option<&Value>, out: &mut Output) -> Result<(), CommandError> {
    match value {
        Some(Value::Text(bytes)) if bytes.len() <= SHORT_TEXT => out.bulk(&bytes[..]),
        value => write_any_text(value, out)?,
    }
    Ok(())
}

#[inline(never)]
fn write_any_text(value: Option<&Value>, out: &mut Output) -> Result<(), CommandError> {
    match value {
        Some(Value::Text(bytes)) if bytes.len() <= CHUNK && !out.is_crowded() => {
            out.bulk(&bytes[..])
        }
        value => value.map(Text::of).transpose()?.write(out),
    }
    Ok(())
}

/// A string, and the part of it that is left to send.
struct TextStream(Buf<u8>, Range<usize>);

impl Stream for TextStream {
    fn fill(&mut self, out: &mut Writer, room: usize) -> bool {
        let TextStream(bytes, left) = self;
        let end = left.end.min(left.start + room);
        out.bytes.extend_from_slice(&bytes[left.start..end]);
        left.start = end;
        if end == left.end {
            out.bytes.extend_from_slice(b"\r\n");
        }
        end == left.end
    }

    fn footprint(&self) -> Footprint {
        Footprint::of_string(self.0.heap_bytes(), self.0.is_shared())
    }
}

/// The same for a string that is spelled out as it goes.
struct SparseStream(SparseBits, Range<usize>);

impl Stream for SparseStream {
    fn fill(&mut self, out: &mut Writer, room: usize) -> bool {
        let SparseStream(bits, left) = self;
        let (start, len) = (out.bytes.len(), left.len().min(room));
        out.bytes.resize(start + len, 0);
        bits.read(left.start, &mut out.bytes[start..]);
        left.start += len;
        if left.start == left.end {
            out.bytes.extend_from_slice(b"\r\n");
        }
        left.start == left.end
    }

    fn footprint(&self) -> Footprint {
        let bytes = self.0.estimated_bytes();
        Footprint::of_sets(if self.0.is_shared() { 0 } else { bytes }, bytes)
    }
}

impl Reply for Text {
    fn write(self, out: &mut Output) {
        match self {
            Text::Int(value) => Member::Int(value).write(out),
            Text::Bytes(bytes, part) if part.len() <= SHORT_TEXT => out.bulk(&bytes[part]),
            Text::Bytes(bytes, part) => {
                push_header(&mut out.bytes, b'$', part.len());
                out.stream(TextStream(bytes, part));
            }
            Text::Sparse(bits, part) => {
                push_header(&mut out.bytes, b'$', part.len());
                out.stream(SparseStream(bits, part));
            }
        }
    }
}
