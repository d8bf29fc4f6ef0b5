//! A storm on a cache: nothing but data evicts data, and what fitted survives a restart.

use std::sync::atomic::{AtomicBool, Ordering};

use super::clients::{self, HEAVY_SCRIPT};
use super::node::Node;
use super::{MB, pause};
use crate::harness::*;
use crate::seams::{fill, ids, names, wait_for_snapshot};

const KEYS: usize = 12_000;
const VALUE_BYTES: usize = 1000;
/// The data stays this far under the limit, which any of the commands below passes while it runs.
const HEADROOM: u64 = 3 * MB / 2;

fn wide_read() -> String {
    (0..KEYS).fold("MGET".into(), |command, n| command + &format!(" key{n}"))
}

/// They take much memory for a while, and leave the data as large as it was.
fn draw_commands(rng: &mut StdRng) -> Vec<String> {
    let overwrite = |_| format!("SET key{0} {0:w>VALUE_BYTES$}", rng.random_range(0..KEYS));
    let overwrites: Vec<_> = (0..400).map(overwrite).collect();
    let echoes = vec![format!("ECHO {}", "e".repeat(100_000)); 30];
    let commands = match rng.random_range(0..10) {
        0 => vec!["SORT_RO ids1 LIMIT 0 10".into()],
        1 => vec!["SQUERY 2 s0 s1 $1|$2 RANDOM 15000".into(), "DUMP ids2".into()],
        2 => vec!["EVAL 'local t = {} for i = 1, 6e4 do t[i] = [[s]] .. i end' 0".into()],
        3 => vec![HEAVY_SCRIPT.into(), "EVAL 'return redis.call([[dbsize]])' 0".into()],
        4 => vec!["KEYS *".into(), "SUNION ids1 ids2".into()],
        5 => echoes,
        6 | 7 => return [vec!["BGSAVE".into()], overwrites].concat(),
        8 => overwrites,
        _ => vec![wide_read()],
    };
    if rng.random() {
        [vec!["MULTI".into()], commands, vec!["EXEC".into()]].concat()
    } else {
        commands
    }
}

/// Runs some clients for a while. Each repeats what `draw` gives it, and must be answered.
fn crowd(node: &Node, rng: &mut StdRng, draw: fn(&mut StdRng) -> Vec<String>) {
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..5 {
            let (mut redis, mut rng) = (node.connect(), StdRng::seed_from_u64(rng.random()));
            scope.spawn(move || {
                while !is_over.load(Ordering::SeqCst) {
                    let replies = redis.try_pipeline(&draw(&mut rng));
                    let replies = replies.inspect_err(clients::assert_no_hang).unwrap();
                    let is_odd = |it: &&Reply| it.is_error() && !it.text().contains("in progress");
                    assert_eq!(replies.iter().find(is_odd), None);
                }
            });
        }
        pause(1200);
        is_over.store(true, Ordering::SeqCst);
    });
    node.assert_no_panic();
}

pub fn storm(rng: &mut StdRng) {
    let node = Node::start(folder(), rng, &["--maxmemory-policy", "allkeys-lru"]);
    let mut redis = node.connect();
    fill(&mut redis, "key", KEYS, VALUE_BYTES);
    redis.add("ids1", ids(100_000, 0));
    redis.add("ids2", ids(100_000, 50_000));
    for set in 0..10 {
        redis.add(&format!("s{set}"), names(set..20_000 + set));
        redis.expect(&format!("COPY ids1 copy{set}"), 1);
    }
    redis.expect("MEMORY PURGE", OK);
    let limit = (redis.number("used_memory_data") + HEADROOM).to_string();
    redis.expect(&format!("CONFIG SET maxmemory {limit}"), OK);
    let keys = redis.run("DBSIZE");

    // A restart then finds the sets in the log alone, or later in a snapshot.
    let flags = ["--maxmemory-policy", "allkeys-lru", "--maxmemory", &limit];
    let node = if rng.random() { node.restart(rng, &flags) } else { node };
    crowd(&node, rng, draw_commands);
    let mut redis = node.connect();
    assert_eq!(redis.number("evicted_keys"), 0, "keys were evicted while the data fitted");
    wait_for_snapshot(&mut redis);

    let node = node.restart(rng, &flags);
    let mut redis = node.connect();
    redis.expect("SET key0 new", OK);
    node.assert_at_rest();
    assert_eq!(redis.run("DBSIZE"), keys, "a restart lost data that fitted");

    fill(&mut redis, "more", 4000, VALUE_BYTES);
    assert!(redis.number("evicted_keys") > 0);
    crowd(&node, rng, |_| vec![wide_read()]);
    node.assert_at_rest();
    node.stop();
}
