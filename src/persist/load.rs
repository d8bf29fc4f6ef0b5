//! Reads the data files in order: the snapshot, then each log that follows it. It changes none.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::files::Files;
use super::record::{Fault, HEADER_BYTES, Header, Kind, ReadError, Records};
use super::snapshot::{self, Sink};
use crate::keyspace::{Dataset, Entry};
use crate::resp::{Args, Limits, Parser};
use crate::set::IntsetLimit;

const READ_BYTES: usize = 64 * 1024;
const REPORT_EVERY: Duration = Duration::from_secs(2);

/// Runs commands that ran before.
pub trait Replay {
    fn apply(&mut self, request: Args) -> Result<(), String>;
    /// Whether `apply` takes it.
    fn knows(&self, command: &[u8]) -> bool;

    /// Whether the server has such a command at all.
    fn has_command(&self, command: &[u8]) -> bool {
        self.knows(command)
    }

    fn is_in_transaction(&self) -> bool;
    fn db(&self) -> usize;
}

#[derive(Debug, thiserror::Error)]
#[error("cannot load {}: {error}", path.display())]
pub struct LoadError {
    pub path: PathBuf,
    pub error: ReadError,
}

impl LoadError {
    pub fn at_start(path: &Path, fault: impl Into<Fault>) -> Self {
        Self { path: path.into(), error: ReadError { offset: 0, fault: fault.into() } }
    }
}

impl Sink for Dataset {
    fn databases(&self) -> usize {
        self.databases
    }

    fn intset_limit(&self) -> IntsetLimit {
        self.intset_limit
    }

    fn put(&mut self, db: usize, key: &[u8], entry: Entry) -> io::Result<()> {
        self.insert(db, key, entry);
        Ok(())
    }
}

#[derive(Default)]
pub struct Progress {
    pub total: AtomicU64,
    pub loaded: AtomicU64,
    pub cancelled: AtomicBool,
}

pub struct Tracked<'a> {
    file: File,
    progress: &'a Progress,
    reported: Instant,
}

impl Progress {
    pub fn percent(&self) -> f64 {
        (100.0 * self.loaded.load(Relaxed) as f64 / self.total.load(Relaxed).max(1) as f64)
            .min(100.0)
    }

    pub fn open(&self, path: &Path) -> Result<BufReader<Tracked<'_>>, LoadError> {
        let file = File::open(path).map_err(|error| LoadError::at_start(path, error))?;
        Ok(BufReader::with_capacity(
            READ_BYTES,
            Tracked { file, progress: self, reported: Instant::now() },
        ))
    }
}

impl Read for Tracked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.progress.cancelled.load(Relaxed) {
            return Err(io::Error::other("the server is stopping"));
        }
        let count = self.file.read(buffer)?;
        self.progress.loaded.fetch_add(count as u64, Relaxed);
        if self.reported.elapsed() > REPORT_EVERY {
            self.reported = Instant::now();
            tracing::info!("Loading: {:.0}%", self.progress.percent());
        }
        Ok(count)
    }
}

pub fn size_of(path: &Path) -> u64 {
    path.metadata().map_or(0, |metadata| metadata.len())
}

/// `None` if there is no snapshot.
pub fn read_snapshot(
    files: &Files,
    progress: &Progress,
    sink: &mut impl Sink,
) -> Result<Option<Header>, LoadError> {
    let Some(path) = files.snapshot_to_load() else { return Ok(None) };
    let mut records = Records::new(progress.open(&path)?);
    let mut read = || {
        let header = records.header(Kind::Snapshot)?;
        snapshot::read(&mut records, sink)?;
        match records.advance() {
            Ok(false) => Ok(Some(header)),
            _ => Err(records.error(Fault::Damaged("something follows its end"))),
        }
    };
    read().map_err(|error| LoadError { path, error })
}

/// A log that counts, or the part of it that does.
#[derive(Clone, Copy)]
pub struct GoodLog {
    pub generation: u64,
    pub length: u64,
    pub is_torn: bool,
}

/// What `read_logs` has found so far.
#[derive(Default)]
pub struct History {
    pub lineage: Option<u64>,
    pub logs: Vec<GoodLog>,
}

pub fn replay_record(mut payload: &[u8], replay: &mut dyn Replay) -> Result<(), Fault> {
    let mut parser = Parser::default();
    while let Ok(Some(length)) = parser.parse(payload, Limits::TRUSTED) {
        replay.apply(parser.args(payload)).map_err(Fault::Command)?;
        payload = &payload[length..];
    }
    let is_whole = payload.is_empty() && !replay.is_in_transaction();
    is_whole.then_some(()).ok_or(Fault::Damaged("a record holds part of a command"))
}

impl History {
    /// Replays the logs that follow the snapshot with header `base`.
    pub fn read_logs(
        &mut self,
        files: &Files,
        base: Option<Header>,
        progress: &Progress,
        replay: &mut dyn Replay,
    ) -> Result<(), LoadError> {
        let generations =
            files.logs().map_err(|error| LoadError::at_start(&files.folder, error))?;
        let first = base.map_or(0, |header| header.generation);
        self.lineage = base.map(|header| header.lineage);
        for (index, &generation) in generations.iter().enumerate() {
            let path = files.log(generation);
            let mut records = Records::new(progress.open(&path)?);
            let refuse = |why| Err(LoadError::at_start(&path, Fault::Damaged(why)));
            // A log is made before the one before it is closed, so an empty one may follow a tear.
            let is_empty = |&later: &u64| size_of(&files.log(later)) <= HEADER_BYTES as u64;
            let is_last = generations[index + 1..].iter().all(is_empty);
            let mut counting =
                generations[index + 1..].iter().take_while(|&&it| !is_void(files, it));
            let header = match base.is_some() && generation <= first {
                true => records.landed_log_header(),
                false => records.header(Kind::Log),
            };
            let header = match header {
                Ok(header) => header,
                Err(ReadError { fault: Fault::Torn, .. }) if is_last => break,
                Err(error) => return Err(LoadError { path, error }),
            };
            if *self.lineage.get_or_insert(header.lineage) != header.lineage
                || header.generation != generation
            {
                return refuse("it does not belong with the other data files");
            } else if generation < first {
                continue;
            } else if generation > first && !header.continues {
                // Its snapshot never landed, and no write was acknowledged on the strength of it.
                break;
            } else if generation != first + self.logs.len() as u64 {
                return refuse("the snapshot or log that it follows is missing");
            }
            let outcome = replay_log(&mut records, replay);
            let length = outcome.as_ref().map_or_else(|error| error.offset, |()| records.end);
            let is_torn = matches!(outcome, Err(ReadError { fault: Fault::Torn, .. }));
            self.logs.push(GoodLog { generation, length, is_torn });
            match outcome {
                Err(_) if is_torn && counting.all(is_empty) => break,
                Err(error) => return Err(LoadError { path, error }),
                Ok(()) => {}
            }
        }
        Ok(())
    }
}

/// A log that failed is left as it is, and the next starts afresh from a snapshot.
fn is_void(files: &Files, generation: u64) -> bool {
    let header = || Records::new(File::open(files.log(generation)).ok()?).header(Kind::Log).ok();
    header().is_some_and(|header| !header.continues)
}

fn replay_log(records: &mut Records<impl Read>, replay: &mut dyn Replay) -> Result<(), ReadError> {
    while records.advance()? {
        replay_record(records.payload(), replay).map_err(|fault| records.error(fault))?;
    }
    Ok(())
}
