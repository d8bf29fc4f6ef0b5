//! The snapshot's second name, `dbfilename`, which backup scripts for Redis copy and put back.
//!
//! Either name may be replaced while the server is stopped. So the lock file notes which snapshot
//! last had both, and the name that no longer holds it is the one that was restored.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::disk::{self, Disk};
use super::files::Files;
use super::record::{HEADER_BYTES, Kind};

const FOREIGN_MAGICS: [&[u8]; 2] = [b"REDIS", b"VALKEY"];

/// A file's header and its length, which tell one snapshot from another.
#[derive(PartialEq, Eq)]
struct Fingerprint(Vec<u8>);

impl Fingerprint {
    fn of(path: &Path) -> Option<Self> {
        let length = fs::metadata(path).ok().filter(fs::Metadata::is_file)?.len();
        let file = File::open(path).ok()?;
        let mut header = vec![0; HEADER_BYTES.min(length as usize)];
        file.read_exact_at(&mut header, 0).ok()?;
        Some(Self([&header[..], &length.to_le_bytes()].concat()))
    }

    fn is_ours(&self) -> bool {
        self.0.starts_with(Kind::Snapshot.magic())
    }

    fn is_foreign(&self) -> bool {
        FOREIGN_MAGICS.iter().any(|magic| self.0.starts_with(magic))
    }
}

impl Files {
    fn noted(&self) -> Option<Fingerprint> {
        fs::read(self.lock_file()).ok().map(Fingerprint)
    }

    pub fn has_foreign_dump(&self) -> bool {
        Fingerprint::of(&self.dump()).is_some_and(|it| !it.is_ours())
    }

    pub fn snapshot_to_load(&self) -> Option<PathBuf> {
        let (snapshot, dump) = (self.snapshot(), self.dump());
        let (of_snapshot, of_dump) = (Fingerprint::of(&snapshot), Fingerprint::of(&dump));
        if of_snapshot == of_dump && of_dump.as_ref().is_some_and(Fingerprint::is_foreign) {
            // A dump of Redis was copied over the file that had both names.
            return None;
        }
        let has_snapshot = snapshot.try_exists().unwrap_or(true);
        let is_as_left = of_snapshot.is_some() && of_snapshot == self.noted();
        let was_restored = of_dump != of_snapshot && (is_as_left || !has_snapshot);
        if was_restored && of_dump.is_some_and(|it| it.is_ours()) {
            return Some(dump);
        }
        has_snapshot.then_some(snapshot)
    }

    /// Gives the snapshot at `from`, which is one of the names, the other one too.
    pub fn give_both_names(&self, from: &Path, disk: &dyn Disk) -> io::Result<()> {
        let other = if from == self.dump() { self.snapshot() } else { self.dump() };
        let fingerprint = Fingerprint::of(from).ok_or(io::ErrorKind::NotFound)?;
        if self.has_foreign_dump() {
            self.set_dump_aside()?;
        }
        link(from, &other, disk)?;
        // Only now, or else a crash could make the older of the two look restored.
        fs::write(self.lock_file(), fingerprint.0)
    }

    /// It may hold keys of other types, which no snapshot of ours has.
    fn set_dump_aside(&self) -> io::Result<()> {
        let names = (1..).map(|number| self.named(&format!(".imported-{number}.rdb")));
        let free = names.take(10_000).find(|path| !path.exists());
        let free = free.ok_or(io::ErrorKind::AlreadyExists)?;
        fs::rename(self.dump(), &free)?;
        tracing::info!("Moved {} to {}", self.dump().display(), free.display());
        Ok(())
    }
}

/// Replaces `to` in one step. On a file system without hard links it is a copy.
fn link(from: &Path, to: &Path, disk: &dyn Disk) -> io::Result<()> {
    let temporary = disk::temporary(to);
    _ = fs::remove_file(&temporary);
    if fs::hard_link(from, &temporary).is_err() {
        return disk::replace(disk, to, |out| io::copy(&mut File::open(from)?, out).map(drop))
            .map(drop);
    }
    let renamed = disk.rename(&temporary, to);
    // A rename does nothing if the two were one file already.
    _ = fs::remove_file(&temporary);
    renamed?;
    disk.sync_folder(to.parent().unwrap_or(Path::new(".")))
}
