//! A cache under a skewed load, with room for a tenth of its keys.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::Options;
use crate::client::{Client, Pipeline};
use crate::report::{Figures, Unit};
use crate::server::{Contender, Cores};

const POLICIES: [&str; 9] = [
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-lrm",
    "allkeys-random",
    "volatile-lru",
    "volatile-lfu",
    "volatile-lrm",
    "volatile-random",
    "volatile-ttl",
];
const BATCH: usize = 100;
/// Recency is kept in whole seconds, so every server gets its requests at the same rate.
const BATCH_TIME: Duration = Duration::from_millis(2);

/// Fills the keys that are missing, and counts them.
fn request(client: &mut Client, keys: impl Iterator<Item = usize>) -> i64 {
    let value = "v".repeat(500);
    let requests = keys.map(|key| format!("SET key:{key:07} {value} NX GET EX 9000"));
    BATCH as i64 - client.send(&Pipeline::of(requests)).count
}

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    // Even in a tiny run, the keys have to outweigh a connection's buffers.
    let (universe, batches) = if options.tiny { (20_000, 200) } else { (300_000, 6000) };
    let held = universe as i64 / 10;
    for policy in POLICIES {
        let server = contender.start(Cores::One, &[]);
        let mut client = server.connect();
        // Valkey has no LRM.
        if client
            .try_send(&Pipeline::of([format!("CONFIG SET maxmemory-policy {policy}")]))
            .is_err()
        {
            continue;
        }
        // Zipf's law: the key of rank `n` is wanted in proportion to `1 / n`.
        let mut rng = StdRng::seed_from_u64(1);
        let mut draw = || (universe as f64).powf(rng.random()) as usize;
        let (started, mut misses, mut limit) = (Instant::now(), 0, 0);
        for batch in 0..batches {
            let missed = request(&mut client, (0..BATCH).map(|_| draw()));
            misses += if batch >= batches / 2 { missed } else { 0 };
            // The servers differ in bytes a key, so the limit is steered to one number of keys.
            if batch % 20 == 0 && batch < batches / 2 {
                let keys = client.run("DBSIZE").count;
                if limit == 0 && keys >= held {
                    limit = client.info("used_memory").parse().expect("a number");
                }
                if limit > 0 {
                    limit += (held - keys) * 300;
                    client.run(&format!("CONFIG SET maxmemory {limit}"));
                }
            }
            std::thread::sleep((BATCH_TIME * batch as u32).saturating_sub(started.elapsed()));
        }
        eprintln!("    holds {} keys", client.run("DBSIZE").count);
        let share = misses as f64 / ((batches - batches / 2) * BATCH) as f64;
        figures.add(format!("Misses under {policy}"), Unit::Percent, 100.0 * share);
    }
}
