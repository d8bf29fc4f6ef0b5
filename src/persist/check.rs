//! `redis-set check`: reports on the data files, and copies their good part.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use super::files::Files;
use super::load::{History, read_snapshot, replay_record, size_of};
use super::record::{Fault, Header, Kind, Records};
use super::snapshot::{self, Encoder, Sink};
use super::{Progress, RealDisk, Replay, disk, rdb};
use crate::config::Config;
use crate::keyspace::Entry;
use crate::resp::Args;
use crate::set::IntsetLimit;

/// Shows each key to a closure, and keeps none.
struct Visitor<F>(usize, F);

impl<F: FnMut(usize, &[u8], Entry) -> io::Result<()>> Sink for Visitor<F> {
    fn databases(&self) -> usize {
        self.0
    }

    fn intset_limit(&self) -> IntsetLimit {
        IntsetLimit::default()
    }

    fn put(&mut self, db: usize, key: &[u8], entry: Entry) -> io::Result<()> {
        self.1(db, key, entry)
    }
}

/// Counts commands, and runs none.
#[derive(Default)]
struct Counter {
    commands: u64,
    is_in_transaction: bool,
}

impl Replay for Counter {
    fn apply(&mut self, mut request: Args) -> Result<(), String> {
        if request.keyword("multi") || request.keyword("exec") {
            self.is_in_transaction ^= true;
        } else if !request.keyword("select") {
            self.commands += 1;
        }
        Ok(())
    }

    fn knows(&self, _: &[u8]) -> bool {
        true
    }

    fn is_in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    fn db(&self) -> usize {
        0
    }
}

/// Writes a report to `out`, and says whether a server would start from these files.
pub fn check(config: &Config, salvage: Option<&Path>, out: &mut dyn Write) -> io::Result<bool> {
    let (files, progress, mut keys) = (Files::of(config), Progress::default(), 0u64);
    files.logs().map_err(|error| {
        io::Error::other(format!("cannot read {}: {error}", files.folder.display()))
    })?;
    let count = |_: usize, _: &[u8], _: Entry| {
        keys += 1;
        Ok(())
    };
    let base = read_snapshot(&files, &progress, &mut Visitor(config.databases, count));
    let (mut history, mut counter) = (History::default(), Counter::default());
    let path = files.snapshot_to_load().unwrap_or_else(|| files.snapshot());
    let is_snapshot_whole = base.is_ok();
    match &base {
        Ok(Some(_)) => {
            writeln!(out, "{}: good, {keys} keys, {} bytes", path.display(), size_of(&path))?
        }
        Ok(None) => writeln!(out, "{}: not there", path.display())?,
        Err(_) => writeln!(out, "{}: {keys} keys are good", path.display())?,
    }
    let outcome = base.and_then(|base| history.read_logs(&files, base, &progress, &mut counter));
    for log in &history.logs {
        let tear = if log.is_torn { ", then a torn record" } else { "" };
        writeln!(out, "{}: {} good bytes{tear}", files.log(log.generation).display(), log.length)?;
    }
    match &outcome {
        Ok(()) => {
            writeln!(out, "The data is good: {keys} keys, and then {} writes.", counter.commands)?
        }
        Err(error) => writeln!(out, "Damaged: {error}")?,
    }
    if let Some(folder) = salvage {
        let mut copy = files.clone();
        copy.folder = folder.into();
        std::fs::create_dir_all(folder)?;
        if copy.exist()? {
            return Err(io::Error::other(format!("{} holds data files already", folder.display())));
        }
        if !is_snapshot_whole {
            salvage_keys(config, &files, &copy)?;
        } else if path.exists() {
            copy_start(&path, &copy.snapshot(), u64::MAX)?;
        }
        for log in &history.logs {
            copy_start(&files.log(log.generation), &copy.log(log.generation), log.length)?;
        }
        writeln!(out, "The good part is in {}.", folder.display())?;
    }
    Ok(outcome.is_ok())
}

fn copy_start(from: &Path, to: &Path, length: u64) -> io::Result<()> {
    disk::replace(&RealDisk, to, |out| io::copy(&mut File::open(from)?.take(length), out).map(drop))
        .map(drop)
}

/// Makes a snapshot of the keys that come before the damage.
fn salvage_keys(config: &Config, files: &Files, copy: &Files) -> io::Result<()> {
    let write = |out: &mut dyn Write| {
        let mut encoder =
            Encoder::new(out, Header { lineage: rand::random(), ..Header::default() })?;
        let keep = |db: usize, key: &[u8], entry: Entry| {
            encoder.entry(db, key, &entry.value, entry.deadline)
        };
        let outcome =
            read_snapshot(files, &Progress::default(), &mut Visitor(config.databases, keep));
        match outcome {
            Err(error) if !matches!(error.error.fault, Fault::Damaged(_) | Fault::Torn) => {
                Err(io::Error::other(error))
            }
            _ => encoder.finish(0),
        }
    };
    disk::replace(&RealDisk, &copy.snapshot(), write).map(drop)
}

/// Reads `bytes` as each kind of file, and returns the keys and commands that are good.
pub fn check_bytes(bytes: &[u8]) -> u64 {
    let (mut keys, mut counter) = (0, Counter::default());
    let mut sink = Visitor(16, |_: usize, _: &[u8], entry: Entry| {
        if let Ok(set) = entry.value.as_set() {
            assert!(set.visit(0, |member| set.contains(member)), "a set lost a member");
        }
        keys += 1;
        Ok(())
    });
    _ = rdb::read(bytes, true, &mut sink);
    let mut records = Records::new(bytes);
    _ = records.header(Kind::Snapshot).and_then(|_| snapshot::read(&mut records, &mut sink));
    let mut records = Records::new(bytes);
    if records.header(Kind::Log).is_ok() {
        while let Ok(true) = records.advance()
            && replay_record(records.payload(), &mut counter).is_ok()
        {}
    }
    keys + counter.commands
}
