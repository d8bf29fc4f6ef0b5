//! The container that snapshots and logs share: a header, and then checksummed records.

use std::io::{self, Read};

/// The newest format that this release reads. A file states the oldest that can hold it.
pub const VERSION: u32 = 3;
pub const HEADER_BYTES: usize = 36;
pub const FRAME_BYTES: usize = 16;
const FLAGS_AT: usize = 12;

/// Why a file cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    /// What an interrupted write leaves: nothing that is whole follows it.
    #[error("it is cut short")]
    Torn,
    #[error("{0}")]
    Damaged(&'static str),
    #[error("its format is version {0}, which is newer than this release reads")]
    Newer(u32),
    #[error("it uses database {0}; raise the databases setting")]
    Database(u64),
    #[error("it holds data of other types ({0}); set skip-unsupported-types yes to leave that out")]
    Foreign(String),
    #[error("a command in it fails: {0}")]
    Command(String),
}

#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}: {fault}")]
pub struct ReadError {
    pub offset: u64,
    pub fault: Fault,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Snapshot,
    Log,
}

impl Kind {
    pub fn magic(self) -> &'static [u8; 8] {
        match self {
            Kind::Snapshot => b"RSETSNAP",
            Kind::Log => b"RSET-LOG",
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    /// A log holds what happened after the instant of the snapshot of its generation.
    pub generation: u64,
    /// The same random number in all the files of one history.
    pub lineage: u64,
    /// This log starts where the one before it ends, or its own snapshot has landed.
    pub continues: bool,
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes[at..at + N].iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Whether the last four bytes are the checksum of the others.
fn is_intact(bytes: &[u8]) -> bool {
    let end = bytes.len() - 4;
    u64::from(crc32fast::hash(&bytes[..end])) == number::<4>(bytes, end)
}

/// Whether the write that sets `continues` has reached that bit, and not the end of the checksum.
fn is_half_confirmed(header: &[u8]) -> bool {
    let (fields, checksum) = header.split_at(HEADER_BYTES - 4);
    let mut before = fields.to_vec();
    before[FLAGS_AT] &= !1;
    let [old, new] = [&before[..], fields].map(|bytes| crc32fast::hash(bytes).to_le_bytes());
    (0..4).any(|cut| checksum[..cut] == new[..cut] && checksum[cut..] == old[cut..])
}

impl Header {
    pub fn encode(self, kind: Kind) -> Vec<u8> {
        self.encode_as(kind, 1)
    }

    pub fn encode_as(self, kind: Kind, version: u32) -> Vec<u8> {
        let mut bytes = kind.magic().to_vec();
        bytes.extend(version.to_le_bytes());
        bytes.extend(u32::from(self.continues).to_le_bytes());
        bytes.extend(self.generation.to_le_bytes());
        bytes.extend(self.lineage.to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }
}

/// Fills the first `FRAME_BYTES` of a record, which were left free for its length and checksums.
pub fn seal(record: &mut [u8]) {
    let (frame, payload) = record.split_at_mut(FRAME_BYTES);
    frame[..8].copy_from_slice(&(payload.len() as u64).to_le_bytes());
    frame[8..12].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
    let checksum = crc32fast::hash(&frame[..12]);
    frame[12..].copy_from_slice(&checksum.to_le_bytes());
}

pub struct Records<R> {
    input: R,
    buffer: Vec<u8>,
    /// Where the latest record starts, and where the good part ends.
    start: u64,
    pub end: u64,
    /// The input is a socket, so there is no end to look ahead to.
    is_live: bool,
}

impl<R: Read> Records<R> {
    pub fn new(input: R) -> Self {
        Self { input, buffer: Vec::new(), start: 0, end: 0, is_live: false }
    }

    pub fn live(input: R) -> Self {
        Self { is_live: true, ..Self::new(input) }
    }

    /// An error at the latest record.
    pub fn error(&self, fault: Fault) -> ReadError {
        ReadError { offset: self.start, fault }
    }

    /// Memory follows the bytes that are there, never the length that is declared.
    fn fill(&mut self, length: u64) -> Result<bool, ReadError> {
        self.buffer.clear();
        let read = self.input.by_ref().take(length).read_to_end(&mut self.buffer);
        Ok(read.map_err(|error| self.error(error.into()))? as u64 == length)
    }

    /// After a power cut a file may end in zeroes, where blocks were allotted and never written.
    fn damage(&mut self, what: &'static str) -> ReadError {
        while !self.is_live {
            match self.fill(1 << 16) {
                Err(error) => return error,
                Ok(_) if self.buffer.iter().any(|&byte| byte != 0) => break,
                Ok(false) => return self.error(Fault::Torn),
                Ok(true) => {}
            }
        }
        self.error(Fault::Damaged(what))
    }

    pub fn header(&mut self, kind: Kind) -> Result<Header, ReadError> {
        self.checked_header(kind, is_intact)
    }

    /// That of a log whose snapshot has landed. Only then is one rewritten, which may have stopped.
    pub fn landed_log_header(&mut self) -> Result<Header, ReadError> {
        self.checked_header(Kind::Log, |bytes| is_intact(bytes) || is_half_confirmed(bytes))
    }

    fn checked_header(
        &mut self,
        kind: Kind,
        is_good: fn(&[u8]) -> bool,
    ) -> Result<Header, ReadError> {
        let is_whole = self.fill(HEADER_BYTES as u64)?;
        let bytes = &self.buffer;
        if bytes.iter().all(|&byte| byte == 0) {
            return Err(self.damage("its header is blank"));
        }
        let fault = if !kind.magic().starts_with(&bytes[..bytes.len().min(8)]) {
            Fault::Damaged("it is not a data file of this server")
        } else if bytes.len() >= 12 && number::<4>(bytes, 8) > VERSION.into() {
            Fault::Newer(number::<4>(bytes, 8) as u32)
        } else if !is_whole {
            Fault::Torn
        } else if !is_good(bytes) {
            Fault::Damaged("its header fails its checksum")
        } else {
            self.end = HEADER_BYTES as u64;
            let (generation, lineage) = (number::<8>(bytes, 16), number::<8>(bytes, 24));
            return Ok(Header { generation, lineage, continues: bytes[FLAGS_AT] & 1 == 1 });
        };
        Err(self.error(fault))
    }

    /// Reads the next record into `payload`; false at a clean end.
    pub fn advance(&mut self) -> Result<bool, ReadError> {
        self.start = self.end;
        if !self.fill(FRAME_BYTES as u64)? {
            return if self.buffer.is_empty() { Ok(false) } else { Err(self.error(Fault::Torn)) };
        }
        if !is_intact(&self.buffer) {
            return Err(self.damage("a record's length fails its checksum"));
        }
        let (length, checksum) = (number::<8>(&self.buffer, 0), number::<4>(&self.buffer, 8));
        if !self.fill(length)? {
            return Err(self.error(Fault::Torn));
        }
        if u64::from(crc32fast::hash(&self.buffer)) != checksum {
            return Err(self.damage("a record fails its checksum"));
        }
        self.end += FRAME_BYTES as u64 + length;
        Ok(true)
    }

    pub fn payload(&self) -> &[u8] {
        &self.buffer
    }
}
