//! A row of the command table, and the macros that write one.

use super::{Flags, KeyPositions, KeyUse, Scope};
use crate::command::call::{Call, CommandError};
use crate::keyspace::Locked;
use crate::resp::Args;

/// Takes the arguments after the command's name.
pub type Handler = for<'a> fn(&mut Call<'a, '_>, Args<'a>) -> Result<(), CommandError>;
/// Estimates the nanoseconds that a handler will take; zero if it will fail.
pub type Cost = fn(&Locked, Args) -> usize;

#[derive(Clone, Copy)]
pub struct Row {
    pub name: &'static str,
    /// `[optional]`, `(grouped)`, `one|other`, `repeated...`; keywords in capitals.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// The number of words with the name; if negative, the least number.
    pub arity: isize,
    pub flags: Flags,
    pub keys: KeyPositions,
    pub scope: Scope,
    /// What it does to each key; the last stands for the rest.
    pub uses: &'static [KeyUse],
    /// Categories of `ACL CAT` beyond those that its flags and its family give it.
    pub also_in: &'static [&'static str],
    pub run: Handler,
    pub cost: Option<Cost>,
    /// The bytes that it makes of its arguments, if far more than they take; `None` if unknown.
    pub builds: Option<fn(Args) -> Option<usize>>,
}

/// Declares a file's `ROWS`. The doc comment of a row is the command's summary. A row names its
/// `KeyPositions`, or else a `Scope` of every shard.
macro_rules! commands {
    (@keys Whole) => { commands!(@keys None) };
    (@keys Census) => { commands!(@keys None) };
    (@keys $keys:ident) => { $crate::command::table::KeyPositions::$keys };
    (@scope Whole) => { $crate::command::table::Scope::Whole };
    (@scope Census) => { $crate::command::table::Scope::Census };
    (@scope $keys:ident) => { $crate::command::table::Scope::Claims };
    (@optional) => { None };
    (@optional $cost:expr) => { Some($cost) };
    ($(#[doc = $summary:literal] $name:literal $syntax:literal, $arity:literal, $($flag:ident)|+,
        $keys:ident $(($($use:expr),+))?
        $(in [$($category:literal),+])? => $run:expr $(, cost $cost:expr $(, builds $builds:expr)?)?;)*) => {
        pub const ROWS: &[$crate::command::table::Row] = &[$($crate::command::table::Row {
            name: $name,
            syntax: $syntax,
            summary: $summary.trim_ascii(),
            arity: $arity,
            flags: $crate::command::table::Flags($($crate::command::table::flags::$flag.0)|+),
            keys: commands!(@keys $keys),
            scope: commands!(@scope $keys),
            uses: &[$($($use),+)?],
            also_in: &[$($($category),+)?],
            run: $run,
            cost: commands!(@optional $($cost)?),
            builds: commands!(@optional $($($builds)?)?),
        }),*];
    };
}

/// Adapts `fn(&mut Locked, typed arguments, extra...) -> Result<reply>`.
macro_rules! keyed {
    ($handler:expr $(, $extra:expr)*) => {
        |call, args| {
            let parsed = call.parse(args)?;
            $crate::command::call::reply::Reply::write($handler(call.keys, parsed $(, $extra)*)?, call.out);
            Ok(())
        }
    };
}

/// Adapts a handler that needs the session or the server as well.
macro_rules! direct {
    ($handler:expr $(, $extra:expr)*) => {
        |call, args| {
            let parsed = call.parse(args)?;
            $crate::command::call::reply::Reply::write($handler(call, parsed $(, $extra)*)?, call.out);
            Ok(())
        }
    };
}
pub(in crate::command) use {commands, direct, keyed};
