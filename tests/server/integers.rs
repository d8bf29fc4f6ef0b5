//! Runs, and integers above `i64::MAX`.

use roaring::{RoaringBitmap, RoaringTreemap};

use crate::harness::*;
use crate::replication::follow;

/// Every integer below 2^32, under each of these high halves.
fn full_payload(highs: impl Iterator<Item = u32>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let map = RoaringTreemap::from_bitmaps(highs.map(|high| (high, RoaringBitmap::full())));
    map.serialize_into(&mut bytes).unwrap();
    bytes
}

#[test]
fn billions_of_consecutive_members_take_little_in_memory_in_files_and_on_a_replica() {
    let data = folder();
    let (server, replica) = (Server::in_folder(data.path(), &[]), Server::start());
    let mut redis = server.connect();
    let payload = full_payload([0, u32::MAX].into_iter());
    assert_eq!(redis.call(&[b"SIMPORT", b"s", b"ROARING64", &payload]), (1i64 << 33).into());
    redis.expect("SREM s 5 18446744073709551614", 2);
    redis.expect("SADD few 4 5 6 x 18446744073709551615", 5);
    redis.expect("SAVE", OK);
    assert!(files_in(data.path())["dump.rset"].len() < 1 << 20);
    follow(&mut replica.connect(), server.port());
    let restarted = folder_of(&files_in(data.path()));
    for server in [&server, &replica, &Server::in_folder(restarted.path(), &[])] {
        let mut redis = server.connect();
        assert!(redis.run("MEMORY USAGE s").int() < 2 << 20);
        redis.expect("SCARD s", (1i64 << 33) - 2);
        redis.expect("SINTER s few", set([4, 6, u64::MAX]));
        redis.expect("SQUERYCARD 2 s few $1^$2 BETWEEN 0 99999", 99_998);
        let last = ["18446744073709551615", "18446744073709551613"];
        redis.expect("SQUERY 1 s $1 DESC LIMIT 2", array(last));
        let across = ["4294967295", "18446744069414584320"];
        redis.expect("SQUERY 1 s $1 ASC OFFSET 4294967294 LIMIT 2", array(across));
        assert_eq!(redis.run("SRANDMEMBER s 100").members().len(), 100);
    }
}

#[test]
fn work_for_each_of_too_many_members_is_refused() {
    let process = Program::Ours.start(&[]);
    let mut redis = process.connect();
    for high in 0..40 {
        redis.call(&[b"SIMPORT", b"s", b"ROARING64", &full_payload(high..high + 1)]);
    }
    let commands =
        ["SORT s", "SPOP s 170000000000", "SQUERY 1 s $1 RANDOM 170000000000 AS ROARING64"];
    for command in commands {
        redis.expect(command, error("ERR it would take"));
    }
    let mut reader = process.connect();
    reader.send("SRANDMEMBER s 170000000000");
    eventually("the draw", || reader.is_answered());
    redis.expect("SCARD s", 40i64 << 32);
    assert!(redis.number("used_memory_peak") < 200 << 20);
}

#[test]
fn unsigned_ids_are_integers_but_no_intset() {
    let mut rng = StdRng::seed_from_u64(3);
    let mut ids: Vec<u64> = (0..1000).map(|_| rng.random()).collect();
    let mut redis = connect();
    redis.add("s", &ids);
    ids.sort();
    redis.expect("SQUERYCARD 1 s $1 BETWEEN 0 +inf", 1000);
    redis.expect(&format!("SQUERYCARD 1 s $1 BETWEEN ({} {}", ids[100], ids[900]), 800);
    redis.expect("SQUERY 1 s $1 DESC LIMIT 1", array([&*ids[999].to_string()]));
    assert_eq!(
        redis.run("SQUERY 1 s $1 ASC").texts(),
        Vec::from_iter(ids.iter().map(u64::to_string))
    );
    assert!(redis.run("MEMORY USAGE s").int() < 10_000);
    let largest = ids[999];
    redis.expect(&format!("SPEXPIREAT s 4102444800001 MEMBERS 1 {largest}"), array([1]));
    redis.expect(&format!("SPEXPIRETIME s MEMBERS 1 {largest}"), array([4_102_444_800_001]));

    redis.expect("SADD small 1 9223372036854775808 18446744073709551616", 3);
    redis.expect("SQUERYSTORE t 1 small $1 BETWEEN -inf +inf", 2);
    redis.expect("OBJECT ENCODING t", "hashtable");
}
