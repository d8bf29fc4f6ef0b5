//! What a key holds.

use crate::bits::Bits;
use crate::collections::{Buf, Expiring, NEVER};
use crate::set::{Deadline, Member, Set, SparseBits, parse_int};

#[derive(Clone)]
pub enum Value {
    Set(Set),
    Text(Buf<u8>),
    /// A string that is a canonical integer, which needs no allocation.
    Int(i64),
    /// A long string that is used as a bitmap.
    Sparse(SparseBits),
}

/// The key holds the other kind of value.
#[derive(Debug)]
pub struct WrongType;

impl Value {
    pub fn string(bytes: &[u8]) -> Self {
        parse_int(bytes).map_or_else(|| Value::Text(bytes.into()), Value::Int)
    }

    pub fn as_set(&self) -> Result<&Set, WrongType> {
        if let Value::Set(set) = self { Ok(set) } else { Err(WrongType) }
    }

    #[inline]
    pub fn as_string(&self) -> Result<Bits<'_>, WrongType> {
        match self {
            Value::Set(_) => Err(WrongType),
            Value::Text(bytes) => Ok(Bits::Plain(Member::Bytes(bytes))),
            Value::Int(value) => Ok(Bits::Plain(Member::Int(*value))),
            Value::Sparse(bits) => Ok(Bits::Sparse(bits)),
        }
    }

    pub fn type_name(&self) -> &'static str {
        if matches!(self, Value::Set(_)) { "set" } else { "string" }
    }

    /// Unlike `heap_bytes`, it takes the same short time for any size.
    pub fn estimated_bytes(&self) -> usize {
        match self {
            Value::Set(set) => set.estimated_bytes(),
            Value::Sparse(bits) => bits.estimated_bytes(),
            _ => self.heap_bytes(),
        }
    }

    /// About how many allocations dropping it frees.
    #[inline]
    pub fn allocations(&self) -> usize {
        match self {
            Value::Set(set) => set.allocations(),
            Value::Sparse(bits) => bits.allocations(),
            _ => 1,
        }
    }

    /// About what stays allocated when it is dropped.
    pub fn shared_bytes(&self) -> usize {
        match self {
            Value::Set(set) if set.shares_any() => set.estimated_own_bytes(),
            Value::Text(bytes) if bytes.is_shared() => bytes.heap_bytes(),
            Value::Sparse(bits) if bits.shares_any() => bits.estimated_bytes(),
            _ => 0,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Value::Set(set) => set.heap_bytes(),
            Value::Text(bytes) => bytes.heap_bytes(),
            Value::Int(_) => 0,
            Value::Sparse(bits) => bits.heap_bytes(),
        }
    }
}

#[derive(Clone)]
pub struct Entry {
    pub value: Value,
    pub deadline: Option<Deadline>,
}

impl From<Value> for Entry {
    fn from(value: Value) -> Self {
        Self { value, deadline: None }
    }
}

/// An entry as the table stores it: 16 bytes, so that keys without a deadline pay for none.
#[derive(Clone, Default)]
pub(crate) enum Slot {
    Lasting(Value),
    Timed(Box<(Value, Deadline)>),
    /// A heavy command has taken the key away, and will bring it back.
    #[default]
    Reserved,
}

const _: () = assert!(size_of::<Slot>() <= 16);

impl From<Entry> for Slot {
    fn from(Entry { value, deadline }: Entry) -> Self {
        match deadline {
            None => Slot::Lasting(value),
            Some(deadline) => Slot::Timed(Box::new((value, deadline))),
        }
    }
}

impl Slot {
    pub fn into_entry(self) -> Option<Entry> {
        match self {
            Slot::Lasting(value) => Some(value.into()),
            Slot::Timed(timed) => Some(Entry { value: timed.0, deadline: Some(timed.1) }),
            Slot::Reserved => None,
        }
    }

    pub fn value(&self) -> Option<&Value> {
        match self {
            Slot::Lasting(value) => Some(value),
            Slot::Timed(timed) => Some(&timed.0),
            Slot::Reserved => None,
        }
    }

    pub fn value_mut(&mut self) -> Option<&mut Value> {
        match self {
            Slot::Lasting(value) => Some(value),
            Slot::Timed(timed) => Some(&mut timed.0),
            Slot::Reserved => None,
        }
    }

    /// Whether it could take the string in place.
    #[inline(always)]
    pub fn try_overwrite(&mut self, bytes: &[u8], deadline: Option<Deadline>) -> bool {
        let Some(Value::Text(text)) = self.value_mut() else { return false };
        if parse_int(bytes).is_some() || !text.try_overwrite(bytes) {
            return false;
        }
        self.set_deadline(deadline);
        true
    }

    #[inline(always)]
    pub fn set_deadline(&mut self, deadline: Option<Deadline>) {
        match (self, deadline) {
            (Slot::Timed(timed), Some(deadline)) => timed.1 = deadline,
            (Slot::Lasting(_), None) => {}
            (slot, _) => slot.repack(deadline),
        }
    }

    fn repack(&mut self, deadline: Option<Deadline>) {
        if let Some(entry) = std::mem::take(self).into_entry() {
            *self = Entry { deadline, ..entry }.into();
        }
    }

    pub fn deadline(&self) -> Option<Deadline> {
        if let Slot::Timed(timed) = self { Some(timed.1) } else { None }
    }

    pub fn has_expired(&self, now: u64) -> bool {
        self.deadline().is_some_and(|deadline| deadline.0 <= now)
    }

    /// Whether the key is gone for clients, though it has not been removed yet.
    pub fn is_dead(&self, now: u64) -> bool {
        self.has_expired(now) || matches!(self.value(), Some(Value::Set(set)) if set.is_spent(now))
    }
}

impl Expiring for Slot {
    #[inline]
    fn due(&self) -> u64 {
        let members = if let Some(Value::Set(set)) = self.value() { set.due() } else { NEVER };
        self.deadline().map_or(members, |deadline| deadline.0.min(members))
    }
}
