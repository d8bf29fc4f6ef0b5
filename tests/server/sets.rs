use std::collections::BTreeSet;

use crate::harness::*;

const WRONGTYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";

#[test]
fn an_empty_set_does_not_exist() {
    let mut redis = connect();
    for emptying in [
        "SREM s a",
        "SPOP s",
        "SPOP s 5",
        "SMOVE s t a",
        "SDIFFSTORE s s s",
        "SINTERSTORE s s none",
    ] {
        redis.expect("SADD s a", 1);
        assert!(!redis.run(emptying).is_error());
        redis.expect("EXISTS s", 0);
    }
}

#[test]
fn a_store_replaces_any_type_and_clears_its_deadline() {
    let mut redis = connect();
    redis.pipeline(&["SADD a 1 2 x", "SADD b 2 x y", "SET text v EX 100", "EXPIRE a 100"]);
    redis.expect("SUNIONSTORE text a b", 4);
    redis.expect("SINTERSTORE a a b", 2);
    redis.expect("SMEMBERS a", set(["2", "x"]));
    redis.expect("TTL text", -1);
    redis.expect("TTL a", -1);
}

#[test]
fn a_command_that_fails_changes_nothing() {
    let mut redis = connect();
    redis.pipeline(&["SADD s a", "SADD kept k", "SET text v"]);
    redis.add("big", (0..50_000).map(|n| format!("m{n}")));
    let before = redis.contents();
    for command in [
        "SMOVE s text a",
        "SUNIONSTORE kept big s text",
        "SINTERSTORE kept none text",
        "SQUERYSTORE kept 2 s text $1",
        "SADD text a",
        "SPOP text 3",
        "GETDEL s",
        "INCR s",
        "SET s v GET",
    ] {
        redis.expect(command, error(WRONGTYPE));
    }
    assert_same(&redis.contents(), &before);
}

#[test]
fn the_counting_commands_take_a_limit() {
    let mut redis = connect();
    redis.pipeline(&["SADD a 1 2 3 x", "SADD b 3 4"]);
    redis.expect("SUNIONCARD 3 a b none", 5);
    redis.expect("SUNIONCARD 2 a b APPROX LIMIT 0", 5);
    redis.expect("SUNIONCARD 2 a b LIMIT 2 APPROX", 2);
    redis.expect("SDIFFCARD 2 a b", 3);
    redis.expect("SDIFFCARD 2 a b LIMIT 1", 1);
    redis.expect("SINTERCARD 2 a b LIMIT 9", 1);
    redis.expect("SDIFFCARD 2 a b APPROX", error("ERR syntax error"));
    redis.expect("SUNIONCARD 0 a", error("ERR numkeys should be greater than 0"));
    redis.expect("SUNIONCARD 3 a b", error("ERR Number of keys can't be greater"));
    redis.expect("SUNIONCARD 1 a LIMIT -1", error("ERR LIMIT can't be negative"));
}

#[test]
fn encodings_have_the_names_of_redis() {
    let mut redis = connect();
    redis.add("s", 0..512);
    redis.expect("OBJECT ENCODING s", "intset");
    redis.expect("SADD s 512", 1);
    redis.expect("OBJECT ENCODING s", "hashtable");
    redis.expect("CONFIG SET set-max-intset-entries 2", OK);
    redis.pipeline(&[
        "SADD two 1 2",
        "SADD three 1 2 3",
        "SADD padded 07",
        "SET n 12",
        "SET t abc",
    ]);
    for (key, encoding) in [
        ("two", "intset"),
        ("three", "hashtable"),
        ("padded", "hashtable"),
        ("n", "int"),
        ("t", "embstr"),
    ] {
        redis.expect(&format!("OBJECT ENCODING {key}"), encoding);
    }
}

#[test]
fn expressions_bind_as_in_python() {
    let mut redis = connect();
    redis.pipeline(&["SADD a 1 2 3 4", "SADD b 3 4 5 6", "SADD c 2 4 6 x", "SET text v"]);
    redis.expect("SQUERY 3 a b c '$1 | $2 & $3'", set([1, 2, 3, 4, 6]));
    redis.expect("SQUERY 3 a b c '($1 | $2) & $3'", set([2, 4, 6]));
    redis.expect("SQUERY 3 a b c '$1 ^ $2 - $3'", set([1, 2, 4, 5]));
    redis.expect("SQUERY 3 a b c $1-$2-$3", set([1]));
    redis.expect("SQUERYCARD 2 a none '$1 - $2' LIMIT 3", 3);
    redis.expect("SQUERYSTORE a 2 a b '$1 & $2'", 2);
    redis.expect("SQUERY 1 a $1 LIMIT 0", set([3, 4]));
    redis.expect("SQUERY 1 a $1 RANDOM 9", set([3, 4]));
    redis.expect("SQUERY 1 a $1 RANDOM 0", set([0; 0]));
    assert_eq!(redis.run("SQUERY 1 c $1 LIMIT 3").members().len(), 3);
    redis.expect("SQUERY 2 a text $1", error(WRONGTYPE));
}

#[test]
fn a_bad_expression_says_where_and_what_was_expected() {
    let mut redis = connect();
    redis.expect(
        "SQUERY 1 a '$1 &'",
        error("ERR invalid expression at position 5: expected '$' or '('"),
    );
    redis.expect(
        "SQUERY 1 a '$1 | $2'",
        error("ERR invalid expression at position 7: expected a key number from 1 to 1"),
    );
    redis.expect(
        &format!("SQUERY 1 a {}$1", "(".repeat(33)),
        error("ERR invalid expression at position 33"),
    );
    redis.expect(
        &format!("SQUERY 1 a {}$1", "$1|".repeat(400_000)),
        error("ERR invalid expression: expected at most 1048576"),
    );
    for command in [
        "SQUERY 2 a b",
        "SQUERY 1 a $1 LIMIT 1 RANDOM 1",
        "SQUERYCARD 1 a $1 RANDOM 1",
        "SQUERYSTORE d 1 a $1 AS BITMAP",
    ] {
        redis.expect(command, error("ERR syntax error"));
    }
    redis.expect("SQUERY 1 a $1 RANDOM -1", error("ERR value is out of range"));
}

#[test]
fn large_sets_combine_on_the_pool_with_the_same_results() {
    let mut redis = connect();
    let member = |n: i64| match n % 3 {
        0 => n.to_string(),
        1 => n.wrapping_mul(0x1E37_79B9_7F4A_7C15).to_string(),
        _ => format!("user:{n}"),
    };
    let [a, b] =
        [0..120_000, 60_000..180_000].map(|range| range.map(member).collect::<BTreeSet<_>>());
    redis.add("a", &a);
    redis.add("b", &b);
    for (operator, expected) in [("SINTER", &a & &b), ("SUNION", &a | &b), ("SDIFF", &a - &b)] {
        redis.expect(&format!("{operator} a b"), set(&expected));
        redis.expect(&format!("{operator}CARD 2 a b"), expected.len() as i64);
        redis.expect(&format!("{operator}STORE out a b"), expected.len() as i64);
        redis.expect("SMEMBERS out", set(&expected));
    }
    redis.expect("SQUERY 2 a b $1^$2", set(&a ^ &b));
    assert_eq!(redis.run("SQUERY 2 a b $1^$2 LIMIT 5000").members().len(), 5000);
}

#[test]
fn popping_many_returns_exactly_what_it_removes() {
    let mut redis = connect();
    redis.add("s", (0..100_000).map(|n| if n % 2 == 0 { n.to_string() } else { format!("m{n}") }));
    let mut left = redis.run("SMEMBERS s").members();
    for count in [0, 3, 1024, 1100, 40_000, 999_999] {
        let popped = redis.run(&format!("SPOP s {count}")).members();
        assert_eq!(popped.len(), left.len().min(count));
        assert!(popped.is_subset(&left));
        left = &left - &popped;
        assert!(redis.run("SMEMBERS s").members() == left);
    }
}

#[test]
fn sscan_returns_what_was_there_throughout_while_the_set_grows_and_shrinks() {
    let mut redis = connect();
    let member = |n: i64| match n % 4 {
        0 => n.to_string(),
        1 => n.wrapping_mul(0x1E37_79B9_7F4A_7C15).to_string(),
        _ => format!("m{n}"),
    };
    redis.add("s", (0..20_000).map(member));
    let command = |cursor| format!("SSCAN s {cursor} COUNT 100");
    let seen = redis.scan(command, 200, |redis, calls| {
        let churn = (0..2000).map(|n| member(20_000 + calls % 10 * 2000 + n));
        redis.batched(&[if calls / 10 % 2 == 0 { "SADD" } else { "SREM" }, "s"], churn);
    });
    assert!((0..20_000).map(member).all(|member| seen.contains(&member)));
}

#[test]
fn every_instruction_set_gives_the_same_results_and_info_names_it() {
    let best = connect().info("instruction_set");
    let narrower = if best == "avx512" { "avx2" } else { &best };
    for (cap, expected) in
        [("portable", "portable"), ("avx2", narrower), ("neon", narrower), ("avx512", &best)]
    {
        let server = Server::with(&[("max-instruction-set", cap)]);
        let mut redis = server.connect();
        assert_eq!(redis.info("instruction_set"), expected);
        for gap in [1i64, 40, 5000, 1 << 40] {
            redis.expect("FLUSHALL", OK);
            redis.add("a", (0..30_000).map(|n| n * 7 * gap));
            redis.add("b", (0..30_000).map(|n| n * 5 * gap));
            redis.expect("SINTERSTORE both a b", 4286);
            assert_eq!(redis.add("both", (0..4286).map(|n| n * 35 * gap)), 0);
            redis.expect("SUNIONSTORE out a b", 60_000 - 4286);
            redis.expect("SDIFFSTORE out a b", 30_000 - 4286);
        }
    }
}
