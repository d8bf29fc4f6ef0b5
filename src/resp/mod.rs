//! The Redis protocol: bytes to requests, and replies to bytes. It knows no command.

mod args;
mod inline;
mod output;
mod pipeline;
mod request;
mod writer;

pub use self::args::{Args, OwnedArgs};
pub use self::inline::{quote, split_words};
pub use self::output::{CHUNK, Chunk, Footprint, Mark, Output, Stream};
pub use self::pipeline::{Pipeline, Spans};
pub use self::request::{Limits, Parser, ProtocolError};
pub use self::writer::{Protocol, Writer, push_bulk, push_header, push_request};
