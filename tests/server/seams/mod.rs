//! Where features meet: nothing is lost, memory is bounded, and nobody is stalled.

mod bounds;
mod hangs;
mod ledger;
mod losses;
mod pause;
mod stalls;
mod traces;

use crate::harness::*;

pub const MB: u64 = 1 << 20;

/// The most memory that was ever resident.
pub fn peak(server: &Process) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<u64>().unwrap() * 1024
}

pub fn limit_to(redis: &mut Client, more: u64) -> u64 {
    let limit = redis.number("used_memory_data") + more;
    redis.expect(&format!("CONFIG SET maxmemory {limit}"), OK);
    limit
}

/// Strings of 16 bytes, with no shape that would let them be stored in less.
pub fn names(numbers: std::ops::Range<u64>) -> impl Iterator<Item = String> {
    let letter = |bits: u64| char::from(b'g' + (bits % 16) as u8);
    let spell = move |bits: u64| (0..16).map(|place| letter(bits >> (4 * place))).collect();
    numbers.map(move |n| spell(n.wrapping_mul(0x9E37_79B9_7F4A_7C15)))
}

/// Fills `a` and `b`, on which `slow` then takes a second or more.
pub fn load_slow_sets(redis: &mut Client) {
    redis.add("a", (0..200_000).map(|n| format!("member{n}:")));
    redis.add("b", (100_000..300_000).map(|n| format!("member{n}:")));
}

/// So many integers that are spread over 62 bits.
pub fn ids(count: u64, salt: u64) -> impl Iterator<Item = u64> {
    (0..count).map(move |n| (n + salt).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 2)
}

/// Sets `count` keys, named `prefix` and a number, to different strings of `bytes`.
pub fn fill(redis: &mut Client, prefix: &str, count: usize, bytes: usize) {
    let commands: Vec<_> = (0..count).map(|n| format!("SET {prefix}{n} {n:v>bytes$}")).collect();
    for batch in commands.chunks(500) {
        assert!(redis.pipeline(batch).iter().all(|reply| *reply == OK));
    }
}

/// Puts the union of `a` and `b` in `u`.
pub fn slow() -> String {
    format!("SQUERYSTORE u 2 a b {}", ["($1|$2)"; 61].join("^"))
}

pub const SLOW_RESULT: i64 = 300_000;

/// Sends `commands` on a new connection, and returns once heavy work is running.
pub fn start_heavy(redis: &mut Client, commands: &[&str]) -> Client {
    let mut worker = redis.another();
    worker.write(&commands.iter().flat_map(|command| encode(command)).collect::<Vec<_>>());
    eventually("the heavy command to start", || redis.number("heavy_commands") > 0);
    worker
}

pub fn wait_for_snapshot(redis: &mut Client) {
    eventually("the snapshot", || {
        ["rdb_bgsave_in_progress", "aof_rewrite_in_progress"].iter().all(|it| redis.info(it) == "0")
    });
}
