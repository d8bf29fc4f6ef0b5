//! Compiled scripts, by the SHA-1 of their text.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

use super::source::{QUICK_SOURCE, Script, ScriptError, sha1_hex};

/// As in Redis, only this many scripts that came with `EVAL` are kept.
const MAX_PASSING: usize = 500;
const MAX_BYTES: usize = 128 << 20;
/// About what a script takes beside its bytecode.
const OVERHEAD: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    /// `EVAL`: its client has the text, and can send it again.
    WhileUsed,
    /// `SCRIPT LOAD`.
    ForGood,
}

#[derive(PartialEq, Eq)]
struct Sha([u8; 40]);

/// Its first 64 bits tell it apart as well as all would.
impl Hash for Sha {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(&self.0[..16]);
    }
}

struct Kept {
    script: Arc<Script>,
    /// `Scripts::insertions` at its last use, which orders uses as finely as eviction needs.
    used: AtomicU64,
}

#[derive(Default)]
struct Scripts {
    by_sha: HashMap<Sha, Kept>,
    /// Those that may be evicted.
    passing: Vec<Sha>,
    bytes: usize,
    insertions: u64,
    evictions: u64,
}

#[derive(Default)]
pub struct Cache {
    scripts: RwLock<Scripts>,
    /// Raised, under that lock, whenever they may have changed.
    version: AtomicU64,
    /// Long scripts are compiled one at a time, which bounds the memory of all clients together.
    compiling: Mutex<()>,
}

/// A script that a connection keeps at hand, so that running it again writes to nothing shared.
pub struct Found {
    pub script: Arc<Script>,
    version: u64,
}

impl Found {
    /// No account would show a larger one that only connections keep.
    pub fn is_worth_keeping(&self) -> bool {
        self.script.bytecode.len() <= 4096
    }
}

fn bytes_of(script: &Script) -> usize {
    script.bytecode.len() + OVERHEAD
}

impl Scripts {
    /// False if there is none that may go.
    fn evict_one(&mut self) -> bool {
        let used = |&index: &usize| self.by_sha[&self.passing[index]].used.load(Relaxed);
        let Some(oldest) = (0..self.passing.len()).min_by_key(used) else { return false };
        if let Some(kept) = self.by_sha.remove(&self.passing.remove(oldest)) {
            self.bytes -= bytes_of(&kept.script);
            self.evictions += 1;
        }
        true
    }

    fn insert(&mut self, script: &Arc<Script>, keep: Keep) -> Result<(), ScriptError> {
        if self.by_sha.contains_key(&Sha(script.sha)) {
            self.passing.retain(|sha| sha.0 != script.sha || keep == Keep::WhileUsed);
            return Ok(());
        }
        if keep == Keep::WhileUsed && self.passing.len() == MAX_PASSING {
            self.evict_one();
        }
        while self.bytes + bytes_of(script) > MAX_BYTES {
            if !self.evict_one() {
                return if keep == Keep::ForGood { Err(ScriptError::CacheFull) } else { Ok(()) };
            }
        }
        self.bytes += bytes_of(script);
        let used = AtomicU64::new(self.insertions);
        self.insertions += 1;
        self.by_sha.insert(Sha(script.sha), Kept { script: script.clone(), used });
        self.passing.extend((keep == Keep::WhileUsed).then_some(Sha(script.sha)));
        Ok(())
    }
}

impl Cache {
    /// `sha` is in either letter case.
    pub fn find(&self, sha: &[u8]) -> Option<Arc<Script>> {
        let mut sha: [u8; 40] = sha.try_into().ok()?;
        sha.make_ascii_lowercase();
        let scripts = self.scripts.read();
        let kept = scripts.by_sha.get(&Sha(sha))?;
        if kept.used.load(Relaxed) != scripts.insertions {
            kept.used.store(scripts.insertions, Relaxed);
        }
        Some(kept.script.clone())
    }

    /// The same, for one who has found `last` before.
    pub fn find_again(&self, sha: &[u8], last: Option<Found>) -> Option<Found> {
        let version = self.version.load(SeqCst);
        let last = last.filter(|last| last.version == version && last.script.sha == sha);
        last.or_else(|| Some(Found { script: self.find(sha)?, version }))
    }

    fn change(&self) -> RwLockWriteGuard<'_, Scripts> {
        let scripts = self.scripts.write();
        self.version.fetch_add(1, SeqCst);
        scripts
    }

    pub fn find_source(&self, source: &[u8]) -> Option<Arc<Script>> {
        self.find(&sha1_hex(source))
    }

    /// Compiles the script, unless it is known.
    pub fn load(
        &self,
        source: &[u8],
        keep: Keep,
        memory_limit: usize,
    ) -> Result<Arc<Script>, ScriptError> {
        let sha = sha1_hex(source);
        let script = match self.find(&sha) {
            Some(known) => known,
            None => {
                let _turn = (source.len() > QUICK_SOURCE).then(|| self.compiling.lock());
                Arc::new(Script::new(sha, source, memory_limit)?)
            }
        };
        self.change().insert(&script, keep)?;
        Ok(script)
    }

    /// Returns the scripts, for the caller to free.
    pub fn flush(&self) -> Box<dyn Send> {
        let scripts = &mut *self.change();
        let empty = Scripts { evictions: scripts.evictions, ..Scripts::default() };
        Box::new(std::mem::replace(scripts, empty))
    }

    pub fn reset_evictions(&self) {
        self.scripts.write().evictions = 0;
    }

    /// How many scripts there are, their bytes, and how many have been evicted.
    pub fn census(&self) -> (usize, usize, u64) {
        let scripts = self.scripts.read();
        (scripts.by_sha.len(), scripts.bytes, scripts.evictions)
    }
}
