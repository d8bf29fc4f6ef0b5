//! Where in its primary's stream a replica's files end, so that it can resume after a clean stop.
//!
//! It holds only for the very files beside which it was left, and only for one start.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::Persistence;
use super::files::Files;

pub struct Bookmark {
    pub id: String,
    pub offset: u64,
    /// The database that the stream has selected.
    pub db: usize,
}

impl Files {
    fn bookmark(&self) -> PathBuf {
        self.named(".resume")
    }

    /// It differs once any data file has been written or replaced.
    fn fingerprint(&self) -> io::Result<u32> {
        let logs = self.logs()?.into_iter().map(|generation| self.log(generation));
        let mut hasher = crc32fast::Hasher::new();
        for path in logs.chain(self.snapshot_to_load()) {
            let file = path.metadata()?;
            let facts = [file.len() as i64, file.mtime(), file.mtime_nsec()];
            hasher.update(facts.map(i64::to_le_bytes).as_flattened());
        }
        Ok(hasher.finalize())
    }
}

impl Persistence {
    /// Whether a start from the files would bring back all the data.
    pub(super) fn has_all_in_files(&self) -> bool {
        let is_logged =
            self.log.is_on() && self.log.failure().is_none() && !self.log.needs_snapshot();
        let is_saved = || !self.has_unsaved_changes() && self.files.snapshot_to_load().is_some();
        !self.is_loading() && (is_logged || is_saved())
    }

    /// Call it once no file will be written again.
    pub(super) fn leave_bookmark(&self, Bookmark { id, offset, db }: &Bookmark) {
        let write =
            |print: u32| fs::write(self.files.bookmark(), format!("{id} {offset} {db} {print}\n"));
        if let Err(error) = self.files.fingerprint().and_then(write) {
            tracing::warn!("The next start will take a new copy: {error}");
        }
    }

    /// Call it before the files are loaded.
    pub fn take_bookmark(&self) -> Option<Bookmark> {
        let path = Some(self.files.bookmark()).filter(|_| !self.settings.get().origin.diskless)?;
        let text = fs::read_to_string(&path).ok()?;
        fs::remove_file(path).ok()?;
        let [id, offset, db, print] = text.split_ascii_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let bookmark =
            Bookmark { id: id.into(), offset: offset.parse().ok()?, db: db.parse().ok()? };
        let is_sound = id.len() == 40 && bookmark.db < self.keyspace.databases;
        (is_sound && print.parse() == Ok(self.files.fingerprint().ok()?)).then_some(bookmark)
    }
}
