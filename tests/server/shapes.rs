//! Members that spell a number or a UUID.

use std::collections::BTreeSet;
use std::path::Path;

use crate::harness::*;
use crate::replication::follow;

fn uuid(n: u64) -> String {
    let hex = format!(
        "{:032x}",
        u128::from(n + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15_F39C_C060_5CED_C835)
    );
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

fn users(numbers: impl Iterator<Item = u64>) -> impl Iterator<Item = String> {
    numbers.map(|n| format!("user:{n}"))
}

fn near_misses() -> Vec<String> {
    let others =
        ["user:", "user:007", "User:7", "user:7a", "user:18446744073709551616", "user:1:2", "7"];
    let ids =
        [uuid(1), uuid(1).to_uppercase(), uuid(1).replace('-', ""), uuid(1).replacen('-', "", 1)];
    others.map(String::from).into_iter().chain(ids).collect()
}

fn layout(redis: &mut Client, key: &str) -> String {
    redis.run(&format!("DEBUG OBJECT {key}")).text()
}

#[test]
fn shaped_members_take_little_and_come_back_everywhere() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[("appendonly", "yes")]);
    let replica = Server::start();
    let mut redis = server.connect();
    let large: Vec<String> = users((0..60_000).step_by(3)).chain(near_misses()).collect();
    let small: Vec<String> = users(1..9).chain(near_misses()).collect();
    redis.add("large", &large);
    redis.add("small", &small);
    redis.add("ids", (0..20_000).map(uuid));
    assert!(redis.run("MEMORY USAGE large").int() < 20_000);
    assert!(redis.run("MEMORY USAGE ids").int() < 20_000 * 32);
    let timed = format!("MEMBERS 3 user:3 user:007 {}", uuid(1));
    redis.expect(&format!("SPEXPIREAT large 4102444800001 {timed}"), array([1, 1, 1]));
    redis.expect("SAVE", OK);
    follow(&mut replica.connect(), server.port());
    let payload = redis.run("DUMP small").bytes().to_vec();
    assert_eq!(redis.call(&[b"RESTORE", b"copy", b"0", &payload]), OK);
    assert_eq!(redis.run("WAIT 1 0").int(), 1);
    let restarted = folder_of(&files_in(data.path()));
    let restarted = Server::in_folder(restarted.path(), &[("appendonly", "yes")]);
    for server in [&server, &replica, &restarted] {
        let mut redis = server.connect();
        redis.expect("SMEMBERS large", set(&large));
        redis.expect("SMEMBERS copy", set(&small));
        redis.expect("SMEMBERS ids", set((0..20_000).map(uuid)));
        redis.expect(&format!("SPEXPIRETIME large {timed}"), array([4_102_444_800_001i64; 3]));
        assert!(layout(&mut redis, "large").contains("coded:20001"));
    }
}

#[test]
fn order_scans_and_scripts_see_the_bytes() {
    let mut redis = connect();
    let members: BTreeSet<String> =
        users(0..3000).chain(near_misses()).filter(|it| it != "7").collect();
    redis.add("s", users(0..3000));
    redis.add("s", &members);
    redis.expect("SQUERY 1 s $1 ASC", array(members.iter().map(String::as_str)));
    redis.expect("SQUERY 1 s $1 ASC AFTER user:10 LIMIT 2", array(["user:100", "user:1000"]));
    let (mut cursor, mut seen) = ("0".to_owned(), Vec::new());
    loop {
        let page = redis.run(&format!("SSCAN s {cursor} MATCH user:29?9 COUNT 100")).items();
        seen.extend(page[1].clone().members());
        cursor = page[0].text();
        assert!(cursor.parse::<i32>().is_ok());
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(seen.len(), 10);
    let script = "return redis.call('SISMEMBER', KEYS[1], redis.call('SRANDMEMBER', KEYS[1]))";
    assert_eq!(redis.eval(script, "1 s"), 1.into());
}

#[test]
fn small_sets_join_the_dictionary_only_if_they_overlap() {
    let mut redis = connect();
    for facet in 0..20 {
        redis.add(&format!("facet{facet}"), (facet * 50..facet * 50 + 1000).map(uuid));
        redis.add(&format!("apart{facet}"), (0..1000).map(|n| uuid(n + (facet + 1) * 10_000)));
    }
    redis.expect("SINTERCARD 2 apart1 apart2", 0);
    redis.expect("MEMORY PURGE", OK);
    assert_eq!(redis.number("dictionary_sets"), 20);
    redis.expect("SINTERCARD 2 facet1 facet2", 950);
}

#[test]
fn a_pattern_gives_way_to_the_dictionary_only_if_it_keeps_being_translated() {
    let mut redis = connect();
    redis.add("a", users(0..20_000));
    redis.add("b", users(10_000..30_000));
    redis.add("mixed", (0..20_000).map(uuid).chain(users(0..5000)));
    (0..20).for_each(|_| redis.expect("SINTERCARD 2 a b", 10_000));
    redis.expect("SINTERCARD 2 a mixed", 5000);
    redis.expect("MEMORY PURGE", OK);
    assert!(layout(&mut redis, "a").contains("coded:20000"));
    (0..20).for_each(|_| redis.expect("SINTERCARD 2 a mixed", 5000));
    redis.expect("MEMORY PURGE", OK);
    assert!(layout(&mut redis, "a").contains("coded:0 numbered:20000"));
    assert!(layout(&mut redis, "b").contains("coded:20000"));
    redis.expect("SINTERCARD 2 a b", 10_000);
}

#[test]
fn a_file_with_a_pattern_opens_whole() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-3-pattern");
    let data = folder_of(&files_in(&fixture));
    let server = Server::in_folder(data.path(), &[]);
    let mut redis = server.connect();
    let others = ["user:007", "user:9999999999999999999", "other", "5"].map(String::from);
    redis.expect(
        "SMEMBERS users",
        set(users((0..700).chain((1000..3000).step_by(7))).chain(others)),
    );
    redis.expect("SPEXPIRETIME users MEMBERS 1 user:3", array([4_102_444_800_001i64]));
}
