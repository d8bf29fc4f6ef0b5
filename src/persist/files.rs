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
}

impl Files {
    pub fn of(config: &Config) -> Self {
        let name = config.dbfilename.as_os_str().as_bytes();
        let stem = OsStr::from_bytes(name.strip_suffix(b".rdb").unwrap_or(name)).into();
        Self { folder: config.dir.clone(), stem }
    }

    fn named(&self, ending: &str) -> PathBuf {
        let mut name = self.stem.clone();
        name.push(ending);
        self.folder.join(name)
    }

    pub fn snapshot(&self) -> PathBuf {
        self.named(".rset")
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
        Ok(self.snapshot().exists() || !self.logs()?.is_empty())
    }

    /// Removes the logs that `is_void` picks. One that stays does no harm.
    pub fn remove_logs(&self, is_void: impl Fn(u64) -> bool) {
        for generation in self.logs().unwrap_or_default().into_iter().filter(|&it| is_void(it)) {
            _ = fs::remove_file(self.log(generation));
        }
    }

    /// The lock never outlasts the process.
    pub fn lock(&self) -> io::Result<Lock> {
        let path = self.named(".lock");
        let failed =
            |why: String| io::Error::other(format!("cannot lock {}: {why}", path.display()));
        let file = File::options().append(true).create(true).open(&path);
        let file = file.map_err(|error| failed(error.to_string()))?;
        match file.try_lock() {
            Ok(()) => Ok(Lock(file)),
            Err(TryLockError::WouldBlock) => Err(failed(
                "another server uses these data files; give this one its own dir".into(),
            )),
            Err(TryLockError::Error(error)) => Err(failed(error.to_string())),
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
