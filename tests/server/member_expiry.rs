//! The cases that `model` is unlikely to meet.

use crate::harness::*;

#[test]
fn bad_arguments_change_nothing() {
    let mut redis = connect();
    redis.pipeline(&["SADD s a", "SET text v"]);
    let cases = [
        ("SADDEX s 0 a", "ERR invalid expire time in 'saddex' command"),
        ("SADDEX s 99999999999999 a", "ERR invalid expire time in 'saddex' command"),
        ("SADDEX s soon a", "ERR value is not an integer"),
        ("SADDEX s KEEPTTL 10", "ERR wrong number of arguments for 'saddex' command"),
        ("SADDEX text 10 a", "WRONGTYPE"),
        ("SEXPIRE s -1 MEMBERS 1 a", "ERR invalid expire time, must be >= 0"),
        ("SEXPIRE s 10 NX XX MEMBERS 1 a", "ERR Mandatory argument MEMBERS is missing"),
        ("SEXPIRE s 10 MEMBERS 0 a", "ERR Parameter `numMembers` should be greater than 0"),
        ("SEXPIRE s 10 MEMBERS 2 a", "ERR The `nummembers` parameter must match"),
        ("STTL s MEMBERS x a", "ERR Number of members must be a positive integer"),
    ];
    cases.into_iter().for_each(|(command, text)| redis.expect(command, error(text)));
    redis.expect("STTL s MEMBERS 2 a b", array([-1, -2]));
}

#[test]
fn members_are_reclaimed_in_the_background_and_watch_sees_it() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.pipeline(&["SADD s stays", "SADDEX s 1 goes", "SADDEX whole 1 a b", "WATCH s"]);
    server.clock.advance(1000);
    eventually("the sweep", || redis.number("expired_subkeys") == 3);
    assert_eq!(redis.info("db0"), "keys=1,expires=0,avg_ttl=0");
    assert_eq!(redis.transaction(&["PING"]), Reply::NullArray);
}

#[test]
fn many_members_that_expire_at_once_are_gone_at_once() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.batched(&["SADDEX", "some", "5"], 0..150_000);
    redis.batched(&["SADDEX", "all", "5"], (0..50_000).map(|n| format!("m{n}")));
    redis.expect("SADD some stays", 1);
    server.clock.advance(4999);
    redis.expect("SUNIONCARD 2 some all", 200_001);
    server.clock.advance(1);
    redis.expect("KEYS *", set(["some"]));
    redis.expect("SUNION some all", set(["stays"]));
}

#[test]
fn a_set_whose_deadlines_are_gone_is_as_small_as_one_that_had_none() {
    let mut redis = connect();
    redis.add("a", 0..5000);
    redis.add("b", 0..5000);
    redis.expect("SEXPIRE b 100 MEMBERS 2 1 2", array([1, 1]));
    let plain = redis.run("MEMORY USAGE a").int();
    assert!(redis.run("MEMORY USAGE b").int() > plain);
    redis.expect("SPERSIST b MEMBERS 3 1 2 3", array([1, 1, -1]));
    redis.expect("MEMORY USAGE b", plain);
}
