//! What kind of command a row is.

use std::ops::BitOr;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(pub u64);

impl Flags {
    #[inline]
    pub fn has(self, flags: Flags) -> bool {
        self.0 & flags.0 != 0
    }

    pub fn without(self, flags: Flags) -> Self {
        Self(self.0 & !flags.0)
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

pub const READ: Flags = Flags(1);
pub const WRITE: Flags = Flags(1 << 1);
/// May take memory, so `maxmemory` refuses it.
pub const DENY_OOM: Flags = Flags(1 << 2);
pub const FAST: Flags = Flags(1 << 3);
/// For operators. `MONITOR` does not show it.
pub const ADMIN: Flags = Flags(1 << 4);
pub const PUBSUB: Flags = Flags(1 << 5);
/// Runs on a replica that may not serve its data.
pub const STALE: Flags = Flags(1 << 14);
/// Its arguments are a key and members, which it looks up.
pub const LOOKUP: Flags = Flags(1 << 15);
pub const LOADING: Flags = Flags(1 << 6);
pub const ANYTIME: Flags = Flags(STALE.0 | LOADING.0);
/// Runs before `AUTH`.
pub const NO_AUTH: Flags = Flags(1 << 7);
/// Runs at once inside `MULTI`.
pub const IMMEDIATE: Flags = Flags(1 << 8);
pub const NO_MULTI: Flags = Flags(1 << 9);
/// Runs on a RESP2 connection that has subscribed.
pub const SUBSCRIBED: Flags = Flags(1 << 10);
/// Needs `enable-debug-command`.
pub const DEBUG: Flags = Flags(1 << 11);
/// Its arguments may hold a password.
pub const SECRET: Flags = Flags(1 << 12);
/// Only a name for its subcommands, which are the rows called `name|...`.
pub const FAMILY: Flags = Flags(1 << 13);
/// Changes only those members of its first key that its other arguments name.
pub const MEMBERWISE: Flags = Flags(1 << 16);
/// Removes part of a set, which takes memory if that part is shared.
pub const SHRINKS: Flags = Flags(1 << 17);
/// May build something as large as its keys.
pub const BUILDS: Flags = Flags(1 << 18);
/// Goes to the replicas though it writes nothing, so a pause of writes holds it too.
pub const RELAYED: Flags = Flags(1 << 19);

/// `EXEC`.
pub const ENDS_TRANSACTION: Flags = Flags(1 << 20);
/// Runs a script, which may use any key.
pub const SCRIPT: Flags = Flags(1 << 21);
pub const NO_SCRIPT: Flags = Flags(1 << 22);
/// Has no keys, and yet leaves no trace if the script that ran it starts over.
pub const REPEATABLE: Flags = Flags(1 << 23);
/// Runs while a script makes others get `BUSY`.
pub const WHILE_BUSY: Flags = Flags(1 << 24);
/// Its first argument is a channel; all of them are; all are patterns of channels.
pub const CHANNEL: Flags = Flags(1 << 25);
pub const CHANNELS: Flags = Flags(1 << 26);
pub const PATTERNS: Flags = Flags(1 << 27);
/// Cluster clients route it by its channels, as if they were keys.
pub const SHARDED: Flags = Flags(1 << 28);

/// Makes the server a primary or a replica.
pub const CHANGES_ROLE: Flags = Flags(1 << 29);
/// Fails while writes do for the disk's sake, so that Sentinel sees it.
pub const CHECKS_DISK: Flags = Flags(1 << 30);
/// Waits for another server, however little it does here.
pub const CALLS_OUT: Flags = Flags(1 << 31);

/// `VIA`: the command that counts is inside it.
pub const WRAPS: Flags = Flags(1 << 32);
/// A proxy splits it by node, so its keys need no common tag.
pub const SPLIT: Flags = Flags(1 << 33);
/// Changes its connection, which behind a proxy is that of many clients.
pub const BINDS: Flags = Flags(1 << 34);
/// Gives a value another name or database.
pub const MOVES_KEYS: Flags = Flags(1 << 35);
