//! What the server does unasked: expiry, snapshots, timeouts, and giving memory back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::keyspace::{Room, Urgency};
use crate::latency::Event;
use crate::memory;
use crate::node::Node;

const TICK: Duration = Duration::from_millis(100);
/// Clients and rates are looked at once in this many ticks.
const SLOW_TICKS: u32 = 10;

pub async fn sweep_expired(node: Arc<Node>) {
    let keyspace = &node.keyspace;
    loop {
        tokio::time::sleep(TICK).await;
        let mut more = true;
        while std::mem::take(&mut more) {
            for shard in 0..keyspace.shard_count() {
                if keyspace.spikes.time(Event::Expiry, || keyspace.sweep(shard)) {
                    more = true;
                    tokio::task::yield_now().await;
                }
            }
            keyspace.journal.wake_readers();
        }
    }
}

/// Evicts keys, and entries of the tracking table, down to limits that no command has enforced.
pub async fn enforce_limits(node: Arc<Node>) {
    let keyspace = &node.keyspace;
    loop {
        tokio::time::sleep(TICK).await;
        while keyspace.budget.is_full() {
            let room = keyspace.make_room(&node.settings.get());
            keyspace.journal.wake_readers();
            match room {
                Room::MoreToEvict => tokio::task::yield_now().await,
                Room::Freeing => keyspace.workers.freed().await,
                _ => break,
            }
        }
        node.clients.enforce_memory_limit(&node.settings.get());
        while node.tracking.shrink(&node.settings.get()) {
            tokio::task::yield_now().await;
        }
    }
}

/// Ends a long pass early when the server stops.
struct Tending(Arc<Node>);

impl Drop for Tending {
    fn drop(&mut self) {
        self.0.keyspace.numbering.stop();
    }
}

pub async fn tend_dictionary(node: Arc<Node>) {
    let _tending = Tending(node.clone());
    loop {
        tokio::time::sleep(TICK).await;
        if node.keyspace.is_dictionary_due(&node.settings.get()) {
            let node = node.clone();
            let tend = move || {
                node.tend_dictionary(Urgency::Routine);
                // It frees frozen copies, and its passes keep its thread from ending.
                memory::release_if_requested();
            };
            _ = tokio::task::spawn_blocking(tend).await;
        }
    }
}

pub async fn tend_memory(node: Arc<Node>) {
    let mut surplus = memory::Surplus::default();
    let mut huge_pages = memory::HugePages::default();
    loop {
        tokio::time::sleep(TICK).await;
        if surplus.is_worth_releasing() {
            node.keyspace.workers.release_memory();
            memory::request_release();
        } else if surplus.is_steady() && huge_pages.has_work() {
            let step = move || {
                huge_pages.step();
                huge_pages
            };
            huge_pages = tokio::task::spawn_blocking(step).await.unwrap_or_default();
        }
    }
}

pub async fn watch_over(node: Arc<Node>) {
    let mut slow_tick = Instant::now();
    loop {
        tokio::time::sleep(TICK).await;
        node.replication.tick();
        node.tick_usage();
        if let Some(job) = node.persistence.due().filter(|_| !node.is_stopping()) {
            drop(node.start_job(job));
        }
        if slow_tick.elapsed() >= TICK * SLOW_TICKS {
            slow_tick = Instant::now();
            node.clients.enforce_timeouts(&node.settings.get());
            node.stats.sample();
            node.targets.close_old();
        }
    }
}
