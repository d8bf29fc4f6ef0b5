//! One table of settings, which serves the file, the flags and `CONFIG`.

mod events;
mod file;
mod foreign;
mod include;
mod kinds;
mod rewrite;
mod shard_map;
mod table;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard, RwLock};

pub use self::events::EventClasses;
pub use self::file::{ConfigError, Reader, read_lines};
pub(crate) use self::foreign::defaults as foreign_defaults;
pub use self::foreign::{Verdict, judge};
pub use self::kinds::{Bind, ClusterMode, Endpoint, Invalid, OutputLimit, Stop};
pub use self::rewrite::{forgive_folder_sync, replace_file, rewrite};
pub use self::shard_map::{SLOTS, Shard, ShardMap, Slots};
pub use self::table::{Change, Config, SETTINGS, Setting};

/// A `user` line, which is understood once the commands are known.
#[derive(Clone)]
pub struct UserLine {
    pub file: String,
    pub line: usize,
    /// The name, and then the rules.
    pub words: Vec<Vec<u8>>,
}

/// What a server is started with beside its settings.
#[derive(Clone, Default)]
pub struct Origin {
    pub file: Option<PathBuf>,
    /// Directives of Redis that were read and have no effect.
    pub ignored: BTreeMap<String, Vec<u8>>,
    /// For the log, which starts only after the settings are read.
    pub warnings: Vec<String>,
    /// `rename-command`: each old name, and the new one or none.
    pub renames: Vec<(Vec<u8>, Vec<u8>)>,
    pub users: Vec<UserLine>,
    /// A flag, or standard input, would undo a change of shards that the file has saved.
    pub overrides_shards: bool,
    /// Listen on a port that the system picks.
    pub any_port: bool,
    /// Neither read nor write data files.
    pub diskless: bool,
}

impl Config {
    /// Settings for a test: a free port on `127.0.0.1`, and no data files.
    pub fn ephemeral() -> Self {
        let origin = Origin { any_port: true, diskless: true, ..Origin::default() };
        let bind = vec![Bind { address: "127.0.0.1".into(), optional: false }];
        Self { origin, bind, save: Vec::new(), ..Self::default() }
    }

    /// Reads a configuration file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let mut reader = Reader::new(Self::default());
        reader.main_file(path.as_ref())?;
        Ok(reader.finish())
    }

    /// Changes one setting, named and written as for `CONFIG SET`.
    pub fn with(mut self, name: &str, value: &str) -> Result<Self, ConfigError> {
        let problem = |problem| ConfigError::new(name.into(), problem);
        let setting = Setting::find(name.as_bytes()).ok_or_else(|| problem(file::unknown(name)))?;
        (setting.set)(&mut self, value.as_bytes())
            .map_err(|why| problem(file::Problem::Value(setting.name, why)))?;
        self.origin.any_port &= setting.name != "port";
        self.origin.diskless &= setting.name != "dir";
        Ok(self)
    }

    /// As in Redis, a relative path starts from `dir`. An empty one means none.
    pub(crate) fn resolve(&self, path: &Path) -> Option<PathBuf> {
        (!path.as_os_str().is_empty()).then(|| self.dir.join(path))
    }

    /// Whether it answers cluster clients.
    pub(crate) fn is_cluster(&self) -> bool {
        self.cluster_mode != ClusterMode::Off
    }

    #[inline(always)]
    pub(crate) fn is_sharded(&self) -> bool {
        self.cluster_mode == ClusterMode::Static
    }

    /// Whether it has no shard yet, and waits for a split to give it one.
    pub(crate) fn is_spare(&self) -> bool {
        self.is_sharded() && self.shard.is_empty()
    }

    #[inline]
    pub(crate) fn own_shard(&self) -> Option<&Shard> {
        self.shards.named(&self.shard)
    }

    pub(crate) fn thread_count(&self) -> usize {
        match self.threads {
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            threads => threads,
        }
    }
}

/// The settings of a running server. Readers keep a copy, and check `version` to renew it.
pub struct Settings {
    current: RwLock<Arc<Config>>,
    version: AtomicU64,
    changing: Mutex<()>,
}

impl Settings {
    pub fn new(config: Config) -> Self {
        let (version, changing) = Default::default();
        Self { current: RwLock::new(Arc::new(config)), version, changing }
    }

    pub fn get(&self) -> Arc<Config> {
        self.current.read().clone()
    }

    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// Makes readers renew their copies, and what they keep beside them.
    pub fn renew(&self) {
        self.version.fetch_add(1, Ordering::Release);
    }

    /// Held from reading the settings until the file holds them, so that rewrites do not mix.
    pub fn rewriting(&self) -> MutexGuard<'_, ()> {
        self.changing.lock()
    }

    pub fn change(&self, change: impl FnOnce(&mut Config)) {
        let Ok(()) = self.update(|config| {
            change(config);
            Ok::<_, std::convert::Infallible>(())
        });
    }

    /// Applies all of `change`, or nothing if it fails.
    pub fn update<E>(&self, change: impl FnOnce(&mut Config) -> Result<(), E>) -> Result<(), E> {
        let mut current = self.current.write();
        let mut next = Config::clone(&current);
        change(&mut next)?;
        *current = Arc::new(next);
        self.renew();
        Ok(())
    }
}
