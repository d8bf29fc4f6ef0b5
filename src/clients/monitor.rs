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

    /// `limit` is a monitor's limit of unsent bytes.
    pub fn show(&self, micros: u64, db: usize, from: &Client, args: Args, limit: usize) {
        let address = &from.peer.address;
        let origin = match from.peer.is_unix {
            true => format!("unix:{}", address.strip_suffix(":0").unwrap_or(address)),
            false => address.clone(),
        };
        let mut line = format!("{}.{:06} [{db} {origin}]", micros / 1_000_000, micros % 1_000_000);
        for arg in args {
            line.push(' ');
            line.push_str(&quote(arg));
        }
        self.clients.read().iter().for_each(|to| to.deliver(limit, |out| out.status(&line)));
    }
}
