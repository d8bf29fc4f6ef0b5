//! `notify-keyspace-events`: which classes of event are published, and on which channels.

use super::kinds::{Invalid, Kind};

/// In the order in which Redis shows them. Those of types that we lack are kept, and never occur.
const LETTERS: &[u8] = b"g$lshzxetdnocaKEmSTIV";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct EventClasses(pub u32);

impl EventClasses {
    pub const GENERIC: Self = Self::of(b"g");
    pub const STRING: Self = Self::of(b"$");
    pub const SET: Self = Self::of(b"s");
    pub const EXPIRED: Self = Self::of(b"x");
    pub const EVICTED: Self = Self::of(b"e");
    pub const NEW: Self = Self::of(b"n");
    pub const OVERWRITTEN: Self = Self::of(b"o");
    pub const TYPE_CHANGED: Self = Self::of(b"c");
    pub const MISS: Self = Self::of(b"m");
    /// The channels that are named for the key, and those named for the event.
    pub const BY_KEY: Self = Self::of(b"K");
    pub const BY_EVENT: Self = Self::of(b"E");
    /// The channels that name members: for the key, for the event, for each member, and for the event and key.
    pub const MEMBERS_BY_KEY: Self = Self::of(b"S");
    pub const MEMBERS_BY_EVENT: Self = Self::of(b"T");
    pub const BY_MEMBER: Self = Self::of(b"I");
    pub const MEMBERS_BY_BOTH: Self = Self::of(b"V");
    /// What `A` stands for.
    const USUAL: Self = Self::of(b"g$lshzxetda");

    /// Leaves out a letter that is none of ours.
    const fn of(mut letters: &[u8]) -> Self {
        let mut bits = 0;
        while let [letter, rest @ ..] = letters {
            let mut index = 0;
            while index < LETTERS.len() {
                bits |= ((LETTERS[index] == *letter) as u32) << index;
                index += 1;
            }
            letters = rest;
        }
        Self(bits)
    }

    #[inline]
    pub fn has(self, classes: Self) -> bool {
        self.0 & classes.0 == classes.0
    }

    /// None, unless there is a channel to publish them on.
    pub fn published(self) -> Self {
        const CHANNELS: EventClasses = EventClasses::of(b"KESTIV");
        if self.0 & CHANNELS.0 != 0 { self } else { Self::default() }
    }

    #[inline]
    pub fn names_members(self) -> bool {
        const CHANNELS: EventClasses = EventClasses::of(b"STIV");
        self.has(Self::SET) && self.0 & CHANNELS.0 != 0
    }
}

pub struct Letters;

impl Kind<EventClasses> for Letters {
    fn read(&self, text: &[u8], value: &mut EventClasses) -> Result<(), Invalid> {
        if !text.iter().all(|letter| *letter == b'A' || LETTERS.contains(letter)) {
            let why = "Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.";
            return Err(Invalid::Other(why));
        }
        *value = EventClasses::of(text);
        if text.contains(&b'A') {
            value.0 |= EventClasses::USUAL.0;
        }
        Ok(())
    }

    fn show(&self, value: &EventClasses) -> Vec<u8> {
        let mut text = Vec::new();
        let mut rest = *value;
        if value.has(EventClasses::USUAL) {
            text.push(b'A');
            rest.0 &= !EventClasses::USUAL.0;
        }
        text.extend(LETTERS.iter().filter(|&&letter| rest.has(EventClasses::of(&[letter]))));
        text
    }
}
