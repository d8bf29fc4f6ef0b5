//! `ACL LOG`: the latest requests that were denied.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::resp::Writer;

/// Like incidents within this many milliseconds are one entry, if it is among the latest few.
const GROUPING_TIME: u64 = 60_000;
const GROUPING_DEPTH: usize = 10;
/// An entry keeps this much of a name that a client chose.
const NAME_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Transaction,
    Script,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Incident {
    reason: Reason,
    context: Context,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl Incident {
    pub fn new(reason: Reason, context: Context, object: &[u8], user: &[u8]) -> Self {
        let shortened = |name: &[u8]| name[..name.len().min(NAME_BYTES)].to_vec();
        Self { reason, context, object: shortened(object), user: shortened(user) }
    }
}

struct LoggedIncident {
    incident: Incident,
    id: u64,
    count: u64,
    client: String,
    created: u64,
    updated: u64,
}

#[derive(Default)]
struct Entries {
    /// Newest first.
    list: VecDeque<LoggedIncident>,
    next_id: u64,
    /// By `Reason`.
    denials: [u64; 4],
}

#[derive(Default)]
pub struct Log(Mutex<Entries>);

impl Log {
    /// `client` is its line of `CLIENT LIST`, and `now` in Unix milliseconds.
    pub fn record(&self, incident: Incident, client: String, now: u64, keep: usize) {
        let entries = &mut *self.0.lock();
        entries.denials[incident.reason as usize] += 1;
        let is_alike = |old: &LoggedIncident| {
            old.incident == incident && now.abs_diff(old.updated) <= GROUPING_TIME
        };
        let alike = entries.list.iter().take(GROUPING_DEPTH).position(is_alike);
        let entry = match alike.and_then(|index| entries.list.remove(index)) {
            Some(old) => LoggedIncident { count: old.count + 1, client, updated: now, ..old },
            None => {
                let id = entries.next_id;
                entries.next_id += 1;
                LoggedIncident { incident, id, count: 1, client, created: now, updated: now }
            }
        };
        entries.list.push_front(entry);
        entries.list.truncate(keep);
    }

    pub fn clear(&self) {
        self.0.lock().list.clear();
    }

    pub fn denials(&self, reason: Reason) -> u64 {
        self.0.lock().denials[reason as usize]
    }

    pub fn reset_denials(&self) {
        self.0.lock().denials = [0; 4];
    }

    pub fn write_newest(&self, count: usize, now: u64, out: &mut Writer) {
        let list = &self.0.lock().list;
        out.array(count.min(list.len()));
        for entry in list.iter().take(count) {
            let Incident { reason, context, object, user } = &entry.incident;
            out.map(10);
            out.bulk("count");
            out.int(entry.count as i64);
            out.bulk("reason");
            out.bulk(["auth", "command", "key", "channel"][*reason as usize]);
            out.bulk("context");
            out.bulk(["toplevel", "multi", "lua"][*context as usize]);
            out.bulk("object");
            out.bulk(object);
            out.bulk("username");
            out.bulk(user);
            out.bulk("age-seconds");
            out.typed(
                b',',
                (now.saturating_sub(entry.updated) as f64 / 1000.0).to_string().as_bytes(),
            );
            out.bulk("client-info");
            out.bulk(entry.client.trim_end());
            let numbers = [
                ("entry-id", entry.id),
                ("timestamp-created", entry.created),
                ("timestamp-last-updated", entry.updated),
            ];
            for (name, number) in numbers {
                out.bulk(name);
                out.int(number as i64);
            }
        }
    }
}
