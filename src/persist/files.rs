//! The names of the data files, and the lock on them.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::config::Config;

/// Named after `dbfilename`, so that servers which share a folder under Redis still can.
#[derive(Clone)]
pub struct Files {
    pub folder: PathBuf,
    stem: OsString,
    dbfilename: PathBuf,
}

impl Files {
    pub fn of(config: &Config) -> Self {
        let name = config.dbfilename.as_os_str().as_bytes();
        let stem = OsStr::from_bytes(name.strip_suffix(b".rdb").unwrap_or(name)).into();
        Self { folder: config.dir.clone(), stem, dbfilename: config.dbfilename.clone() }
    }

    pub(super) fn named(&self, ending: &str) -> PathBuf {
        let mut name = self.stem.clone();
        name.push(ending);
        self.folder.join(name)
    }

    pub fn snapshot(&self) -> PathBuf {
        self.named(".rset")
    }

    /// The file that `dbfilename` names: the snapshot again, or a dump of Redis.
    pub fn dump(&self) -> PathBuf {
        self.folder.join(&self.dbfilename)
    }

    pub(super) fn lock_file(&self) -> PathBuf {
        self.named(".lock")
    }

    pub fn log(&self, generation: u64) -> PathBuf {
        self.named(&format!(".{generation}.rlog"))
    }

    /// The generations of the logs that exist, oldest first.
    pub fn logs(&self) -> io::Result<Vec<u64>> {
        let generation = |name: OsString| {
            let rest = name.as_bytes().strip_prefix(self.stem.as_bytes())?.strip_prefix(b".")?;
            str::from_utf8(rest.strip_suffix(b".rlog")?).ok()?.parse::<u64>().ok()
        };
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            found.extend(generation(entry?.file_name()));
        }
        found.sort_unstable();
        Ok(found)
    }

    /// Whether there is a snapshot or a log.
    pub fn exist(&self) -> io::Result<bool> {
        Ok(self.snapshot_to_load().is_some() || !self.logs()?.is_empty())
    }

    /// Removes the logs that `is_void` picks. One that stays does no harm.
    pub fn remove_logs(&self, is_void: impl Fn(u64) -> bool) {
        for generation in self.logs().unwrap_or_default().into_iter().filter(|&it| is_void(it)) {
            _ = fs::remove_file(self.log(generation));
        }
    }

    /// The lock never outlasts the process.
    pub fn lock(&self) -> io::Result<Lock> {
        let path = self.lock_file();
        let failed = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot lock {}: {error}", path.display()))
        };
        let file = File::options().append(true).create(true).open(&path).map_err(failed)?;
        match file.try_lock() {
            Ok(()) => Ok(Lock(file)),
            Err(TryLockError::WouldBlock) => Err(failed(io::Error::other(
                "another server uses these data files; give this one its own dir",
            ))),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }
}

pub struct Lock(File);

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread has forked shares the file.
        _ = self.0.unlock();
    }
}
