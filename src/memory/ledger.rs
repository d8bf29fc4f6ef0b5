//! Whose each allocated byte is. Like the allocator, the ledger serves the whole process.
//!
//! A byte is data unless something says otherwise:
//!
//! - A `Meter` takes what some threads allocate as work, until it is committed. So nobody has to
//!   estimate a job's scratch space, and nobody else ever sees it as data.
//! - A `Charge` moves a known number of bytes to another account, for as long as it lives.
//! - `retained` counts what only frozen views keep.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use super::{resident, retained};

/// A thread reports a balance once it has moved this far, so that threads share no hot counter.
const REPORT_BYTES: isize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Account {
    /// Keys, values and the dictionary, and what the server itself needs.
    Data,
    /// Scratch space, scripts' heaps and undo copies.
    Work,
    /// Input, queued commands and unsent replies.
    Clients,
    /// What only a frozen view keeps, and a dictionary on its way out.
    Retained,
    /// The buffers of the log and of the replicas.
    Streams,
}

const ACCOUNTS: usize = 5;

static BALANCES: [AtomicIsize; ACCOUNTS] = [const { AtomicIsize::new(0) }; ACCOUNTS];
static IS_COUNTED: AtomicBool = AtomicBool::new(false);

struct Local {
    unreported: [Cell<isize>; ACCOUNTS],
    /// All that the thread has reported as data or to a meter.
    reported: Cell<isize>,
    /// Null, or the meter whose `measure` is running.
    meter: Cell<*const Meter>,
    has_uncommitted: Cell<bool>,
}

thread_local! {
    static LOCAL: Local = const {
        Local {
            unreported: [const { Cell::new(0) }; ACCOUNTS],
            reported: Cell::new(0),
            meter: Cell::new(ptr::null()),
            has_uncommitted: Cell::new(false),
        }
    };
}

impl Local {
    /// Says whether it is time to report.
    #[inline]
    fn add(&self, account: Account, bytes: isize) -> bool {
        let unreported = &self.unreported[account as usize];
        unreported.set(unreported.get() + bytes);
        unreported.get().abs() >= REPORT_BYTES
    }

    fn meter(&self) -> Option<&Meter> {
        // SAFETY: `measure` borrows the meter for as long as the pointer is set.
        unsafe { self.meter.get().as_ref() }
    }
}

fn post(account: Account, bytes: isize) {
    if bytes != 0 {
        BALANCES[account as usize].fetch_add(bytes, Relaxed);
    }
}

/// For the allocator. It allocates nothing.
#[inline]
pub(super) fn note_allocated(bytes: isize) {
    if LOCAL.with(|local| local.add(Account::Data, bytes)) {
        report_from_allocator();
    }
}

#[cold]
fn report_from_allocator() {
    if !IS_COUNTED.load(Relaxed) {
        IS_COUNTED.store(true, Relaxed);
    }
    report();
}

/// Reports this thread's balances. A thread that is about to end calls it.
pub fn report() {
    LOCAL.with(|local| {
        for account in [Account::Work, Account::Clients, Account::Retained, Account::Streams] {
            post(account, local.unreported[account as usize].take());
        }
        let bytes = local.unreported[Account::Data as usize].take();
        local.reported.set(local.reported.get() + bytes);
        let Some(meter) = local.meter() else { return post(Account::Data, bytes) };
        // What is freed beyond the meter's own was data.
        let before = meter.0.fetch_add(bytes, Relaxed);
        let work = (before + bytes).max(0) - before.max(0);
        post(Account::Work, work);
        post(Account::Data, bytes - work);
        local.has_uncommitted.set(true);
    });
}

/// What this thread has allocated, less what it has freed. Only differences mean anything.
pub(super) fn allocated_here() -> isize {
    LOCAL.with(|local| local.reported.get() + local.unreported[Account::Data as usize].get())
}

/// Bytes in an account other than `Data`. Dropping it gives them back.
pub struct Charge {
    account: Account,
    bytes: usize,
}

impl Charge {
    pub const fn new(account: Account) -> Self {
        Self { account, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Call it on the thread that has just allocated or freed the difference.
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        let more = bytes as isize - std::mem::replace(&mut self.bytes, bytes) as isize;
        if more == 0 {
            return;
        }
        let is_due = LOCAL.with(|it| it.add(self.account, more) | it.add(Account::Data, -more));
        // A debug build asserts that the balances return to zero, so it keeps them exact.
        if is_due || cfg!(debug_assertions) {
            report();
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// What some threads have allocated for one piece of work.
#[derive(Default)]
pub struct Meter(AtomicIsize);

/// Puts back the thread's meter from before, however its scope ends.
struct Restore(*const Meter);

impl Drop for Restore {
    fn drop(&mut self) {
        LOCAL.with(|local| local.meter.set(self.0));
    }
}

impl Meter {
    /// Takes what this thread allocates while `work` runs.
    #[inline]
    pub fn measure<R>(&self, work: impl FnOnce() -> R) -> R {
        let _restore = Restore(LOCAL.with(|local| local.meter.replace(self)));
        work()
    }

    /// Empties it, and gives what it had as work.
    fn take(&self) -> isize {
        let work = self.0.swap(0, Relaxed).max(0);
        post(Account::Work, -work);
        work
    }

    /// Passes what is still allocated to the calling thread, as if that had allocated it.
    pub fn hand_over(&self) {
        let work = self.take();
        LOCAL.with(|local| local.add(Account::Data, work));
        report();
    }
}

impl Drop for Meter {
    #[inline]
    fn drop(&mut self) {
        if *self.0.get_mut() > 0 {
            self.hand_over();
        }
    }
}

/// Runs `work`, of which only what stays allocated afterwards becomes data.
#[inline]
pub fn metered<R>(work: impl FnOnce() -> R) -> R {
    Meter::default().measure(work)
}

/// Whether `commit` may have anything to do.
#[inline]
pub fn has_uncommitted() -> bool {
    LOCAL.with(|local| local.has_uncommitted.get())
}

/// Makes data of what is on this thread's meter. First charge whatever is not data.
pub fn commit() {
    LOCAL.with(|local| {
        post(Account::Data, local.meter().map_or(0, Meter::take));
        local.has_uncommitted.set(false);
    });
}

/// Whether the program runs on `Allocator`. One that embeds the server may not.
#[inline]
pub fn is_counted() -> bool {
    IS_COUNTED.load(Relaxed)
}

#[inline]
fn posted(account: Account) -> isize {
    BALANCES[account as usize].load(Relaxed)
}

#[inline]
pub fn balance(account: Account) -> usize {
    let bytes = match account {
        // Without the allocator's count, the balance is what has been charged elsewhere, negated.
        Account::Data if !is_counted() => resident() as isize + posted(account),
        Account::Data => {
            // First, so that a view which ends between the two readings does not count as data.
            let retained = retained::bytes();
            posted(account) - retained
        }
        Account::Retained => posted(account) + retained::bytes(),
        _ => posted(account),
    };
    bytes.max(0) as usize
}

/// All accounts together; resident bytes in a program with an allocator of its own.
pub fn used() -> usize {
    match is_counted() {
        true => BALANCES.iter().map(|it| it.load(Relaxed)).sum::<isize>().max(0) as usize,
        false => resident(),
    }
}
