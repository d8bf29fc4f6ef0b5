//! Only data evicts data, and what fitted still fits. These start the real program, since memory is
//! counted for a whole process.

use std::time::Duration;

use super::*;
use crate::audiences::payload;
use crate::replication::{catch_up, follow};

const LRU: [&str; 4] = ["--threads", "2", "--maxmemory-policy", "allkeys-lru"];

fn full_cache(megabytes: usize) -> (Process, Client) {
    let server = Program::Ours.start(&LRU);
    let mut redis = server.connect();
    redis.expect(&format!("CONFIG SET maxmemory {megabytes}mb"), OK);
    fill(&mut redis, "key", megabytes * 1100, 1000);
    assert!(redis.number("evicted_keys") > 0);
    (server, redis)
}

/// Runs `work` while another client repeats `commands`, each of which gives the server the chance to evict.
fn beside(server: &Process, commands: &[&str], work: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        let (worker, mut other) = (scope.spawn(work), server.connect());
        while !worker.is_finished() {
            let replies = other.pipeline(commands);
            let is_odd = |it: &&Reply| it.is_error() && !it.text().contains("in progress");
            assert_eq!(replies.iter().find(is_odd), None);
        }
    });
}

fn load_nearly_equal_sets(redis: &mut Client) {
    for set in 0..12 {
        redis.add(&format!("s{set}"), names(set * 100..50_000 + set * 100));
        redis.expect("MEMORY PURGE", OK);
    }
}

#[test]
fn sets_that_fitted_with_the_dictionary_fit_after_a_restart_and_after_a_promotion() {
    let data = folder();
    let mut primary = Program::Ours.start_in(data.path(), free_port(), &["--appendonly", "yes"]);
    let replica = Program::Ours.start(&[&LRU[..], &["--dictionary-min-members", "0"]].concat());
    let (mut redis, mut heir) = (primary.connect(), replica.connect());
    follow(&mut heir, primary.port);
    load_nearly_equal_sets(&mut redis);
    let limit = (2 * redis.number("used_memory_data")).to_string();
    catch_up(&mut redis, &mut heir);
    primary.crash();

    heir.expect(&format!("CONFIG SET maxmemory {limit}"), OK);
    heir.transaction(&["CONFIG SET dictionary-min-members 16384", "REPLICAOF NO ONE"]);
    let flags = [&LRU[..], &["--appendonly", "yes", "--maxmemory", &limit]].concat();
    let restarted = Program::Ours.start_in(data.path(), free_port(), &flags);
    for mut redis in [heir, restarted.connect()] {
        redis.expect("SET new 1", OK);
        eventually("the dictionary", || redis.number("dictionary_sets") == 12);
        redis.expect("DBSIZE", 13);
    }
}

/// Restarts from a log of sets that fit only with the dictionary, while a client repeats `commands`.
fn assert_a_restart_evicts_nothing_beside(commands: &[&str]) {
    let data = folder();
    let flags = [&LRU[..], &["--appendonly", "yes", "--enable-debug-command", "yes"]].concat();
    let mut server = Program::Ours.start_in(data.path(), free_port(), &flags);
    let mut redis = server.connect();
    load_nearly_equal_sets(&mut redis);
    let limit = (redis.number("used_memory_data") + MB / 4).to_string();
    server.crash();

    let flags = [&flags[..], &["--maxmemory", &limit]].concat();
    let server = Program::Ours.start_in(data.path(), free_port(), &flags);
    let mut redis = server.connect();
    beside(&server, commands, || {
        redis.expect("SET new 1", OK);
        // Housekeeping gets its chances to evict.
        std::thread::sleep(Duration::from_millis(400));
        assert_eq!(redis.number("evicted_keys"), 0);
    });
}

#[test]
fn a_restart_evicts_nothing_beside_a_script_that_has_all_keys() {
    let script = "EVAL_RO 'redis.call([[dbsize]]) for i = 1, 5e6 do end' 0";
    assert_a_restart_evicts_nothing_beside(&[script; 4]);
}

#[test]
fn a_restart_evicts_nothing_beside_a_snapshot_that_keeps_the_text() {
    assert_a_restart_evicts_nothing_beside(&["DEBUG DISK SLOW", "BGSAVE"]);
}

#[test]
fn a_restart_evicts_nothing_beside_a_read_that_keeps_the_text() {
    let script = "EVAL_RO 'for i = 1, 1e8 do end' 12 s0 s1 s2 s3 s4 s5 s6 s7 s8 s9 s10 s11";
    assert_a_restart_evicts_nothing_beside(&[script]);
}

#[test]
fn a_restart_evicts_nothing_beside_keys_that_move() {
    assert_a_restart_evicts_nothing_beside(&["SWAPDB 0 1"]);
}

#[test]
fn copies_and_results_that_shared_their_memory_do_so_after_a_restart() {
    let (data, flags) = (folder(), ["--maxmemory", "20mb"]);
    let mut server = Program::Ours.start_in(data.path(), free_port(), &flags);
    let mut redis = server.connect();
    redis.add("ids", ids(100_000, 0));
    redis.add("names", names(0..10_000));
    redis.expect("SETRANGE text 500000 x", 500_001);
    for n in 0..40 {
        redis.pipeline(&["ids", "names", "text"].map(|key| format!("COPY {key} {key}{n}")));
        redis.expect(&format!("SADD ids{n} {}", -1 - n), 1);
    }
    let before = redis.number("used_memory_data");
    redis.expect("SAVE", OK);
    server.crash();
    let restarted = Program::Ours.start_in(data.path(), free_port(), &flags);
    let mut redis = restarted.connect();
    assert!(redis.number("used_memory_data") < before + 2 * MB);
    redis.expect("SDIFF ids39 ids", set(["-40"]));
    redis.expect("APPEND text3 y", 500_002);
    redis.expect("STRLEN text4", 500_001);
    redis.expect("SINTERCARD 2 names names7", 10_000);
}

#[test]
fn no_read_or_script_evicts_a_key_for_its_scratch_space_or_its_reply() {
    let server = Program::Ours.start(&LRU);
    let mut redis = server.connect();
    redis.add("ids", 0..500_000);
    redis.add("a", names(0..100_000));
    fill(&mut redis, "key", 10_000, 1000);
    limit_to(&mut redis, MB);
    let wide = (0..10_000).fold("MGET".to_string(), |command, n| command + &format!(" key{n}"));
    let table = "EVAL 'local t = {} for i = 1, 2e5 do t[i] = [[s]] .. i end return #t' 0";
    let echo = format!("ECHO {}", "e".repeat(4 << 20));
    let others =
        ["SORT_RO ids LIMIT 0 10", "SORT_RO a BY key* ALPHA", "DUMP a", "SRANDMEMBER a 99999"];
    for command in [&wide, table, &echo].into_iter().chain(others) {
        beside(&server, &["GET key0"], || {
            assert!(!redis.run(command).is_error() && !redis.transaction(&[command]).is_error());
        });
        assert_eq!(redis.number("evicted_keys"), 0, "{command:.40}");
    }
}

#[test]
fn what_a_snapshot_keeps_evicts_nothing() {
    let server = Program::Ours.start(&[&LRU[..], &["--enable-debug-command", "yes"]].concat());
    let mut redis = server.connect();
    fill(&mut redis, "key", 200_000, 100);
    redis.add("ids", ids(500_000, 0));
    limit_to(&mut redis, MB);
    let mut most_retained = 0;
    for _ in 0..3 {
        redis.expect("DEBUG DISK SLOW", OK);
        redis.run("BGSAVE");
        fill(&mut redis, "key", 4000, 100);
        redis.batched(&["SREM", "ids"], ids(2000, 0));
        redis.add("ids", ids(2000, 0));
        most_retained = most_retained.max(redis.number("used_memory_retained"));
        redis.expect("DEBUG DISK OK", OK);
        wait_for_snapshot(&mut redis);
    }
    assert!(most_retained > 2 * MB, "{most_retained}");
    assert_eq!(redis.number("evicted_keys"), 0);
    eventually("the account to empty", || redis.number("used_memory_retained") == 0);
}

#[test]
fn a_high_database_number_costs_next_to_nothing() {
    let server = Program::Ours.start(&["--databases", "100000"]);
    let mut redis = server.connect();
    let before = peak(&server);
    redis.expect("SELECT 99999", OK);
    fill(&mut redis, "key", 1000, 10);
    for command in ["SAVE", "SWAPDB 99999 99998", "SELECT 99998"] {
        redis.expect(command, OK);
    }
    redis.expect("DBSIZE", 1000);
    assert!(redis.info("db99998").starts_with("keys=1000,"));
    redis.expect("FLUSHALL", OK);
    redis.expect("DBSIZE", 0);
    assert!(peak(&server) < before + 16 * MB);
}

#[test]
fn scripts_and_imports_make_room_on_a_full_cache() {
    let (_server, mut redis) = full_cache(20);
    let keys = redis.run("DBSIZE").int();
    let table =
        "local t = {} for i = 1, 1e5 do t[i] = 's' .. i end return redis.call('SET', 'k', #t)";
    assert_eq!(redis.eval(table, "0"), OK);
    assert!(redis.run("DBSIZE").int() > keys - 500);
    let values =
        "for i = 1, ARGV[1] do redis.call('SET', 'v' .. i, string.rep('v', 5e5)) end return 1";
    assert_eq!(redis.eval(values, "0 8"), 1.into());
    assert!(redis.eval(values, "0 80").satisfies(&error("OOM")));
    let imported = redis.call(&[b"SIMPORT", b"ids", b"ROARING32", &payload(0..64 << 16)]);
    assert_eq!(imported, (64 << 16).into());
    eventually("the eviction", || redis.number("used_memory_data") <= 20 * MB);
}

#[test]
fn removals_run_on_a_full_server_while_the_dictionary_looks_at_their_sets() {
    let server = Program::Ours.start(&[]);
    let mut redis = server.connect();
    for key in ["a", "b"] {
        redis.add(key, names(0..200_000));
    }
    redis.expect("MEMORY PURGE", OK);
    let limit = redis.number("used_memory") / 2;
    redis.expect(&format!("CONFIG SET maxmemory {limit}"), OK);
    let mut purger = server.connect();
    for start in (0..200_000).step_by(100).take(600) {
        if start % 10_000 == 0 {
            purger.send("MEMORY PURGE");
        }
        let members: Vec<_> = names(start..start + 100).collect();
        redis.expect(&format!("SREM a {}", members.join(" ")), 100);
    }
}

#[test]
fn a_write_right_after_a_deletion_finds_its_room() {
    let server = Program::Ours.start(&[]);
    let mut redis = server.connect();
    let overfill = |redis: &mut Client| {
        redis.expect("MEMORY PURGE", OK);
        let limit = redis.number("used_memory_data") - 2 * MB;
        redis.expect(&format!("CONFIG SET maxmemory {limit}"), OK);
        redis.expect("SADD k m", error("OOM"));
    };
    for deletion in ["DEL a", "UNLINK a", "FLUSHALL ASYNC"] {
        redis.expect("CONFIG SET maxmemory 0", OK);
        redis.add("a", names(0..300_000));
        overfill(&mut redis);
        assert!(!redis.pipeline(&[deletion, "SADD k m"])[1].is_error(), "{deletion}");
    }
    // The strings of these stay in the dictionary until a new one is made.
    for (key, count) in [("a", 300_000), ("b", 300_000), ("c", 20_000), ("d", 20_000)] {
        redis.expect("CONFIG SET maxmemory 0", OK);
        redis.add(key, names(0..count));
    }
    overfill(&mut redis);
    assert_eq!(redis.pipeline(&["DEL a b", "SET new 1"])[1], OK);
    eventually("a smaller dictionary", || redis.number("dictionary_strings") == 20_000);
}

#[test]
fn replies_that_only_share_a_set_are_not_charged_for_it() {
    let server = Program::Ours.start(&["--client-output-buffer-limit", "normal 32mb 0 0"]);
    let mut redis = server.connect();
    redis.add("a", names(0..200_000));
    for query in ["SQUERY 1 a $1 RANDOM 3000", "SQUERY 1 a $1 ASC LIMIT 3000"] {
        assert_eq!(redis.transaction(&[query; 30]).items().len(), 30);
    }
}

#[test]
fn random_eviction_is_even_across_databases() {
    let server =
        Program::Ours.start(&["--maxmemory", "16mb", "--maxmemory-policy", "allkeys-random"]);
    let mut clients = [server.connect(), server.connect()];
    clients[1].expect("SELECT 1", OK);
    for round in 0..100 {
        clients.iter_mut().for_each(|redis| fill(redis, &format!("key{round}:"), 200, 1000));
    }
    let [first, second] = clients.map(|mut redis| redis.run("DBSIZE").int());
    assert!(first * 4 < second * 5 && second * 4 < first * 5, "{first} and {second}");
}

#[test]
fn maxmemory_clients_closes_the_largest_client_and_keeps_the_keys() {
    let server = Program::Ours.start(&[&LRU[..], &["--maxmemory", "32mb"]].concat());
    let mut redis = server.connect();
    fill(&mut redis, "key", 10_000, 1000);
    let mut hoard = vec!["MULTI".to_string()];
    hoard.extend(std::iter::repeat_n(format!("ECHO {}", "e".repeat(100_000)), 400));
    for (limit, closed) in [("4mb", 1), ("10%", 2)] {
        redis.expect(&format!("CONFIG SET maxmemory-clients {limit}"), OK);
        assert!(server.connect().try_pipeline(&hoard).is_err());
        assert_eq!(redis.number("evicted_clients"), closed);
    }
    let mut kept = server.connect();
    kept.expect("CLIENT NO-EVICT ON", OK);
    kept.pipeline(&hoard);
    assert!(redis.number("used_memory_clients") > 38 * MB);

    let mut deaf = server.connect();
    deaf.run("SUBSCRIBE news");
    let message = format!("PUBLISH news {}", "m".repeat(100_000));
    redis.expect("CONFIG SET client-output-buffer-limit 'pubsub 0 0 0'", OK);
    eventually("the subscriber's end", || redis.run(&message) == 0.into());
    redis.expect("DBSIZE", 10_000);
    redis.expect("CONFIG GET maxmemory-clients", array(["maxmemory-clients", "10%"]));
    assert!(
        redis.run("CONFIG SET maxmemory-clients 101%").text().ends_with("less or equal to 100")
    );
}

#[test]
fn compiling_stays_within_the_scripts_memory_limit() {
    let server = Program::Ours.start(&["--lua-memory-limit", "16mb"]);
    let mut redis = server.connect();
    let list = |items: usize| format!("local a = 1 return #{{{}}}", "a,".repeat(items));
    let before = peak(&server);
    assert_eq!(redis.eval(&list(60_000), "0"), 60_000.into());
    let long = list(1_000_000);
    for reply in [
        redis.eval(&long, "0"),
        redis.call(&[b"SCRIPT", b"LOAD", long.as_bytes()]),
        redis.call(&[b"EVAL", b"return select(2, loadstring(ARGV[1]))", b"0", long.as_bytes()]),
    ] {
        assert!(reply.text().contains("more memory than lua-memory-limit"));
    }
    assert!(peak(&server) < before + 48 * MB);
}

#[test]
fn a_coroutine_never_sees_the_limit_of_the_first_attempt() {
    let pack = "function() return #struct.pack('sss', ARGV[1], ARGV[1], ARGV[1]) end";
    let resumed = format!("return select(2, coroutine.resume(coroutine.create({pack})))");
    let wrapped = format!("return select(2, pcall(coroutine.wrap({pack})))");
    for script in [resumed, wrapped] {
        let reply = connect().call(&[b"EVAL", script.as_bytes(), b"0", &[b'x'; 1_000_000]]);
        assert_eq!(reply, 3_000_003.into());
    }
}
