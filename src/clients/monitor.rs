//! `MONITOR`: a line for each command, to those who asked.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;

use super::Client;
use crate::resp::{Args, quote};

#[derive(Default)]
pub struct Monitors {
    any: AtomicBool,
    clients: RwLock<Vec<Arc<Client>>>,
}

impl Monitors {
    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Ordering::Relaxed)
    }

    pub fn add(&self, client: &Arc<Client>) {
        let mut clients = self.clients.write();
        clients.push(client.clone());
        self.any.store(true, Ordering::Relaxed);
    }

    pub fn remove(&self, client: &Client) {
        let mut clients = self.clients.write();
        clients.retain(|other| other.id != client.id);
        self.any.store(!clients.is_empty(), Ordering::Relaxed);
    }

    /// `from` is `None` for a script.
    pub fn line(micros: u64, db: usize, from: Option<&Client>, args: Args) -> String {
        let origin = match from.map(|client| (client.peer.is_unix, &client.peer.address)) {
            None => "lua".into(),
            Some((true, path)) => format!("unix:{}", path.strip_suffix(":0").unwrap_or(path)),
            Some((false, address)) => address.clone(),
        };
        let mut line = format!("{}.{:06} [{db} {origin}]", micros / 1_000_000, micros % 1_000_000);
        for arg in args {
            line.push(' ');
            line.push_str(&quote(arg));
        }
        line
    }

    /// `limit` is a monitor's limit of unsent bytes.
    pub fn show(&self, line: &str, limit: usize) {
        self.clients.read().iter().for_each(|to| to.deliver(limit, |out| out.status(line)));
    }
}
