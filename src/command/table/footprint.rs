//! What a command may cost in memory, which matters only under `maxmemory`.

use super::{Command, flags};
use crate::keyspace::{Locked, Value};
use crate::resp::Args;
use crate::set::Set;

/// What one argument may take beside its bytes: as a member with a deadline, and as an effect.
const ARGUMENT_BYTES: usize = 128;
/// One argument may make a command copy, or hold, a segment of about this size.
const SEGMENT_BYTES: usize = 8192;

impl Command {
    fn for_each_value(&self, keys: &Locked, args: Args, mut visit: impl FnMut(&Value)) {
        self.keys.visit(args, |name, _| keys.peek(keys.key(name)).into_iter().for_each(&mut visit));
    }

    /// For sources with a pattern that have to meet others as text.
    fn spelling_bytes(&self, keys: &Locked, args: Args) -> usize {
        let mut sets = Vec::new();
        self.keys.visit(args, |name, _| sets.extend(keys.peek_set(keys.key(name)).unwrap_or(None)));
        Set::spelling_bytes(sets.into_iter())
    }

    /// An estimate of the most that it takes while it runs.
    pub fn memory_of(&self, keys: &Locked, args: Args) -> usize {
        let mut of_keys = 0usize;
        self.for_each_value(keys, args, |value| {
            of_keys = of_keys.saturating_add(value.estimated_bytes());
        });
        if self.flags.has(flags::BUILDS) {
            of_keys = of_keys.saturating_add(self.spelling_bytes(keys, args));
        } else {
            of_keys = of_keys.min(args.len() * SEGMENT_BYTES);
        }
        let built = self.builds.map_or(0, |size| size(args).unwrap_or(usize::MAX));
        of_keys
            .saturating_add(built)
            .saturating_add(args.len() * ARGUMENT_BYTES + 3 * args.extent())
    }

    /// Whether it is a removal that would copy memory which something else still needs.
    pub fn would_unshare(&self, keys: &Locked, args: Args) -> bool {
        if !self.flags.has(flags::SHRINKS) {
            return false;
        }
        let mut shares = false;
        self.for_each_value(keys, args, |value| {
            let Value::Set(set) = value else { return };
            shares |= match self.flags.has(flags::MEMBERWISE) {
                true => args.from(1).any(|member| set.shares(member.into())),
                // Refusing by who was drawn would make the draw unfair.
                false => set.shares_any(),
            };
        });
        shares
    }
}
