//! No client can hang the server.

use super::{fill, ids};
use crate::harness::*;

#[test]
fn scripts_with_parallel_algebra_run_beside_scripts_on_the_whole_database() {
    let server = Program::Ours.start(&["--threads", "2"]);
    let mut redis = server.connect();
    redis.add("a", ids(400_000, 0));
    redis.add("b", ids(400_000, 200_000));
    let counting = "local n for i = 1, 5 do n = redis.call('SINTERCARD', 2, 'a', 'b') end return n";
    std::thread::scope(|scope| {
        let mut reader = server.connect();
        let reader = scope.spawn(move || {
            for _ in 0..100 {
                assert_eq!(reader.call(&[b"EVAL_RO", counting.as_bytes(), b"0"]), 200_000.into());
            }
        });
        while !reader.is_finished() {
            assert_eq!(redis.eval("return redis.call('DBSIZE')", "0"), 2.into());
        }
    });
}

/// Leaves both counters at 1, and panics between their next increments.
fn panic_in_a_transaction(mut redis: Client, middle: &str) {
    redis.transaction(&["INCR first", "INCR second"]);
    let commands = ["MULTI", "INCR first", middle, "DEBUG PANIC", "INCR second", "EXEC"];
    assert!(redis.try_pipeline(&commands).is_err());
}

/// Steps that put a transaction under the locks, on a pool with its keys, and there with all keys.
const MIDDLES: [&str; 3] = ["PING", "SUNIONSTORE u a a", "EVAL 'return 1' 0"];

#[test]
fn a_panic_ends_the_process_and_a_restart_has_whole_transactions() {
    let flags = ["--appendonly", "yes", "--appendfsync", "always", "--enable-debug-command", "yes"];
    for middle in MIDDLES {
        let data = folder();
        let mut server = Program::Ours.start_in(data.path(), free_port(), &flags);
        server.connect().add("a", ids(1000, 0));
        server.connect().expect("DEBUG THRESHOLDS 7", OK);
        panic_in_a_transaction(server.connect(), middle);
        assert!(!server.wait().success());
        assert_eq!(server.output().lines().filter(|it| it.contains("DEBUG PANIC")).count(), 1);
        let restarted = Program::Ours.start_in(data.path(), free_port(), &flags);
        restarted.connect().expect("MGET first second", array(["1", "1"]));
    }
}

#[test]
fn a_server_inside_a_test_stops_itself_after_a_panic_and_saves_no_half() {
    let settings = [("appendonly", "yes"), ("save", "3600 1")];
    for middle in MIDDLES {
        let data = folder();
        let server = Server::in_folder(data.path(), &settings);
        let mut other = server.connect();
        other.add("a", ids(1000, 0));
        other.expect("DEBUG THRESHOLDS 7", OK);
        panic_in_a_transaction(server.connect(), middle);
        assert!(other.try_run("GET first").is_err());
        eventually("the port to close", || Client::try_connect(server.addr()).is_err());
        drop(server);
        let restarted = Server::in_folder(data.path(), &settings);
        restarted.connect().expect("MGET first second", array(["1", "1"]));
    }
}

fn wide_read() -> String {
    (0..20_000).fold("MGET".into(), |command, n| command + &format!(" key{}", 50_000 + n))
}

fn full_cache(threads: &str) -> Process {
    let flags = ["--threads", threads, "--maxmemory", "64mb", "--maxmemory-policy", "allkeys-lru"];
    let server = Program::Ours.start(&flags);
    fill(&mut server.connect(), "key", 70_000, 1000);
    server
}

#[test]
fn wide_reads_of_a_full_cache_are_all_answered() {
    let server = full_cache("2");
    std::thread::scope(|scope| {
        for mut client in [(); 8].map(|()| server.connect()) {
            scope.spawn(move || {
                (0..5).for_each(|_| assert_eq!(client.run(&wide_read()).items().len(), 20_000));
            });
        }
    });
}

#[test]
fn a_wide_read_that_is_left_unread_holds_up_the_next_only_until_its_client_is_closed() {
    let server = full_cache("1");
    let (mut idler, mut redis) = (server.connect(), server.connect());
    idler.send(&wide_read());
    eventually("the reply to start", || idler.is_answered());
    fill(&mut redis, "later", 10_000, 1000);
    assert_eq!(redis.run(&wide_read()).items().len(), 20_000);
}
