//! Where features meet: nothing is lost, memory is bounded, and nobody is stalled.

mod bounds;
mod losses;
mod pause;
mod stalls;

use crate::harness::*;

/// Fills `a` and `b`, on which `slow` then takes a second or more.
pub fn load_slow_sets(redis: &mut Client) {
    redis.add("a", (0..200_000).map(|n| format!("member:{n}")));
    redis.add("b", (100_000..300_000).map(|n| format!("member:{n}")));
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
