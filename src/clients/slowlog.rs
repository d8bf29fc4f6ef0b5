//! The latest commands that took too long.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::Client;
use crate::config::Config;
use crate::resp::{Args, OwnedArgs, Writer};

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

fn shortened(args: Args, config: &Config) -> OwnedArgs {
    let most = config.slowlog_arguments;
    let kept = if args.len() > most { most - 1 } else { args.len() };
    let shorten = |arg: &[u8]| match arg.split_at_checked(config.slowlog_argument_bytes) {
        Some((start, rest)) if !rest.is_empty() => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    };
    let more = (kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept));
    args.take(kept).map(shorten).chain(more.map(String::into_bytes)).collect()
}

impl SlowCommand {
    pub fn new(unix_seconds: u64, micros: u64, args: Args, by: &Client, config: &Config) -> Self {
        let (args, address) = (shortened(args, config), by.peer.address.clone());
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
