//! `DEBUG DISK`: makes the disk of a running server fail, to try what follows.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::disk::{DataFile, Disk};

/// What a slow disk adds to each write of a snapshot.
const DELAY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DiskFault {
    /// No space can be set aside.
    Full,
    /// A write stops halfway.
    Write,
    Sync,
    Rename,
    Slow,
}

pub struct Drill {
    disk: Arc<dyn Disk>,
    fault: RwLock<Option<DiskFault>>,
}

impl Drill {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, fault: RwLock::new(None) }
    }

    pub fn set(&self, fault: Option<DiskFault>) {
        *self.fault.write() = fault;
    }

    fn check(&self, fault: DiskFault) -> io::Result<()> {
        match *self.fault.read() == Some(fault) {
            true => Err(io::Error::other("DEBUG DISK made it fail")),
            false => Ok(()),
        }
    }
}

impl Disk for Drill {
    fn write(&self, to: &DataFile, bytes: &[u8], offset: u64) -> io::Result<()> {
        if self.check(DiskFault::Slow).is_err() && to.path.extension().is_some_and(|it| it == "tmp")
        {
            std::thread::sleep(DELAY);
        }
        let outcome = self.check(DiskFault::Write);
        let length = if outcome.is_ok() { bytes.len() } else { bytes.len() / 2 };
        self.disk.write(to, &bytes[..length], offset).and(outcome)
    }

    fn sync(&self, data: &DataFile) -> io::Result<()> {
        self.check(DiskFault::Sync)?;
        self.disk.sync(data)
    }

    fn reserve(&self, data: &DataFile, offset: u64, length: u64) -> io::Result<()> {
        self.check(DiskFault::Full)?;
        self.disk.reserve(data, offset, length)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.check(DiskFault::Rename)?;
        self.disk.rename(from, to)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.check(DiskFault::Sync)?;
        self.disk.sync_folder(folder).or_else(crate::config::forgive_folder_sync)
    }
}
