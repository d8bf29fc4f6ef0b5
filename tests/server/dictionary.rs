//! Large sets that share their strings.

use std::collections::BTreeSet;
use std::io::BufRead;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;
use crate::replication::{catch_up, follow};

const LOW: Settings = &[("dictionary-min-members", "1000")];

fn users(numbers: Range<usize>) -> impl Iterator<Item = String> {
    numbers.map(|n| format!("visitor{n:028}-"))
}

/// How many of the set's members are numbers.
fn numbered(redis: &mut Client, key: &str) -> usize {
    let text = redis.run(&format!("DEBUG OBJECT {key}")).text();
    text.split_once("numbered:").map_or(0, |(_, count)| count.parse().unwrap())
}

/// Six days that overlap, with some integers and deadlines.
fn fill(redis: &mut Client) {
    for day in 0..6 {
        redis.add(&format!("day{day}"), users(day * 1000..day * 1000 + 10_000));
    }
    redis.expect("SADD day0 7 -9", 2);
    let timed = users(1..2).next().unwrap();
    redis.expect(&format!("SPEXPIREAT day0 4102444800001 MEMBERS 2 7 {timed}"), array([1, 1]));
    redis.expect("MEMORY PURGE", OK);
    assert_eq!(redis.number("dictionary_strings"), 15_000);
}

#[test]
fn sets_join_unasked_if_they_overlap_or_are_combined() {
    let server = Server::with(LOW);
    let mut redis = server.connect();
    redis.add("a", users(0..8000));
    redis.add("b", users(2000..10_000));
    redis.add("apart", users(50_000..68_000));
    redis.add("small", users(0..900));
    redis.expect("WATCH a", OK);
    let changes = redis.number("rdb_changes_since_last_save");
    eventually("the dictionary", || redis.number("dictionary_sets") == 2);
    assert_eq!(
        ["a", "b", "apart", "small"].map(|key| numbered(&mut redis, key)),
        [8000, 8000, 0, 0]
    );
    assert_eq!(redis.number("rdb_changes_since_last_save"), changes);
    assert_eq!(redis.transaction(&["SINTERCARD 2 a b"]), array([6000]));
    redis.expect("SINTERCARD 2 a apart", 0);
    eventually("the third set", || numbered(&mut redis, "apart") == 18_000);
    redis.expect("SINTER a small", set(users(0..900)));
    redis.expect("SDIFF b a", set(users(8000..10_000)));
    redis.expect("SINTERSTORE few a small", 900);
    assert_eq!(numbered(&mut redis, "few"), 0);
}

#[test]
fn every_set_is_found_once_among_many_keys_in_any_database() {
    let server = Server::with(LOW);
    let mut redis = server.connect();
    for db in [0, 3] {
        redis.expect(&format!("SELECT {db}"), OK);
        for start in (0..200_000).step_by(5000) {
            let pairs: String = (start..start + 5000).map(|n| format!(" key{n} 1")).collect();
            redis.expect(&format!("MSET{pairs}"), OK);
        }
        for index in 0..20 {
            redis.add(&format!("set{index}"), users(0..1000));
        }
    }
    redis.expect("MEMORY PURGE", OK);
    assert_eq!(redis.number("dictionary_sets"), 40);
}

#[test]
fn with_the_setting_at_zero_no_set_joins() {
    let server = Server::with(&[("dictionary-min-members", "0")]);
    let mut redis = server.connect();
    redis.add("a", users(0..20_000));
    redis.add("b", users(0..20_000));
    redis.expect("MEMORY PURGE", OK);
    assert_eq!((numbered(&mut redis, "a"), redis.number("used_memory_dictionary")), (0, 0));
}

#[test]
fn shares_add_up_and_memory_comes_back_after_deletions() {
    let server = Server::with(LOW);
    let mut redis = server.connect();
    fill(&mut redis);
    let whole = redis.number("used_memory_dictionary") as i64;
    let shares: i64 = (0..6).map(|day| redis.run(&format!("MEMORY USAGE day{day}")).int()).sum();
    assert!((whole..whole + whole / 8).contains(&shares), "{shares} of {whole}");
    redis.expect("SDIFFSTORE kept day5 day4", 1000);
    redis.expect("DEL day1 day2 day3 day4 day5", 5);
    eventually("a smaller dictionary", || redis.number("dictionary_strings") == 11_000);
    redis.expect("DEL day0", 1);
    eventually("the last set to leave", || redis.number("used_memory_dictionary") == 0);
    redis.expect("SMEMBERS kept", set(users(14_000..15_000)));
}

#[test]
fn writes_scans_and_scripts_go_on_while_sets_move_and_the_size_stays_steady() {
    let server = Server::with(LOW);
    let mut redis = server.connect();
    redis.add("still", users(0..5000));
    redis.add("window", users(0..5000));
    let is_over = AtomicBool::new(false);
    let mut end = 5000;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut admin = server.connect();
            while !is_over.load(Ordering::SeqCst) {
                admin.expect("MEMORY PURGE", OK);
            }
        });
        let writer = scope.spawn(|| {
            while end < 20_000 || redis.number("dictionary_revisions") < 8 {
                assert_eq!(redis.add("window", users(end..end + 200)), 200);
                let old = users(end - 5000..end - 4800).collect::<Vec<_>>().join(" ");
                let script = "return redis.call('srem', KEYS[1], unpack(ARGV))";
                assert_eq!(redis.eval(script, &format!("1 window {old}")), 200.into());
                end += 200;
                redis.expect("SINTERCARD 2 still window", 10_000usize.saturating_sub(end) as i64);
                if end % 3000 == 0 {
                    let seen = redis.scan(|at| format!("SSCAN still {at} COUNT 50"), 60, |_, _| {});
                    assert_eq!(seen, users(0..5000).collect::<BTreeSet<_>>());
                }
            }
        });
        let outcome = writer.join();
        is_over.store(true, Ordering::SeqCst);
        outcome.unwrap();
    });
    redis.expect("SMEMBERS window", set(users(end - 5000..end)));
    redis.expect("MEMORY PURGE", OK);
    assert_eq!(redis.number("dictionary_strings"), 10_000);
}

#[test]
fn strings_stay_text_when_the_numbers_run_out() {
    let server = Server::start();
    let mut redis = server.connect();
    // That leaves 4,095 numbers.
    redis.expect("DEBUG THRESHOLDS 20", OK);
    redis.add("a", users(0..3000));
    redis.add("b", users(1000..4000));
    redis.expect("MEMORY PURGE", OK);
    redis.add("b", users(4000..6000));
    redis.expect("MEMORY PURGE", OK);
    assert_eq!((numbered(&mut redis, "b"), redis.number("dictionary_strings")), (3000, 4000));
    redis.expect("SDIFF b a", set(users(3000..6000)));
}

#[test]
fn a_snapshot_writes_each_string_once_and_none_that_is_gone() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[LOW[0], ("appendonly", "yes")]);
    let mut redis = server.connect();
    fill(&mut redis);
    let gone = users(0..1).next().unwrap();
    redis.expect(&format!("SREM day0 {gone}"), 1);
    redis.expect("SADD day1 newcomer", 1);
    redis.expect("SAVE", OK);
    redis.expect("SUNIONSTORE later day0 day5", 15_001);
    let files = files_in(data.path());
    let snapshot = &files["dump.rset"];
    assert!(snapshot[8] == 2 && snapshot.len() < 15_000 * 45);
    assert!(!snapshot.windows(gone.len()).any(|bytes| bytes == gone.as_bytes()));
    let copy = folder_of(&files);
    let restarted = Server::in_folder(copy.path(), &[]);
    assert_same(&restarted.connect().contents(), &redis.contents());
    assert_eq!(numbered(&mut restarted.connect(), "day1"), 10_000);
}

#[test]
fn files_of_format_version_2_open_whole() {
    let fixture = files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-2"));
    assert_eq!(fixture["dump.rset"][8], 2);
    let data = folder_of(&fixture);
    let server = Server::in_folder(data.path(), &[]);
    let mut redis = server.connect();
    let names = |numbers: Range<usize>| numbers.map(|n| format!("u{n}"));
    redis.expect("KEYS *", set(["a", "b", "both", "text"]));
    redis.expect("SMEMBERS a", set(names(1..300).chain(["7".into(), "stray".into()])));
    redis.expect("SMEMBERS b", set(names(100..400)));
    redis.expect("SMEMBERS both", set(names(100..300)));
    redis.expect(
        "SPEXPIRETIME a MEMBERS 3 u1 stray u2",
        array([4_102_444_800_001, 4_102_444_800_001, -1]),
    );
    redis.expect("GET text", "hello");
}

#[test]
fn a_replica_gets_the_newest_format_that_it_reads() {
    let (primary, replica) = (Server::with(LOW), Server::start());
    let (mut redis, mut follower) = (primary.connect(), replica.connect());
    fill(&mut redis);
    follow(&mut follower, primary.port());
    redis.expect("SINTERSTORE both day0 day5", 5000);
    catch_up(&mut redis, &mut follower);
    assert_same(&follower.contents(), &redis.contents());
    assert_eq!(numbered(&mut follower, "both"), 5000);

    // What a replica of format 1 says.
    let mut old = primary.connect();
    old.expect("REPLCONF capa redis-set rdb-only 1", OK);
    old.send("SYNC");
    old.socket.read_line(&mut String::new()).unwrap();
    let copy = old.rest();
    assert_eq!(copy[8], 1);
    let data = folder_of(&[("dump.rset".into(), copy)].into());
    assert_same(&Server::in_folder(data.path(), &[]).connect().contents(), &redis.contents());
}

#[test]
fn eviction_takes_only_as_many_sets_as_it_must() {
    let flags = ["--dictionary-min-members", "1000", "--maxmemory-policy", "allkeys-lru"];
    let data = folder();
    let process = Program::Ours.start_in(data.path(), free_port(), &flags);
    let mut redis = process.connect();
    for day in 0..10 {
        redis.add(&format!("day{day}"), users(day * 20_000..day * 20_000 + 40_000));
    }
    redis.expect("MEMORY PURGE", OK);
    let limit = redis.number("used_memory") - redis.number("used_memory_dictionary") / 20;
    redis.expect(&format!("CONFIG SET maxmemory {limit}"), OK);
    eventually("room", || redis.number("used_memory") <= limit);
    assert!((3..10).contains(&redis.run("DBSIZE").int()));
}

#[test]
fn a_large_pop_leaves_the_rest_as_numbers() {
    let server = Server::with(LOW);
    let mut redis = server.connect();
    fill(&mut redis);
    assert_eq!(redis.run("SPOP day3 4000").texts().len(), 4000);
    assert_eq!(numbered(&mut redis, "day3"), 6000);
}

#[test]
fn batches_of_lookups_agree_in_every_form() {
    let mut redis = connect();
    let asked: Vec<String> = users(0..130_000).step_by(997).collect();
    let command = format!("SMISMEMBER a {}", asked.join(" "));
    let expected = |is_member: &dyn Fn(usize) -> bool| {
        array((0..130_000).step_by(997).map(|n| i64::from(is_member(n))))
    };
    redis.add("a", users(0..40_000));
    redis.expect(&command, expected(&|n| n < 40_000));
    redis.add("b", users(20_000..60_000));
    redis.expect("MEMORY PURGE", OK);
    assert_eq!(numbered(&mut redis, "a"), 40_000);
    redis.add("a", users(80_000..120_000));
    redis.expect(&command, expected(&|n| n < 40_000 || (80_000..120_000).contains(&n)));
}
