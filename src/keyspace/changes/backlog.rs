//! The recent end of the replication stream. All replicas read the one copy, each at its offset.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::keyspace::Feed;

/// The stream is kept, and let go, in pieces of about this size.
const PIECE: usize = 32 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReaderId(pub u64);

pub struct Backlog {
    /// Each piece with its offset. `open` follows them, at `open_offset`.
    pieces: VecDeque<(u64, Bytes)>,
    open: Feed,
    open_offset: u64,
    readers: Vec<(ReaderId, u64)>,
    /// Kept for replicas that may come back.
    pub size: u64,
    /// A reader that falls this far behind is dropped; zero for no limit.
    pub lag_limit: u64,
    /// On a replica the stream is the primary's, byte for byte, and local effects stay out.
    pub relays: bool,
}

impl Backlog {
    pub fn new(offset: u64, size: u64, lag_limit: u64, relays: bool) -> Self {
        let (pieces, open, readers) = Default::default();
        Self { pieces, open, open_offset: offset, readers, size, lag_limit, relays }
    }

    /// The offset of the oldest byte that is kept.
    pub fn start(&self) -> u64 {
        self.pieces.front().map_or(self.open_offset, |piece| piece.0)
    }

    pub fn end(&self) -> u64 {
        self.open_offset + self.open.bytes.len() as u64
    }

    pub fn heap_bytes(&self) -> usize {
        (self.open_offset - self.start()) as usize + self.open.bytes.capacity()
    }

    #[inline]
    pub fn write(&mut self, write: impl FnOnce(&mut Feed)) {
        write(&mut self.open);
        if self.open.bytes.len() >= PIECE {
            let (offset, piece) = (self.open_offset, Bytes::copy_from_slice(&self.open.bytes));
            self.open_offset = self.end();
            self.open.bytes.clear();
            self.open.bytes.shrink_to(2 * PIECE);
            self.pieces.push_back((offset, piece));
            self.trim();
        }
    }

    /// Makes the next effect name its database, and returns the one that was selected.
    pub fn forget_db(&mut self) -> Option<usize> {
        self.open.db.take()
    }

    fn trim(&mut self) {
        let (end, limit) = (self.end(), self.lag_limit.max(self.size));
        self.readers.retain(|&(_, offset)| self.lag_limit == 0 || end - offset <= limit);
        let keep = self.readers.iter().map(|it| it.1).fold(end.saturating_sub(self.size), u64::min);
        while self.pieces.front().is_some_and(|(offset, piece)| offset + piece.len() as u64 <= keep)
        {
            self.pieces.pop_front();
        }
    }

    /// Keeps the stream from `offset` on for a reader; false if that part is gone.
    pub fn attach(&mut self, id: ReaderId, offset: u64) -> bool {
        let kept = (self.start()..=self.end()).contains(&offset);
        if kept {
            self.readers.push((id, offset));
        }
        kept
    }

    pub fn detach(&mut self, id: ReaderId) {
        self.readers.retain(|reader| reader.0 != id);
        self.trim();
    }

    /// How many bytes the reader has yet to take; `None` if it was dropped.
    pub fn lag(&self, id: ReaderId) -> Option<u64> {
        self.readers.iter().find(|reader| reader.0 == id).map(|reader| self.end() - reader.1)
    }

    /// The reader's next bytes, which may be none; `None` if it was dropped.
    pub fn read(&mut self, id: ReaderId) -> Option<Bytes> {
        let offset = &mut self.readers.iter_mut().find(|reader| reader.0 == id)?.1;
        let bytes = match offset.checked_sub(self.open_offset) {
            Some(skip) => Bytes::copy_from_slice(&self.open.bytes[skip as usize..]),
            None => {
                let (start, piece) =
                    &self.pieces[self.pieces.partition_point(|it| it.0 <= *offset) - 1];
                piece.slice((*offset - start) as usize..)
            }
        };
        *offset += bytes.len() as u64;
        self.trim();
        Some(bytes)
    }
}
