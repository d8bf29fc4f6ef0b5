//! Huge pages, only where they cost no memory.
//!
//! They spare lookups in large data a walk of the page tables. But the system makes all 2 MB of one
//! resident for a single byte, and fills in again what the allocator has given back. So the process
//! forbids them, and asks for one wherever the small pages are nearly all in use.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

const HUGE_BYTES: usize = 2 << 20;
const SMALL_BYTES: usize = 4096;
const SMALL_PER_HUGE: usize = HUGE_BYTES / SMALL_BYTES;
/// A huge page may add this many small ones that were not in use: 3%.
const MOST_MISSING: usize = SMALL_PER_HUGE / 32;
/// The allocator's arenas are at least this large, and no thread's stack is.
const LEAST_ARENA: usize = 32 << 20;
/// A pass starts once this share of the resident memory is new.
const NEW_SHARE: usize = 64;
/// One step takes about this long at most.
const STEP_TIME: Duration = Duration::from_millis(80);
/// After each page, which takes about a millisecond. It may share its core with the connections,
/// and their page faults wait for it.
const REST: Duration = Duration::from_millis(2);

/// The process forbade huge pages itself, and the system has them turned on.
static MAY_COLLAPSE: AtomicBool = AtomicBool::new(false);

/// Keeps the process on small pages. Call it first thing.
pub fn start_small() {
    if system::are_forbidden() {
        return;
    }
    system::forbid(true);
    let mode = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    let is_on = mode.is_ok_and(|mode| !mode.contains("[never]"));
    // SAFETY: `sysconf` only reads a constant.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    MAY_COLLAPSE.store(is_on && page_bytes == SMALL_BYTES, Ordering::Relaxed);
}

/// Passes over the heap, a step at a time.
#[derive(Default)]
pub struct HugePages {
    /// What is left of this pass.
    arenas: Vec<Range<usize>>,
    faults_at_start: usize,
}

impl HugePages {
    /// Whether a pass is under way, or enough memory is new to start one.
    pub fn has_work(&self) -> bool {
        if !MAY_COLLAPSE.load(Ordering::Relaxed) {
            return false;
        }
        let new_bytes = (system::faults() - self.faults_at_start) * SMALL_BYTES;
        !self.arenas.is_empty() || new_bytes > HUGE_BYTES.max(super::used() / NEW_SHARE)
    }

    /// It blocks.
    pub fn step(&mut self) {
        if self.arenas.is_empty() {
            self.faults_at_start = system::faults();
            self.arenas = arenas(&std::fs::read_to_string("/proc/self/maps").unwrap_or_default());
        }
        let Ok(page_map) = File::open("/proc/self/pagemap") else {
            return MAY_COLLAPSE.store(false, Ordering::Relaxed);
        };
        let started = Instant::now();
        while let Some(arena) = self.arenas.last_mut()
            && started.elapsed() < STEP_TIME
        {
            if missing_pages(&page_map, arena.start) <= MOST_MISSING {
                let collapsing = Instant::now();
                system::collapse(arena.start);
                if collapsing.elapsed() > REST / 20 {
                    std::thread::sleep(REST);
                }
            }
            arena.start += HUGE_BYTES;
            self.arenas.pop_if(|arena| arena.start == arena.end);
        }
    }
}

/// How many small pages of the huge one at `start` are not resident. `mincore` would tell, but
/// systemd's usual filter kills for it.
fn missing_pages(page_map: &File, start: usize) -> usize {
    const PRESENT: u64 = 1 << 63;
    let mut entries = [[0u8; 8]; SMALL_PER_HUGE];
    _ = page_map.read_exact_at(entries.as_flattened_mut(), (start / SMALL_BYTES * 8) as u64);
    entries.iter().filter(|&&entry| u64::from_ne_bytes(entry) & PRESENT == 0).count()
}

/// The large anonymous mappings, cut to whole huge pages.
fn arenas(maps: &str) -> Vec<Range<usize>> {
    let arena = |line: &str| {
        let [range, "rw-p", _, _, "0", ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let (start, end) = range.split_once('-')?;
        let start = usize::from_str_radix(start, 16).ok()?.next_multiple_of(HUGE_BYTES);
        let end = usize::from_str_radix(end, 16).ok()? / HUGE_BYTES * HUGE_BYTES;
        Some(start..end).filter(|range| range.len() >= LEAST_ARENA)
    };
    maps.lines().filter_map(arena).collect()
}

#[cfg(target_os = "linux")]
mod system {
    use super::HUGE_BYTES;

    /// Linux 6.1 and later. Not every C library names it.
    const MADV_COLLAPSE: i32 = 25;

    pub fn are_forbidden() -> bool {
        // SAFETY: this request takes no pointer.
        unsafe { libc::prctl(libc::PR_GET_THP_DISABLE, 0usize, 0usize, 0usize, 0usize) != 0 }
    }

    pub fn forbid(forbids: bool) {
        // SAFETY: this request takes no pointer.
        unsafe {
            libc::prctl(libc::PR_SET_THP_DISABLE, usize::from(forbids), 0usize, 0usize, 0usize)
        };
    }

    pub fn faults() -> usize {
        // SAFETY: all zeroes is a valid `rusage`, and `getrusage` writes only to it.
        unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_SELF, &mut usage);
            usage.ru_minflt as usize
        }
    }

    /// A failure leaves the small pages, which serve as well.
    pub fn collapse(start: usize) {
        forbid(false);
        // SAFETY: this advice changes no contents, whatever is mapped there.
        unsafe { libc::madvise(start as *mut _, HUGE_BYTES, MADV_COLLAPSE) };
        forbid(true);
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub fn are_forbidden() -> bool {
        true
    }

    pub fn forbid(_: bool) {}

    pub fn faults() -> usize {
        0
    }

    pub fn collapse(_: usize) {}
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_large_anonymous_mappings_are_arenas() {
        let maps = "10100000-20100000 rw-p 00000000 00:00 0 [anon:mimalloc]\n\
                    30000000-30800000 rw-p 00000000 00:00 0\n\
                    40000000-50000000 ---p 00000000 00:00 0\n\
                    60000000-70000000 rw-p 00000000 fe:01 77 /some/file\n";
        assert_eq!(super::arenas(maps), vec![0x1020_0000..0x2000_0000; 1]);
    }
}
