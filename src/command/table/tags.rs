//! Hash tags, by which a proxy keeps keys on one node.

use super::{Command, KeyPositions, flags};
use crate::cluster::tag_of;
use crate::command::call::CommandError;
use crate::resp::Args;

/// The tag that some keys must share. The first of them sets it.
#[derive(Default)]
pub struct OneTag(Option<Box<[u8]>>);

impl OneTag {
    pub fn admit_key(&mut self, key: &[u8]) -> Result<(), CommandError> {
        let tag = tag_of(key);
        if **self.0.get_or_insert_with(|| tag.into()) == *tag {
            Ok(())
        } else {
            Err(CommandError::CrossSlot)
        }
    }

    pub fn admit(&mut self, command: &Command, args: Args) -> Result<(), CommandError> {
        let mut outcome = Ok(());
        command.keys.visit(args, |key, _| {
            if outcome.is_ok() {
                outcome = self.admit_key(key);
            }
        });
        outcome?;
        // A pattern's tag must be whole before the member is put in.
        for pattern in args.from(1).filter(|_| command.keys == KeyPositions::Sorted) {
            let Some(star) = memchr::memchr(b'*', pattern) else { continue };
            if tag_of(&pattern[..star]).len() == star {
                return Err(CommandError::CrossSlot);
            }
            self.admit_key(&pattern[..star])?;
        }
        Ok(())
    }
}

/// `require-hash-tags`, for a command by itself.
#[cold]
pub fn check_alone(command: &Command, args: Args) -> Result<(), CommandError> {
    if command.flags.has(flags::SPLIT) || command.keys == KeyPositions::First {
        return Ok(());
    }
    OneTag::default().admit(command, args)
}

/// Checks the command inside a `VIA`.
pub fn check_routed(tag: &[u8], command: &Command, args: Args) -> Result<(), CommandError> {
    if command.flags.has(flags::BINDS | flags::WRAPS) {
        return Err(CommandError::NotRoutable(command.name));
    }
    if command.also_in.contains(&"blocking") {
        return Err(CommandError::BlocksProxy(command.name));
    }
    let mut one = OneTag(Some(tag_of(tag).into()));
    one.admit(command, args).map_err(|_| CommandError::OffTag)
}
