//! The system's limit on open files, which clients must never use up.

/// Descriptors kept for listeners, data files, the log, links to other servers, and refusals.
const RESERVED_FILES: u64 = 32;

/// Raises the limit as far as allowed, and returns how many clients fit within it.
pub fn make_room(clients: usize) -> usize {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: each call reads or writes only the `rlimit` that it is given.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) != 0 {
            return clients;
        }
        for wanted in [limit.rlim_max, clients as u64 + RESERVED_FILES] {
            let raised = libc::rlimit { rlim_cur: wanted, ..limit };
            if wanted > limit.rlim_cur && libc::setrlimit(libc::RLIMIT_NOFILE, &raised) == 0 {
                limit = raised;
            }
        }
    }
    usize::try_from(limit.rlim_cur.saturating_sub(RESERVED_FILES).max(1)).unwrap_or(usize::MAX)
}
