//! One file of the log.

use std::io;
use std::sync::Arc;

use crate::persist::disk::{DataFile, Disk};
use crate::persist::files::Files;
use crate::persist::record::{HEADER_BYTES, Header, Kind};

/// Disk space is set aside this far ahead, so that a full disk refuses writes before it loses one.
const HEADROOM: u64 = 128 * 1024;

pub struct LogFile {
    pub(super) data: Arc<DataFile>,
    pub(super) length: u64,
    reserved: u64,
    /// The header of a log that counts only if its snapshot lands.
    provisional: Option<Header>,
}

impl LogFile {
    pub fn create(disk: &dyn Disk, files: &Files, header: Header) -> io::Result<Self> {
        let provisional = Some(header).filter(|header| !header.continues);
        let (path, header) = (files.log(header.generation), header.encode(Kind::Log));
        let create = || {
            let data = DataFile::open(path.clone(), 0)?;
            disk.write(&data, &header, 0)?;
            disk.sync(&data)?;
            disk.sync_folder(&files.folder)?;
            Ok(Self { data: Arc::new(data), length: header.len() as u64, reserved: 0, provisional })
        };
        create().inspect_err(|_: &io::Error| _ = std::fs::remove_file(&path))
    }

    /// From now on a start that finds this log without its snapshot stops, and does not drop it.
    pub(super) fn confirm(&mut self, disk: &dyn Disk) -> io::Result<()> {
        let Some(header) = self.provisional.take() else { return Ok(()) };
        disk.write(&self.data, &Header { continues: true, ..header }.encode(Kind::Log), 0)?;
        disk.sync(&self.data)
    }

    /// Goes on from `length`, dropping what follows.
    pub fn resume(
        disk: &dyn Disk,
        files: &Files,
        generation: u64,
        length: u64,
    ) -> io::Result<Self> {
        let data = DataFile::open(files.log(generation), length)?;
        disk.sync(&data)?;
        Ok(Self { data: Arc::new(data), length, reserved: 0, provisional: None })
    }

    pub(super) fn is_blank(&self) -> bool {
        self.length == HEADER_BYTES as u64
    }

    pub(super) fn append(&mut self, disk: &dyn Disk, record: &[u8]) -> io::Result<()> {
        disk.write(&self.data, record, self.length)?;
        self.length += record.len() as u64;
        Ok(())
    }

    /// Removes what a failed `append` wrote, or the next try would follow damage.
    pub(super) fn undo_append(&mut self) -> io::Result<()> {
        self.reserved = 0;
        self.data.file.set_len(self.length)
    }

    pub(super) fn keep_headroom(&mut self, disk: &dyn Disk) -> io::Result<()> {
        if self.reserved < self.length + HEADROOM {
            disk.reserve(&self.data, self.length, 3 * HEADROOM)?;
            self.reserved = self.length + 3 * HEADROOM;
        }
        Ok(())
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        // Gives back the space that was set aside.
        _ = self.data.file.set_len(self.length);
    }
}
