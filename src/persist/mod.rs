//! Keeps the data on disk: a snapshot, the logs that follow it, and Redis's own files.

mod bookmark;
mod check;
mod disk;
mod drill;
mod dump_name;
mod files;
mod load;
mod log;
pub mod rdb;
pub mod record;
mod saving;
pub mod snapshot;
mod startup;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

pub use self::bookmark::Bookmark;
pub use self::check::{check, check_bytes};
pub use self::disk::{DataFile, Disk, RealDisk};
pub use self::drill::{DiskFault, Drill};
use self::files::{Files, Lock};
pub use self::load::{Progress, Replay};
pub use self::log::Log;
pub use self::saving::{Job, Status};
use crate::config::{Config, Settings};
use crate::keyspace::Keyspace;

/// What the files on disk are known to be. Whoever holds it is the only one to add or remove any.
#[derive(Default)]
struct Store {
    lock: Option<Lock>,
    lineage: u64,
    /// The highest in use.
    generation: u64,
}

pub struct Persistence {
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    pub disk: Arc<Drill>,
    files: Files,
    store: Mutex<Store>,
    pub log: Log,
    /// How long the last snapshot held every shard.
    pub freeze_micros: AtomicU64,
    pub status: Mutex<Status>,
    pub progress: Progress,
    is_loading: AtomicBool,
    has_save_failed: AtomicBool,
    /// Makes a snapshot that is being written give up.
    is_interrupted: AtomicBool,
}

/// Why writes are refused.
pub enum Refusal {
    Log(String),
    Snapshot,
}

impl Persistence {
    pub fn new(keyspace: Arc<Keyspace>, settings: Arc<Settings>, disk: Arc<dyn Disk>) -> Self {
        let disk = Arc::new(Drill::new(disk));
        Self {
            log: Log::new(keyspace.clone(), settings.clone(), disk.clone()),
            files: Files::of(&settings.get()),
            store: Mutex::new(Store { lineage: rand::random(), ..Store::default() }),
            status: Mutex::new(Status::new(keyspace.clock.seconds())),
            keyspace,
            settings,
            disk,
            progress: Progress::default(),
            is_loading: AtomicBool::new(true),
            freeze_micros: AtomicU64::default(),
            has_save_failed: AtomicBool::new(false),
            is_interrupted: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn is_loading(&self) -> bool {
        self.is_loading.load(Ordering::Acquire)
    }

    pub fn has_save_failed(&self) -> bool {
        self.has_save_failed.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn refusal(&self, config: &Config) -> Option<Refusal> {
        if self.has_save_failed() && config.stop_writes_on_bgsave_error && !config.save.is_empty() {
            return Some(Refusal::Snapshot);
        }
        self.log.failure().map(Refusal::Log)
    }
}
