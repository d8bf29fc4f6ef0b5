use crate::harness::*;

#[test]
fn an_expired_key_is_never_seen() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    let nothing = || array([0; 0]);
    let looks = [
        ("EXISTS k", 0.into()),
        ("TYPE k", status("none")),
        ("SCARD k", 0.into()),
        ("TTL k", (-2).into()),
        ("KEYS *", nothing()),
        ("SCAN 0", array(["0".into(), nothing()])),
        ("RANDOMKEY", NIL),
        ("DBSIZE", 0.into()),
        ("SUNION k k", nothing()),
        ("PERSIST k", 0.into()),
        ("DEL k", 0.into()),
        ("RENAME k l", error("ERR no such key")),
        ("MOVE k 1", 0.into()),
        ("GET k", NIL),
    ];
    for (command, expected) in looks {
        redis.pipeline(&["SADD k a", "PEXPIRE k 100"]);
        server.clock.advance(99);
        redis.expect("PTTL k", 1);
        server.clock.advance(1);
        redis.expect(command, expected);
    }
}

#[test]
fn expired_keys_are_reclaimed_though_nobody_asks() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.pipeline(
        &(0..20_000).map(|n| format!("SET k{n} v PX {}", 1 + n % 2 * 5000)).collect::<Vec<_>>(),
    );
    server.clock.advance(1);
    eventually("the sweep", || redis.number("expired_keys") == 10_000);
    assert_eq!(redis.info("db0"), "keys=10000,expires=10000,avg_ttl=5000");
}

#[test]
fn deadlines_follow_their_options_and_their_keys() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.expect("SADD k a", 1);
    for (command, applies) in
        [("10 XX", 0), ("10 GT", 0), ("10 NX", 1), ("20 NX", 0), ("20 LT", 0), ("20 XX GT", 1)]
    {
        redis.expect(&format!("EXPIRE k {command}"), applies);
    }
    redis.pipeline(&["RENAME k l", "COPY l m", "MOVE m 2", "SELECT 2", "SADD m b"]);
    redis.expect("PEXPIRETIME m", EPOCH as i64 + 20_000);
    redis.expect(
        "EXPIRE m 9223372036854775807",
        error("ERR invalid expire time in 'expire' command"),
    );
    redis.expect("EXPIREAT m 5", 1);
    redis.expect("EXISTS m", 0);
}

#[test]
fn strings_keep_or_lose_their_deadlines_as_in_redis() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    let steps = [
        ("SETEX k 10 1", 10),
        ("INCRBY k 5", 10),
        ("SET k 7 KEEPTTL", 10),
        ("GETEX k EX 30", 30),
        ("SET k 8 NX", 30),
        ("GETEX k PERSIST", -1),
        ("PSETEX k 2000 v", 2),
        ("MSET k v", -1),
        ("SET k v PXAT 5", -2),
    ];
    for (command, seconds) in steps {
        assert!(!redis.run(command).is_error(), "{command}");
        redis.expect("TTL k", seconds);
    }
    redis.expect("SET n 9223372036854775807 GET", NIL);
    redis.expect("INCR n", error("ERR increment or decrement would overflow"));
    redis.expect("STRLEN n", 19);
}

#[test]
fn scan_returns_what_was_there_throughout_while_the_keyspace_grows_and_shrinks() {
    let mut redis = connect();
    redis.pipeline(&(0..5000).map(|n| format!("SADD stay{n} a")).collect::<Vec<_>>());
    let command = |cursor| format!("SCAN {cursor} COUNT 50 TYPE set");
    let seen = redis.scan(command, 60, |redis, calls| {
        let verb = if calls / 10 % 2 == 0 { "INCR" } else { "DEL" };
        redis.pipeline(
            &(0..500).map(|n| format!("{verb} churn{}", calls % 10 * 500 + n)).collect::<Vec<_>>(),
        );
    });
    assert_eq!(seen, (0..5000).map(|n| format!("stay{n}")).collect());
}

#[test]
fn keys_and_a_long_scan_list_a_large_database_once() {
    let mut redis = connect();
    redis.pipeline(&(0..60_000).map(|n| format!("SET key:{n} v")).collect::<Vec<_>>());
    assert_eq!(redis.run("KEYS *").members().len(), 60_000);
    redis.expect("KEYS key:5999[0-2]", set(["key:59990", "key:59991", "key:59992"]));
    let first = redis.run("SCAN 0 COUNT 40000").items();
    let second = redis.run(&format!("SCAN {} COUNT 40000", first[0].text())).items();
    assert_eq!(second[0], "0".into());
    assert_eq!((&first[1].clone().members() ^ &second[1].clone().members()).len(), 60_000);
    redis.expect("DBSIZE", 60_000);
}

#[test]
fn databases_are_separate_until_swapped_or_flushed() {
    let (mut redis, mut other);
    redis = connect();
    other = redis.another();
    redis.pipeline(&["SADD k zero", "SELECT 15", "SADD k last"]);
    redis.expect("SELECT 16", error("ERR DB index is out of range"));
    redis.expect("SWAPDB 0 15", OK);
    other.expect("SMEMBERS k", set(["last"]));
    redis.expect("FLUSHDB", OK);
    other.expect("RANDOMKEY", "k");
    redis.expect("FLUSHALL ASYNC", OK);
    other.expect("DBSIZE", 0);
}
