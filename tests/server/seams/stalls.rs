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
    redis.expect("SMISMEMBER a fleeting member:1", array([0, 1]));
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
    primary.batched(&["SADDEX", "s", "1"], (0..300_000).map(|n| format!("member:{n}")));
    follow(&mut replica, source.port());
    server.clock.advance(1000);
    // Were they hidden afresh each time, these would take an hour.
    for round in 0..200 {
        primary.pipeline(&[&format!("SADD s new{round}"), "EXPIRE s 100", "WAIT 1 0"]);
        assert_eq!(replica.pipeline(&["SISMEMBER s member:1"; 100]), vec![Reply::Int(0); 100]);
        replica.expect("SCARD s", round + 1);
    }
}
