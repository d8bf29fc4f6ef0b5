//! The latest commands that took too long.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Cause, Client};
use crate::config::Config;
use crate::resp::{Args, OwnedArgs, Writer};

/// An expression keeps this many bytes, however few other arguments do.
const EXPRESSION_BYTES: usize = 4096;

/// All that a request has waited, and what for the longest.
#[derive(Clone, Copy)]
pub struct Waited(pub Duration, pub Cause);

pub struct SlowCommand {
    id: u64,
    unix_seconds: u64,
    micros: u64,
    args: OwnedArgs,
    address: String,
    name: Box<str>,
}

#[derive(Default)]
struct Entries {
    /// Newest first.
    list: VecDeque<SlowCommand>,
    next_id: u64,
}

#[derive(Default)]
pub struct Slowlog(Mutex<Entries>);

fn shortened(arg: &[u8], most: usize) -> Vec<u8> {
    match arg.split_at_checked(most) {
        Some((start, rest)) if !rest.is_empty() => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}

/// At most `most` of them, of which the last says how many are left out.
fn some_of(args: Args, most: usize, config: &Config) -> Vec<Vec<u8>> {
    let kept = if args.len() > most { most - 1 } else { args.len() };
    let more = (kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept));
    let shorten = |arg: &[u8]| shortened(arg, config.slowlog_argument_bytes);
    args.take(kept).map(shorten).chain(more.map(String::into_bytes)).collect()
}

/// What follows the keys of a query says what it did, so the keys make way for it.
fn some_of_query(args: Args, keys_end: usize, config: &Config) -> Vec<Vec<u8>> {
    let most = config.slowlog_arguments;
    let mut rest = some_of(args.from(keys_end), (most / 2).max(3), config);
    // The expression comes first, or after a keyword.
    for (shown, arg) in rest.iter_mut().zip(args.from(keys_end)).take(2) {
        if arg.contains(&b'$') {
            *shown = shortened(arg, config.slowlog_argument_bytes.max(EXPRESSION_BYTES));
        }
    }
    let room = most.saturating_sub(rest.len()).max(2);
    let start = { args }.split_off(keys_end).unwrap_or(args);
    [some_of(start, room, config), rest].concat()
}

impl SlowCommand {
    /// `keys_end` is where a query's keys end. An entry has no field for the wait that clients would
    /// accept, so that is a last argument.
    pub fn new(
        unix_seconds: u64,
        (micros, waited): (u64, Option<Waited>),
        (args, keys_end): (Args, Option<usize>),
        by: &Client,
        config: &Config,
    ) -> Self {
        let mut words = match keys_end {
            Some(end) => some_of_query(args, end, config),
            None => some_of(args, config.slowlog_arguments, config),
        };
        if let Some(Waited(time, cause)) = waited.filter(|it| it.0.as_millis() > 0) {
            words.push(format!("... (waited {} ms: {})", time.as_millis(), cause.name()).into());
        }
        let (args, address) = (words.into_iter().collect(), by.peer.address.clone());
        let name = by.status.lock().name.clone();
        Self { id: 0, unix_seconds, micros, args, address, name }
    }

    pub fn heap_bytes(&self) -> usize {
        self.args.heap_bytes()
    }
}

impl Slowlog {
    pub fn record(&self, command: SlowCommand, keep: usize) {
        let entries = &mut *self.0.lock();
        entries.list.push_front(SlowCommand { id: entries.next_id, ..command });
        entries.next_id += 1;
        entries.list.truncate(keep);
    }

    pub fn count(&self) -> usize {
        self.0.lock().list.len()
    }

    pub fn clear(&self) {
        self.0.lock().list.clear();
    }

    pub fn write_newest(&self, count: usize, out: &mut Writer) {
        let list = &self.0.lock().list;
        out.array(count.min(list.len()));
        for entry in list.iter().take(count) {
            out.array(6);
            [entry.id, entry.unix_seconds, entry.micros].iter().for_each(|&n| out.int(n as i64));
            out.array(entry.args.args().len());
            entry.args.args().for_each(|arg| out.bulk(arg));
            out.bulk(&entry.address);
            out.bulk(&*entry.name);
        }
    }
}
