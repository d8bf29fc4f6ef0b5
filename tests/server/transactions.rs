use crate::harness::*;

#[test]
fn a_failing_command_leaves_the_others_to_run() {
    let mut redis = connect();
    let replies = redis.transaction(&[
        "SADD s a", "INCR s", "SELECT 1", "SADD s b", "DBSIZE", "WAIT 1 0", "MOVE s 2",
    ]);
    assert!(
        replies.satisfies(&array([
            1.into(),
            error("WRONGTYPE"),
            OK,
            1.into(),
            1.into(),
            0.into(),
            1.into()
        ])),
        "{replies:?}"
    );
    redis.expect("SWAPDB 1 2", OK);
    redis.expect("SMEMBERS s", set(["b"]));
}

#[test]
fn a_refused_command_aborts_the_transaction() {
    let mut redis = connect();
    for refused in ["NOSUCH", "SADD s", "SAVE", "CLIENT NOSUCH"] {
        assert!(
            redis
                .transaction(&["SADD s a", refused])
                .satisfies(&error("EXECABORT Transaction discarded"))
        );
        redis.expect("EXISTS s", 0);
    }
    redis.expect("EXEC", error("ERR EXEC without MULTI"));
    assert_eq!(redis.transaction(&["MULTI", "WATCH s", "SADD s a"]), array([1]));
    redis.pipeline(&["MULTI", "DEL s", "DISCARD"]);
    redis.expect("EXISTS s", 1);
}

#[test]
fn watch_sees_every_change_and_nothing_else() {
    let (mut redis, mut other);
    redis = connect();
    other = redis.another();
    redis.add("big", (0..60_000).map(|n| format!("m{n}")));
    let changes = [
        "SADD s b",
        "SPOP s",
        "DEL s",
        "EXPIRE s 100",
        "RENAME s t",
        "SUNIONSTORE s big s big",
        "SADDEX s 9 a",
        "MOVE s 1",
        "SWAPDB 0 2",
        "FLUSHDB",
    ];
    let others = [
        "SADD s a",
        "SREM s b",
        "PERSIST s",
        "SUNIONSTORE t s big s",
        "SADD t a",
        "SWAPDB 3 4",
        "SMOVE s s a",
    ];
    for command in others.iter().chain(&changes) {
        redis.pipeline(&["DEL s", "SADD s a", "WATCH s absent"]);
        assert!(!other.run(command).is_error());
        assert_eq!(
            redis.transaction(&["PING"]) == Reply::NullArray,
            changes.contains(command),
            "{command}"
        );
    }
    redis.pipeline(&["WATCH s", "SADD s own", "UNWATCH"]);
    assert_eq!(redis.transaction(&["SCARD s"]), array([1]));
}

#[test]
fn a_key_that_expires_after_watch_aborts_and_one_that_had_expired_does_not() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.pipeline(&["SET k v PX 10", "WATCH k"]);
    server.clock.advance(10);
    assert_eq!(redis.transaction(&["PING"]), Reply::NullArray);
    redis.expect("SET k v PX 10", OK);
    server.clock.advance(10);
    redis.expect("WATCH k", OK);
    assert_eq!(redis.transaction(&["GET k"]), array([NIL]));
}

#[test]
fn a_key_that_swapdb_brings_into_a_transaction_has_expired_too() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.pipeline(&["SELECT 1", "SET k v PX 10", "SELECT 0"]);
    server.clock.advance(10);
    assert_eq!(redis.transaction(&["SWAPDB 0 1", "GET k"]), array([OK, NIL]));
}

#[test]
fn a_long_reply_shows_the_set_as_it_was_at_its_place_in_the_transaction() {
    let mut redis = connect();
    redis.add("s", 0..100_000);
    let replies = redis
        .transaction(&[
            "SMEMBERS s",
            "SREM s 5",
            "SMEMBERS s",
            "FLUSHALL",
            "SMEMBERS s",
            "INFO cluster",
        ])
        .items();
    assert_eq!([0, 2, 4].map(|at| replies[at].clone().members().len()), [100_000, 99_999, 0]);
    assert!(replies[5].text().contains("cluster_enabled:0"));
}

#[test]
fn optimistic_increments_lose_no_update() {
    let server = Server::start();
    server.connect().expect("SET n 0", OK);
    let increment = || {
        let mut redis = server.connect();
        for _ in 0..100 {
            while {
                let next =
                    redis.pipeline(&["WATCH n", "GET n"])[1].text().parse::<i64>().unwrap() + 1;
                redis.transaction(&[&format!("SET n {next}")]) == Reply::NullArray
            } {}
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(increment)));
    server.connect().expect("GET n", "400");
}
