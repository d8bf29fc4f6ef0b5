//! None of these is timed: the short command has to end while the long one still runs.

use super::*;
use crate::replication::follow;

#[test]
fn short_heavy_work_passes_long_work_and_all_of_it_ends() {
    let server = Server::with(&[("threads", "1")]);
    let mut redis = server.connect();
    load_slow_sets(&mut redis);
    redis.add("c", (0..60_000).map(|n| format!("c{n}")));
    redis.add("d", (30_000..90_000).map(|n| format!("c{n}")));
    let mut crowd: Vec<_> = (0..60).map(|_| server.connect()).collect();
    crowd.iter_mut().for_each(|client| client.send("SUNIONSTORE u a b"));
    eventually("the first", || crowd.iter_mut().any(Client::is_answered));
    redis.expect("SINTERSTORE out c d", 30_000);
    redis.expect("SINTERCARD 2 c d", 30_000);
    assert!(crowd.iter_mut().any(|client| !client.is_answered()));
    crowd.iter_mut().for_each(|client| client.expect_next(SLOW_RESULT));
}

#[test]
fn a_key_that_heavy_writes_keep_taking_is_still_read_beside_an_unrelated_slow_one() {
    let mut redis = connect();
    load_slow_sets(&mut redis);
    redis.add("c", (0..40_000).map(|n| format!("c{n}")));
    let long = format!("SQUERYSTORE u 2 a b {}", ["($1|$2)"; 201].join("^"));
    let mut worker = start_heavy(&mut redis, &[&long]);
    let mut takers = [(); 3].map(|()| redis.another());
    takers.iter_mut().for_each(|taker| taker.write(&encode("SINTERSTORE c c c").repeat(3000)));
    (0..10).for_each(|_| redis.expect("SCARD c", 40_000));
    assert!(!worker.is_answered());
    redis.run("CLIENT KILL TYPE normal");
}

#[test]
fn no_pattern_match_holds_up_anyone_and_a_kill_ends_it() {
    let server = Server::with(&[("threads", "1")]);
    let (mut redis, mut listener, mut hearer) =
        (server.connect(), server.connect(), server.connect());
    // Matching these takes hours.
    let (name, pattern) = ("a".repeat(4 << 20), format!("*{}b", "a".repeat(1 << 20)));
    redis.expect(&format!("SADD {name} {name}"), 1);
    redis.expect(&format!("SADD s {name}"), 1);
    listener.run(&format!("SUBSCRIBE {name}"));
    listener.run(&format!("PSUBSCRIBE {pattern}"));
    hearer.run("SUBSCRIBE c");
    let commands = [
        format!("SCAN 0 COUNT 2 MATCH {pattern}"),
        format!("KEYS {pattern}"),
        format!("SSCAN s 0 MATCH {pattern}"),
        format!("PUBSUB CHANNELS {pattern}"),
        format!("PUBLISH {name} m"),
    ];
    for command in &commands {
        for words in [vec![&**command], vec!["MULTI", "DBSIZE", command, "EXEC"]] {
            let field = format!("cmdstat_{}", command.split(' ').next().unwrap().to_lowercase())
                .replace("pubsub", "pubsub|channels");
            let (mut matcher, calls) = (server.connect(), redis.info(&field));
            let id = matcher.run("CLIENT ID").int();
            words.iter().for_each(|word| matcher.send(word));
            eventually("the match to start", || redis.info(&field) != calls);
            assert_eq!(
                redis.pipeline(&["SADD s x", "SREM s x", "PUBLISH c m"]),
                [1.into(), 1.into(), 1.into()]
            );
            hearer.expect_next(array(["message", "c", "m"]));
            redis.expect(&format!("CLIENT KILL ID {id}"), 1);
            matcher.rest();
        }
    }
}

#[test]
fn a_slow_match_gives_the_same_replies_and_messages_keep_their_order() {
    let mut redis = connect();
    let (name, pattern) = ("a".repeat(5000) + "b", format!("*{}b", "a".repeat(700)));
    redis.pipeline(&[format!("SADD {name} {name} other"), "SET other v".into()]);
    let page = || array(["0".into(), array([&*name])]);
    redis.expect(&format!("SCAN 0 MATCH {pattern}"), page());
    redis.expect(&format!("SSCAN {name} 0 MATCH {pattern}"), page());
    let stars = "*".repeat(100_000);
    redis.expect(&format!("CONFIG GET {stars}maxclients"), array(["maxclients", "10000"]));
    redis.expect(&format!("COMMAND LIST FILTERBY PATTERN {stars}spop"), array(["spop"]));
    let mut listener = redis.another();
    listener.pipeline(&[format!("PSUBSCRIBE {pattern}"), "SUBSCRIBE c".into()]);
    assert_eq!(
        redis.transaction(&[&format!("PUBLISH {name} first"), "PUBLISH c second"]),
        array([1, 1])
    );
    listener.expect_next(array(["pmessage", &pattern, &name, "first"]));
    listener.expect_next(array(["message", "c", "second"]));
}

#[test]
fn a_snapshot_that_waits_for_a_long_write_lets_shorter_ones_through() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[]);
    let (mut redis, mut saver) = (server.connect(), server.connect());
    load_slow_sets(&mut redis);
    let mut worker = start_heavy(&mut redis, &[&slow()]);
    saver.send("BGSAVE");
    eventually("the snapshot to wait", || redis.info("rdb_bgsave_in_progress") == "1");
    (0..3).for_each(|_| assert_eq!(redis.call(&[b"SET", b"other", &[b'x'; 600_000]]), OK));
    assert!(!worker.is_answered());
    saver.expect_next(status("Background saving started"));
    wait_for_snapshot(&mut redis);
    Server::in_folder(folder_of(&files_in(data.path())).path(), &[])
        .connect()
        .expect("SCARD u", SLOW_RESULT);
}

#[test]
fn the_sources_of_a_logged_heavy_transaction_can_be_read_and_change_only_after_it() {
    let data = folder();
    let server =
        Server::with_manual_clock(&[("appendonly", "yes"), ("dir", data.path().to_str().unwrap())]);
    let (mut redis, mut writer) = (server.connect(), server.connect());
    load_slow_sets(&mut redis);
    redis.expect("SADDEX a 1 fleeting", 1);
    let mut worker = redis.another();
    worker.pipeline(&["MULTI", &slow()]);
    worker.send("EXEC");
    eventually("the transaction to start", || redis.number("heavy_commands") > 0);
    writer.send("SADD b late");
    redis.expect("SISMEMBER a fleeting", 1);
    server.clock.advance(1000);
    redis.expect("SMISMEMBER a fleeting member1:", array([0, 1]));
    redis.expect("SINTERCARD 2 a b", 100_000);
    assert!(!writer.is_answered() && !worker.is_answered());
    worker.expect_next(array([SLOW_RESULT + 1]));
    writer.expect_next(1);
    let copy = folder_of(&files_in(data.path()));
    let restarted = Server::in_folder(copy.path(), &[]);
    restarted.connect().expect("SMISMEMBER u fleeting late", array([1, 0]));
}

#[test]
fn a_replica_hides_many_due_members_once_and_not_for_each_read() {
    let (source, server) = (Server::with_manual_clock(&[]), Server::with_manual_clock(&[]));
    let (mut primary, mut replica) = (source.connect(), server.connect());
    primary.batched(&["SADDEX", "s", "1"], (0..300_000).map(|n| format!("member{n}:")));
    follow(&mut replica, source.port());
    server.clock.advance(1000);
    // Were they hidden afresh each time, these would take an hour.
    for round in 0..200 {
        primary.pipeline(&[&format!("SADD s new{round}"), "EXPIRE s 100", "WAIT 1 0"]);
        assert_eq!(replica.pipeline(&["SISMEMBER s member1:"; 100]), vec![Reply::Int(0); 100]);
        replica.expect("SCARD s", round + 1);
    }
}

/// Runs for some milliseconds, so away from the locks.
const SHORT_SCRIPT: &str = "for i = 1, 3e6 do end return 1";

#[test]
fn silent_migrate_targets_and_endless_readers_hold_up_no_other_script() {
    let settings = [("threads", "2"), ("busy-reply-threshold", "0"), ("maxmemory", "100gb")];
    let server = Server::with(&settings);
    let mut redis = server.connect();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = silent.local_addr().unwrap().port();
    redis.expect("MSET m0 v m1 v", OK);
    let migrate = |n| format!("MIGRATE 127.0.0.1 {port} m{n} 0 60000");
    let endless = || "EVAL_RO 'while true do end' 0".to_string();
    let mut blockers = [migrate(0), migrate(1), endless(), endless()].map(|command| {
        let mut client = server.connect();
        client.send(&command);
        client
    });
    eventually("all four", || redis.number("heavy_commands") == 4);
    for command in ["EVAL", "EVAL_RO"] {
        redis.expect(&format!("{command} '{SHORT_SCRIPT}' 1 other"), 1);
    }
    assert!(!blockers.iter_mut().any(Client::is_answered));
    drop(silent);
    redis.run("CLIENT KILL TYPE normal");
    eventually("their end", || redis.number("heavy_commands") == 0);
}

#[test]
fn work_on_what_a_transaction_has_just_built_leaves_the_locks() {
    let server = Server::with(&[("threads", "1")]);
    let (mut redis, mut worker) = (server.connect(), server.connect());
    worker.expect("MULTI", OK);
    worker.expect("INCR runs", status("QUEUED"));
    worker.call(&[b"SIMPORT", b"ids", b"ROARING32", &crate::audiences::payload(0..12 << 16)]);
    worker.pipeline(&["SORT_RO ids ALPHA LIMIT 0 1"; 10]);
    worker.send("EXEC");
    eventually("it to be heavy", || {
        assert!(!worker.is_answered());
        redis.number("heavy_commands") == 1
    });
    assert_eq!(worker.read().items()[..3], [1.into(), (12 << 16).into(), array(["0"])]);
}

#[test]
fn a_failover_that_times_out_lets_writes_go_while_a_script_still_runs() {
    let (primary, replica) = (Server::with(&[("busy-reply-threshold", "0")]), Server::start());
    let mut redis = primary.connect();
    follow(&mut replica.connect(), primary.port());
    eventually("the replica", || redis.info("slave0").contains("online"));
    let mut worker =
        start_heavy(&mut redis, &["EVAL 'redis.call([[SET]], KEYS[1], 1) while true do end' 1 k"]);
    redis.expect("FAILOVER TIMEOUT 50", OK);
    redis.expect("SET other 1", OK);
    assert!(!worker.is_answered());
}

#[test]
fn a_heavy_read_stops_when_its_client_is_killed() {
    let mut redis = connect();
    redis.add("a", ids(800_000, 0));
    redis.add("b", ids(800_000, 400_000));
    let groups: Vec<_> =
        (0..100).map(|n| format!("any(${}..${})", n * 20 + 1, n * 20 + 20)).collect();
    let query = format!("SQUERYCARD 2000{} {}", " a b".repeat(1000), groups.join("^"));
    // Left to run, this would take many minutes.
    let mut commands = vec!["MULTI"];
    commands.extend([&query[..]; 100]);
    commands.push("EXEC");
    let _worker = start_heavy(&mut redis, &commands);
    redis.expect("CLIENT KILL TYPE normal", 1);
    eventually("its end", || redis.number("heavy_commands") == 0);
    redis.expect("SINTERCARD 2 a b", 400_000);
}

#[test]
fn a_long_needle_is_found_in_linear_time_and_as_lua_would() {
    let mut redis = connect();
    // A quadratic search would take hours.
    let search = "local text, needle = string.rep('a', 4e7), string.rep('a', 2e7) .. 'b' \
        return {tostring(text:find(needle, 1, true)), tostring(text:find(needle)), #text:split(needle)}";
    assert_eq!(redis.eval(search, "0"), array([Reply::from("nil"), "nil".into(), 1.into()]));
    let places = "local n = string.rep('x', ARGV[1]) local t = 'a' .. n .. 'b' .. n local found = {} \
        for _, start in ipairs{0, 1, 2, 3, -1, -#n, -#n - 1, -999, #t + 1, 999} do \
        local first, last = t:find(n, start) \
        table.insert(found, first and (first == 2 and 'first' or 'second') .. (last - first + 1 - #n) or 'none') end \
        return {found, #t:split(n), t:split(n)[2]}";
    assert_eq!(redis.eval(places, "0 100"), redis.eval(places, "0 10"));
}

#[test]
fn a_small_text_operand_leaves_a_listing_in_numbers() {
    let server = Program::Ours.start(&[]);
    let mut redis = server.connect();
    redis.add("all", names(0..400_000));
    redis.add("seen", names(0..370_000));
    redis.expect("MEMORY PURGE", OK);
    redis.add("banned", names(399_999..400_002));
    let mut ticks_for = |last: &str| {
        let before = server.ticks();
        let command = format!("SDIFF all{} {last}", " seen".repeat(40));
        let len = (0..5).map(|_| redis.run(&command).items().len()).max().unwrap();
        (len, server.ticks() - before)
    };
    let (plain, with_text) = (ticks_for("seen"), ticks_for("banned"));
    assert_eq!((plain.0, with_text.0), (30_000, 29_999));
    // Work, not time: spelling every operand out takes a hundred times as much.
    assert!(with_text.1 < 10 * plain.1 + 50, "{plain:?} and {with_text:?}");
}
