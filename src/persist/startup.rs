//! Loads the data at the start: our own files, or else a dump of Redis.

use std::error::Error;
use std::io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::load::{History, LoadError, read_snapshot, size_of};
use super::log::LogFile;
use super::record::{HEADER_BYTES, Header};
use super::saving::Extras;
use super::{Persistence, Replay, Store, disk, rdb};
use crate::config::Config;
use crate::keyspace::Dataset;

type Failure = Box<dyn Error + Send + Sync>;

/// A Redis append-only file that holds anything.
fn redis_log(config: &Config) -> Option<PathBuf> {
    let parts =
        std::fs::read_dir(config.dir.join(&config.appenddirname)).into_iter().flatten().flatten();
    let mut paths =
        parts.map(|entry| entry.path()).chain([config.dir.join(&config.appendfilename)]);
    paths.find(|path| path.is_file() && size_of(path) > 0)
}

impl Persistence {
    /// Blocks until the data is in the keyspace. If that fails, no data file has changed.
    pub fn load(&self, replay: &mut dyn Replay) -> Result<(), Failure> {
        let (config, mut store) = (self.settings.get(), self.store.lock());
        if !config.origin.diskless {
            self.load_files(&config, &mut store, replay)?;
        } else if config.appendonly {
            return Err("appendonly needs the dir setting".into());
        }
        Ok(())
    }

    /// Whether `load` has anything to read.
    pub fn has_files(&self) -> bool {
        let config = self.settings.get();
        let has_dump = || self.files.dump().exists();
        !config.origin.diskless && (self.files.exist().unwrap_or(true) || has_dump())
    }

    /// Lets clients at the data, and snapshots be taken of it. Call it only after `load` has worked.
    pub fn finish_loading(&self) {
        self.is_loading.store(false, Ordering::Release);
    }

    fn load_files(
        &self,
        config: &Config,
        store: &mut Store,
        replay: &mut dyn Replay,
    ) -> Result<(), Failure> {
        let (files, started) = (&self.files, Instant::now());
        if config.appendonly || !config.save.is_empty() {
            store.lock = Some(files.lock()?);
        } else if files.exist()? {
            // A server that is to write nothing can serve from a read-only folder.
            store.lock = match files.lock() {
                Err(error) if matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem) => None,
                outcome => Some(outcome?),
            };
        }
        let snapshot = files.snapshot_to_load();
        let paths = files.logs()?.into_iter().map(|it| files.log(it)).chain(snapshot.clone());
        self.progress.total.store(paths.map(|path| size_of(&path)).sum(), Ordering::Relaxed);
        let (mut dataset, mut history) = (Dataset::new(&self.keyspace), History::default());
        let base = read_snapshot(files, &self.progress, &mut dataset)?;
        if base.is_some() {
            self.keyspace.lock_all().install(dataset);
        }
        let snapshot_changes = self.keyspace.changes();
        history.read_logs(files, base, &self.progress, replay)?;
        if let Some(log) =
            history.logs.last().filter(|log| log.is_torn && !config.drops_torn_record)
        {
            let (path, offset) = (files.log(log.generation), log.length);
            let why = "aof-load-truncated is no; set it to yes to drop that record";
            return Err(format!(
                "{} has a torn last record at offset {offset}, and {why}",
                path.display()
            )
            .into());
        }
        let log_bytes: u64 = history.logs.iter().map(|log| log.length - HEADER_BYTES as u64).sum();
        let has_data = base.is_some() || log_bytes > 0;
        let has_imported = self.import(config, has_data)?;
        if has_data || has_imported {
            self.keyspace.numbering.note_behind();
            let keys: usize = self.keyspace.lock_all().census().iter().map(|db| db.1).sum();
            tracing::info!("Loaded {keys} keys in {:.3} seconds", started.elapsed().as_secs_f64());
        }

        let first = base.map_or(0, |header| header.generation);
        store.lineage = history.lineage.unwrap_or(store.lineage);
        store.generation = history.logs.last().map_or(first, |log| log.generation);
        if store.lock.is_some() {
            files.remove_logs(|generation| {
                history.logs.iter().all(|log| log.generation != generation)
            });
            _ = std::fs::remove_file(disk::temporary(&files.snapshot()));
            if let Some(Err(error)) = snapshot.map(|it| files.give_both_names(&it, &*self.disk)) {
                tracing::warn!("Cannot bring {} up to date: {error}", files.dump().display());
            }
        }
        if let Some(log) = history.logs.last().filter(|log| log.is_torn) {
            let path = files.log(log.generation);
            tracing::warn!(
                "Dropped a torn last record of {} at offset {}",
                path.display(),
                log.length
            );
        }
        self.log.size.store(log_bytes, Ordering::Relaxed);
        self.status.lock().loaded(snapshot_changes, size_of(&files.snapshot()), has_imported);
        if config.appendonly && has_imported {
            self.save_in(store, true, Extras::default())?;
        } else if config.appendonly {
            let header = Header { generation: first, lineage: store.lineage, continues: true };
            let file = match history.logs.last() {
                Some(log) => LogFile::resume(&*self.disk, files, log.generation, log.length),
                None => LogFile::create(&*self.disk, files, header),
            };
            let file = file.map_err(|error| {
                format!("cannot write the log in {}: {error}", files.folder.display())
            })?;
            self.log.open(file);
        }
        Ok(())
    }

    /// Says whether it found a dump of Redis and loaded it.
    fn import(&self, config: &Config, has_own_data: bool) -> Result<bool, Failure> {
        let (dump, log) = (self.files.dump(), redis_log(config));
        if has_own_data {
            for path in log.into_iter().chain(self.files.has_foreign_dump().then_some(dump)) {
                tracing::warn!("Not reading {}: this server has data of its own", path.display());
            }
            return Ok(false);
        }
        if let Some(log) = log {
            let message = format!(
                "{} is an append-only file of Redis, which this server cannot read, and it may hold \
                 newer data than any dump. Run SAVE in Redis, and then move its append-only files away",
                log.display()
            );
            return Err(message.into());
        }
        if !dump.try_exists()? {
            return Ok(false);
        }
        tracing::info!("Importing {}", dump.display());
        self.progress.total.store(size_of(&dump), Ordering::Relaxed);
        let mut dataset = Dataset::new(&self.keyspace);
        let outcome =
            rdb::read(self.progress.open(&dump)?, config.skip_unsupported_types, &mut dataset);
        outcome.map_err(|error| LoadError { path: dump, error })?;
        self.keyspace.lock_all().install(dataset);
        Ok(true)
    }
}
