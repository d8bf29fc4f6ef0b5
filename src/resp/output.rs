//! A connection's replies, in order. Large ones are produced a chunk at a time, as they are sent.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::Writer;
use crate::memory::Retainer;

/// A stream writes about this much at a time: a few hundred microseconds of work.
pub const CHUNK: usize = 64 * 1024;
/// With this much waiting, a stream writes no more ahead of its turn than it would cost to keep.
const EAGER_LIMIT: usize = 1 << 20;
/// With this much waiting, the connection runs no more commands until its client reads.
const PAUSE_LIMIT: usize = 16 << 20;
/// A buffer's first allocation, which most batches of replies fit.
const FIRST_CAPACITY: usize = 4096;
/// About what a waiting stream takes, beside its weight.
const PART_OVERHEAD: usize = 192;
/// About what a frozen view comes to keep for itself when what it froze is next written.
const COPIED_BY_A_WRITE: usize = 16 * 1024;

/// A reply that is written in pieces.
pub trait Stream: Send {
    /// Writes about `room` bytes at most, and says whether that was all. Only the first call is made
    /// with the command's keys locked.
    fn fill(&mut self, out: &mut Writer, room: usize) -> bool;

    fn footprint(&self) -> Footprint;

    /// The memory that it alone keeps by now, since what it froze may have changed or gone.
    fn kept(&self) -> usize {
        self.footprint().weight()
    }
}

/// The memory behind a reply that is not written yet.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// What was allocated for it.
    pub own: usize,
    /// What it shares with keys.
    frozen: usize,
    /// What of that a write to those keys is likely to leave to it.
    copied: usize,
}

impl Footprint {
    /// So many strings may wait that a shared one must weigh nothing.
    pub fn of_string(bytes: usize, is_shared: bool) -> Self {
        let frozen = if is_shared { bytes } else { 0 };
        Self { own: bytes - frozen, frozen, copied: 0 }
    }

    pub fn of_sets(own: usize, frozen: usize) -> Self {
        Self { own, frozen, copied: frozen.min(COPIED_BY_A_WRITE) }
    }

    /// For a frozen view of a whole database.
    pub fn of_keyspace(own: usize) -> Self {
        Self::of_sets(own, usize::MAX)
    }

    /// What it is likely to keep until it is sent.
    fn weight(self) -> usize {
        self.own + self.copied
    }
}

type Pending = Pin<Box<dyn Future<Output = Vec<u8>> + Send>>;

enum Part {
    Bytes(Vec<u8>),
    Stream(Box<dyn Stream>),
    Later(Pending),
    /// Its work still happens, and its reply is dropped.
    Muted(Pending),
}

pub enum Chunk<'a> {
    Bytes(&'a [u8]),
    /// A stream did some work; let other connections run before asking again.
    Produced,
    /// Everything has been sent.
    Idle,
}

/// A point in the output to which it can be rewound, as long as nothing is sent meanwhile.
#[derive(Clone, Copy)]
pub struct Mark {
    parts: usize,
    tail: usize,
}

#[derive(Default)]
pub struct Output {
    /// Being sent; then come `parts`, then `tail`, where new replies are written.
    front: Vec<u8>,
    sent: usize,
    parts: VecDeque<Part>,
    part_bytes: usize,
    /// The weight of the parts since there was none, and what of that is their own.
    pinned: usize,
    own: usize,
    retainer: Option<Retainer>,
    last_batch: usize,
    tail: Writer,
}

impl Output {
    /// Bytes that are written and not yet sent.
    pub fn held(&self) -> usize {
        self.front.len() - self.sent + self.part_bytes + self.tail.bytes.len()
    }

    /// The memory that streams have kept since none was waiting.
    pub fn pinned(&self) -> usize {
        if self.parts.is_empty() { 0 } else { self.pinned }
    }

    /// What it has allocated.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        let of_parts = if self.parts.is_empty() { 0 } else { self.part_bytes + self.own };
        self.front.capacity() + of_parts + self.tail.bytes.capacity()
    }

    /// Whether the next thing to send is a reply that is not known yet.
    pub fn is_waiting(&self) -> bool {
        self.front.is_empty() && matches!(self.parts.front(), Some(Part::Later(_) | Part::Muted(_)))
    }

    /// Sends something before the reply that `is_waiting` for.
    pub fn write_ahead(&mut self, write: impl FnOnce(&mut Writer)) {
        debug_assert!(self.is_waiting());
        let mut ahead = Writer::new(self.tail.protocol);
        write(&mut ahead);
        self.front = ahead.bytes;
    }

    /// What its streams keep by now. That takes a while for a large one.
    pub fn kept(&self) -> usize {
        let kept = |part: &Part| if let Part::Stream(stream) = part { stream.kept() } else { 0 };
        self.parts.iter().map(kept).sum()
    }

    /// Whether every reply is written out in full.
    pub fn is_complete(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn has_streams(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Stream(_)))
    }

    pub fn is_idle(&self) -> bool {
        self.held() == 0 && self.parts.is_empty()
    }

    /// Whether the connection may run another command.
    pub fn has_room(&self) -> bool {
        self.parts.is_empty() && self.held() < PAUSE_LIMIT
    }

    /// Makes room for a batch of replies, which is likely to be as large as the last.
    pub fn prepare(&mut self) {
        self.tail.bytes.reserve(FIRST_CAPACITY + self.last_batch.min(4 * CHUNK));
    }

    /// Whether a reply that can be a stream should be one, however short.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.held() > EAGER_LIMIT
    }

    pub fn stream(&mut self, mut stream: impl Stream + 'static) {
        let room = if self.is_crowded() {
            (stream.footprint().weight() + PART_OVERHEAD).min(CHUNK)
        } else {
            CHUNK
        };
        if !stream.fill(&mut self.tail, room) {
            self.defer(stream.footprint(), Part::Stream(Box::new(stream)));
        }
    }

    /// A reply that is not known yet, and starts when those before it have been sent.
    pub fn later(
        &mut self,
        footprint: Footprint,
        reply: impl Future<Output = Vec<u8>> + Send + 'static,
    ) {
        self.defer(footprint, Part::Later(Box::pin(reply)));
    }

    fn defer(&mut self, footprint: Footprint, part: Part) {
        if self.parts.is_empty() {
            (self.pinned, self.own) = (0, 0);
        }
        self.pinned += PART_OVERHEAD + footprint.weight();
        self.own += PART_OVERHEAD + footprint.own;
        self.retain(footprint.frozen);
        self.part_bytes += self.tail.bytes.len();
        // A buffer that is ready for a whole batch would be kept for a few bytes.
        self.tail.bytes.shrink_to_fit();
        self.parts.extend([Part::Bytes(std::mem::take(&mut self.tail.bytes)), part]);
    }

    /// Tells the ledger that a reply, or the job that makes it, has frozen about `bytes`.
    pub fn retain(&mut self, bytes: usize) {
        if bytes > 0 {
            self.retainer.get_or_insert_with(|| Retainer::new(0)).add(bytes);
        }
    }

    /// Ends that, unless a reply is still to be written.
    #[inline]
    pub fn release_views(&mut self) {
        self.retainer.take_if(|_| self.parts.is_empty());
    }

    pub fn mark(&self) -> Mark {
        Mark { parts: self.parts.len(), tail: self.tail.bytes.len() }
    }

    /// Forgets the replies written since `mark`. Work that one of them waits for still happens.
    pub fn rewind(&mut self, mark: Mark) {
        let mut pending = Vec::new();
        while self.parts.len() > mark.parts {
            match self.parts.pop_back() {
                Some(Part::Bytes(bytes)) => {
                    self.part_bytes -= bytes.len();
                    self.tail.bytes = bytes;
                }
                Some(Part::Later(reply) | Part::Muted(reply)) => pending.push(reply),
                _ => {}
            }
        }
        self.tail.bytes.truncate(mark.tail);
        for reply in pending.into_iter().rev() {
            self.defer(Footprint::default(), Part::Muted(reply));
        }
    }

    /// Forgets all replies, for a client that is gone.
    pub fn discard(&mut self) {
        self.consume(self.front.len() - self.sent);
        self.parts.retain(|part| matches!(part, Part::Later(_) | Part::Muted(_)));
        self.part_bytes = 0;
        self.tail.bytes.clear();
        self.release_views();
    }

    /// Forgets all replies, and the work that any waits for.
    pub fn clear(&mut self) {
        self.parts.clear();
        self.discard();
    }

    /// What to send next. Report how much of it went with `consume`.
    pub fn poll_chunk(&mut self, cx: &mut Context) -> Poll<Chunk<'_>> {
        while self.front.is_empty() {
            self.release_views();
            match self.parts.front_mut() {
                None if self.tail.bytes.is_empty() => {
                    // An idle connection holds no buffer.
                    self.tail.bytes = Vec::new();
                    self.parts.shrink_to_fit();
                    return Poll::Ready(Chunk::Idle);
                }
                None => {
                    self.front = std::mem::take(&mut self.tail.bytes);
                    self.last_batch = self.front.len();
                }
                Some(Part::Bytes(bytes)) => {
                    self.part_bytes -= bytes.len();
                    self.front = std::mem::take(bytes);
                    self.parts.pop_front();
                }
                Some(Part::Stream(stream)) => {
                    let mut chunk = Writer::new(self.tail.protocol);
                    chunk.bytes.reserve(CHUNK + FIRST_CAPACITY);
                    let done = stream.fill(&mut chunk, CHUNK);
                    self.front = chunk.bytes;
                    if !done {
                        return Poll::Ready(Chunk::Produced);
                    }
                    self.parts.pop_front();
                }
                Some(Part::Muted(reply)) => {
                    ready!(reply.as_mut().poll(cx));
                    self.parts.pop_front();
                }
                Some(Part::Later(reply)) => {
                    self.front = ready!(reply.as_mut().poll(cx));
                    self.parts.pop_front();
                }
            }
        }
        Poll::Ready(Chunk::Bytes(&self.front[self.sent..]))
    }

    pub fn consume(&mut self, count: usize) {
        self.sent += count;
        if self.sent == self.front.len() {
            (self.front, self.sent) = (Vec::new(), 0);
        }
    }
}

impl Deref for Output {
    type Target = Writer;

    fn deref(&self) -> &Writer {
        &self.tail
    }
}

impl DerefMut for Output {
    fn deref_mut(&mut self) -> &mut Writer {
        &mut self.tail
    }
}
