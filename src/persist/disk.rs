//! Every change to a data file passes through `Disk`, so that tests can make any of them fail.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// A long file is synced this often, so that the last sync does not hold up the log's.
const SYNC_BYTES: u64 = 32 << 20;

pub struct DataFile {
    pub file: File,
    pub path: PathBuf,
}

impl DataFile {
    /// Opens the file for writing, and cuts it to `length`.
    pub fn open(path: PathBuf, length: u64) -> io::Result<Self> {
        let file =
            File::options().write(true).create(true).truncate(false).mode(0o660).open(&path)?;
        file.set_len(length)?;
        Ok(Self { file, path })
    }
}

pub trait Disk: Send + Sync {
    fn write(&self, to: &DataFile, bytes: &[u8], offset: u64) -> io::Result<()> {
        to.file.write_all_at(bytes, offset)
    }

    fn sync(&self, data: &DataFile) -> io::Result<()> {
        data.file.sync_data()
    }

    /// Sets space aside without making the file longer, where the system can.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    fn reserve(&self, data: &DataFile, offset: u64, length: u64) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        {
            let (fd, mode) =
                (std::os::fd::AsRawFd::as_raw_fd(&data.file), libc::FALLOC_FL_KEEP_SIZE);
            // SAFETY: the descriptor is open, and no pointer is passed.
            if unsafe { libc::fallocate(fd, mode, offset as _, length as _) } != 0 {
                let error = io::Error::last_os_error();
                if matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT)) {
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        File::open(folder)?.sync_all()
    }
}

pub struct RealDisk;

impl Disk for RealDisk {}

struct Appender<'a> {
    disk: &'a dyn Disk,
    data: DataFile,
    length: u64,
}

impl Write for Appender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.disk.write(&self.data, bytes, self.length)?;
        let before = self.length;
        self.length += bytes.len() as u64;
        if before / SYNC_BYTES != self.length / SYNC_BYTES {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.disk.sync(&self.data)
    }
}

/// Replaces `path` whole or not at all: write, sync, rename, and sync the folder. Returns its size.
pub fn replace(
    disk: &dyn Disk,
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<u64> {
    let temporary = temporary(path);
    let write = || {
        let mut appender =
            Appender { disk, data: DataFile::open(temporary.clone(), 0)?, length: 0 };
        fill(&mut appender)?;
        appender.flush()?;
        disk.rename(&temporary, path)?;
        disk.sync_folder(path.parent().unwrap_or(Path::new(".")))?;
        Ok(appender.length)
    };
    write().inspect_err(|_: &io::Error| _ = fs::remove_file(&temporary))
}

pub fn temporary(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".tmp");
    name.into()
}
