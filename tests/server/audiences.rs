//! Pages, ranges, functions, overlaps and Roaring bitmaps.

use std::collections::BTreeSet;
use std::io::{BufRead, Read};

use roaring::RoaringBitmap;

use crate::harness::*;
use crate::replication::{catch_up, follow};

pub fn payload(members: impl IntoIterator<Item = u32>) -> Vec<u8> {
    bytes_of(members.into_iter().collect())
}

fn bytes_of(mut bitmap: RoaringBitmap) -> Vec<u8> {
    let mut bytes = Vec::new();
    bitmap.optimize();
    bitmap.serialize_into(&mut bytes).unwrap();
    bytes
}

fn import(redis: &mut Client, key: &str, bytes: &[u8]) -> Reply {
    redis.call(&[b"SIMPORT", key.as_bytes(), b"ROARING32", bytes])
}

fn exported(redis: &mut Client, command: &str) -> Vec<u32> {
    let reply = redis.run(&format!("{command} AS ROARING32"));
    RoaringBitmap::deserialize_from(reply.bytes()).unwrap().iter().collect()
}

fn texts<T: ToString>(items: impl IntoIterator<Item = T>) -> Reply {
    array(items.into_iter().map(|item| Reply::Bulk(item.to_string().into())))
}

#[test]
fn pages_go_through_integers_and_then_strings() {
    let mut redis = connect();
    redis.expect("SADD s 10 9 -3 b a 07 ''", 7);
    let all = ["-3", "9", "10", "", "07", "a", "b"];
    redis.expect("SQUERY 1 s $1 ASC", array(all));
    redis.expect("SQUERY 1 s $1 DESC", texts(all.iter().rev()));
    redis.expect("SQUERY 1 s $1 LIMIT 2 AFTER 9 ASC", array(["10", ""]));
    redis.expect("SQUERY 1 s $1 DESC AFTER 05 OFFSET 1 LIMIT 0", array(["10", "9", "-3"]));
    redis.expect("SQUERY 1 s $1 ASC BETWEEN (9 +inf", array(["10"]));
    redis.expect("SQUERY 1 s $1 BETWEEN -3.5 9.5", set([-3, 9]));
    redis.expect("SQUERYCARD 1 s $1 BETWEEN 5 1", 0);
    redis.expect("SQUERYCARD 1 s $1 LIMIT 2 BETWEEN -inf 99999999999999999999", 2);
    redis.expect("SQUERYSTORE t 1 s $1 BETWEEN -inf (10", 2);
    redis.expect("SQUERY 1 s $1 BETWEEN 10 10 RANDOM 5", array(["10"]));
    redis.expect("SQUERY 1 none $1 DESC", texts([""; 0]));
}

#[test]
fn options_that_make_no_sense_are_named() {
    let mut redis = connect();
    for (options, text) in [
        ("AFTER 1", "ERR syntax error: AFTER needs ASC or DESC"),
        ("OFFSET 1", "ERR syntax error: OFFSET needs ASC or DESC"),
        ("ASC DESC", "ERR syntax error: ASC and DESC exclude each other"),
        ("ASC RANDOM 1", "ERR syntax error: RANDOM excludes ASC and DESC"),
        ("RANDOM 1 LIMIT 1", "ERR syntax error: LIMIT and RANDOM exclude each other"),
        ("ASC AS ROARING32", "ERR syntax error: AS has no order"),
        ("ASC OFFSET -1", "ERR OFFSET can't be negative"),
        ("BETWEEN a 1", "ERR min or max is not a float"),
        ("BETWEEN 1", "ERR syntax error"),
        ("AS JSON", "ERR the format must be ROARING32 or ROARING64"),
    ] {
        redis.expect(&format!("SQUERY 1 s $1 {options}"), error(text));
    }
    redis.expect("SQUERYCARD 1 s $1 ASC", error("ERR syntax error"));
    for (command, text) in [
        ("SQUERY 1 s $1 EX 1", "EX and PX are only for SQUERYSTORE"),
        ("SQUERY 1 s $1 BUCKET 3 2 OF 9", "the first BUCKET is past the last"),
        ("SQUERY 1 s $1 BUCKET 0 9 OF 9", "the last BUCKET must be below"),
        ("SQUERY 1 s $1 BUCKET 0 0 OF 0", "the last BUCKET must be below"),
        ("SQUERY 1 s $1 BUCKET 0 -1 OF 9", "BUCKET takes integers"),
        ("SQUERY 1 s $1 BUCKET 0 1", "BUCKET takes a first"),
        ("SQUERY 1 s $1 SEED 1", "SEED belongs"),
        ("SQUERYCARD 1 s $1 AMONG 2 a", "AMONG takes a count"),
        ("SQUERYSTORE t 1 s $1 ASC", "a set has no order"),
        ("SQUERYSTORE t 1 s $1 AS BITMAP", "AS is only for SQUERY"),
        ("SQUERYSTORE t 1 s $1 EX 1 PX 1", "only one EX or PX"),
        ("STALLY 2 a b WITHIN $1 WITHOUT $1", "only one WITHIN or WITHOUT"),
        ("STALLY 1 a WITHIN $1", "the expression names every key"),
        ("STALLY 1 a TOP 0", "TOP needs a count"),
        ("SOVERLAP 2 a b $1 BY JACCARD", "BY needs TOP"),
        ("SOVERLAP 2 a b $1 TOP 1 BY SIZE", "BY takes OVERLAP or JACCARD"),
        ("SCAN 0 CONTAINS a TYPE string", "CONTAINS finds only"),
    ] {
        redis.expect(command, error(&format!("ERR syntax error: {text}")));
    }
    redis.expect("SQUERYSTORE t 1 s $1 EX 0", error("ERR invalid expire time"));
    redis.expect("SQUERY 1 s atleast(0,$1)", error("ERR invalid expression at position 9"));
}

#[test]
fn every_form_is_exact_as_heavy_work_and_beside_expiring_members() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.expect("DEBUG THRESHOLDS 12", OK);
    for step in [2, 3, 5] {
        redis.add(&format!("s{step}"), (0..90_000).step_by(step));
        redis.expect(&format!("SADDEX s{step} 10 1 gone"), 2);
    }
    server.clock.advance(10_000);
    let twice = |n: &u32| [2, 3, 5].iter().filter(|&&step| n.is_multiple_of(step)).count() >= 2;
    let model: Vec<u32> = (0..90_000).filter(twice).collect();
    let query = "3 s2 s3 s5 atleast(2,$1..$3)";
    redis.expect(&format!("SQUERYCARD {query}"), model.len() as i64);
    redis.expect(&format!("SQUERY {query} DESC"), texts(model.iter().rev()));
    redis
        .expect(&format!("SQUERY {query} ASC OFFSET 20000 LIMIT 3"), texts(&model[20_000..20_003]));
    assert_eq!(exported(&mut redis, &format!("SQUERY {query}")), model);
    assert_eq!(exported(&mut redis, &format!("SQUERY {query} ASC LIMIT 2")), [0, 6]);
    assert_eq!(exported(&mut redis, &format!("SQUERY {query} RANDOM 9")).len(), 9);
    let row = |key: &str, common: i64, size: i64, jaccard: &str| {
        array([Reply::from(key), common.into(), size.into(), jaccard.into()])
    };
    redis.expect(
        "SOVERLAP 4 s3 s2 none s2 $2",
        array([
            row("s3", 15_000, 30_000, "0.25"),
            row("none", 0, 0, "0"),
            row("s2", 45_000, 45_000, "1"),
        ]),
    );
    redis.expect("SET text v", OK);
    redis.expect("SOVERLAP 2 s2 text $1", error("WRONGTYPE"));
}

#[test]
fn a_scan_returns_what_stayed_while_its_operands_change() {
    let mut redis = connect();
    let name =
        |n: usize| if n.is_multiple_of(2) { (n * 1001).to_string() } else { format!("m{n}") };
    redis.add("a", (0..6000).map(name));
    redis.add("b", (3000..9000).map(name));
    let seen = redis.scan(
        |cursor| format!("SQUERYSCAN 2 a b $1&$2 {cursor} COUNT 40"),
        45,
        |redis, call| _ = redis.add("a", (0..50).map(|n| format!("new{call}-{n}"))),
    );
    assert_eq!(seen, (3000..6000).map(name).collect::<BTreeSet<_>>());
    let seen =
        redis.scan(|at| format!("SQUERYSCAN 2 a b $2-$1 {at} MATCH m899? COUNT 999"), 5, |_, _| {});
    assert_eq!(seen.len(), 5);
    redis.expect("SQUERYSCAN 1 none $1 0", array(["0".into(), texts([""; 0])]));
    redis.expect("SQUERYSCAN 1 a $1 x", error("ERR invalid cursor"));
}

#[test]
fn an_import_adds_members_and_a_bad_one_changes_nothing() {
    let mut redis = connect();
    redis.expect("SADD s 5 word", 2);
    redis.expect("SPEXPIREAT s 4102444800001 MEMBERS 1 5", array([1]));
    let bytes = payload(0..100_000);
    for torn in [&bytes[..bytes.len() - 1], &[&bytes[..], b"x"].concat(), b""] {
        assert!(import(&mut redis, "s", torn).satisfies(&error("ERR invalid Roaring payload")));
    }
    redis.expect("SCARD s", 2);
    assert_eq!(import(&mut redis, "s", &bytes), 99_999.into());
    redis.expect("SPEXPIRETIME s MEMBERS 2 5 6", array([4_102_444_800_001, -1]));
    assert_eq!(import(&mut redis, "empty", &payload([])), 0.into());
    redis.expect("EXISTS empty", 0);
    let unfit = "ERR the result has a member that is no unsigned";
    redis.expect("SQUERY 1 s $1 AS ROARING64", error(unfit));
    assert_eq!(exported(&mut redis, "SQUERY 1 s $1 BETWEEN 99998 +inf"), [99_998, 99_999]);
    redis.expect("SADD wide 4294967296", 1);
    redis.expect("SQUERY 1 wide $1 AS ROARING32", error(unfit));
    redis.expect("SADD negative -1", 1);
    redis.expect("SQUERY 1 negative $1 AS ROARING64", error(unfit));
}

#[test]
fn a_payload_is_weighed_first() {
    let process = Program::Ours.start(&["--maxmemory", "10mb"]);
    let mut redis = process.connect();
    let scattered = payload((0..1_500_000).map(|n| n * 1000));
    assert!(import(&mut redis, "s", &scattered).satisfies(&error("OOM the bitmap would take")));
    assert_eq!(import(&mut redis, "s", &bytes_of(RoaringBitmap::full())), (1i64 << 32).into());
    redis.expect("CONFIG SET maxmemory 0 proto-max-bulk-len 4mb", OK);
    assert!(import(&mut redis, "t", &scattered).satisfies(&error("ERR the bitmap would take")));
    assert!(redis.number("used_memory_peak") < 40 << 20);
}

/// Writes of every new form, alone, in a transaction and in a script.
pub fn write_samples(redis: &mut Client) {
    assert_eq!(import(redis, "a", &payload((0..200_000).step_by(3))), 66_667.into());
    redis.add("b", (-20..20).map(|n| n.to_string()).chain(["07", "x", "-0"].map(String::from)));
    redis.add("b", [i64::MIN, i64::MAX, (1 << 60) + 1, 1 << 60]);
    redis.expect("SADD c 3 4 x 99999999999999999999", 4);
    redis.expect("SQUERYSTORE twice 3 a b c atleast(2,$1..$3)", 9);
    redis.expect("SQUERYSTORE c 2 b c any($1,$2) BETWEEN (-12 1152921504606846976", 32);
    redis.expect("SQUERYSTORE nothing 1 b $1 BETWEEN 5 4", 0);
    let script = "redis.call('simport', KEYS[1], 'roaring64', \
        redis.call('squery', 1, KEYS[2], '$1', 'between', 0, 30, 'as', 'roaring64')) \
        return redis.call('squerystore', KEYS[2], 2, KEYS[1], KEYS[2], 'atleast(3, $1, $2, $1)')";
    let replies = redis.transaction(&["SQUERYSTORE d 1 b $1", &format!("EVAL \"{script}\" 2 e d")]);
    assert_eq!(replies, array([47, 20]));
    redis.add("text", (0..5000).map(|n| format!("m{n}:")));
    redis.expect("SQUERYSTORE sample 2 a text $1|$2 RANDOM 3000 EX 9000", 3000);
    redis.expect("SQUERYSTORE any 1 text $1 LIMIT 7", 7);
    redis.expect("SQUERYSTORE page 2 a text $1|$2 DESC OFFSET 4990 LIMIT 20", 20);
    redis.expect("SQUERYSTORE cached 2 a b $1&$2 PX 9000000 BETWEEN 1 +inf", 6);
    redis.expect("SQUERYSTORE d 1 d $1 AMONG 1 nobody EX 5", 0);
    assert!(redis.run("SQUERYSTORE held 2 a text $1|$2 BUCKET 0 9 OF 100 SEED 4").int() > 6000);
    let draw = "EVAL \"return redis.call('squerystore', KEYS[1], 1, KEYS[1], '$1', 'random', 900)\" 1 text";
    assert_eq!(redis.transaction(&[draw, "SADD text more"]), array([900, 1]));
    let wide = format!("SQUERYSTORE wide 2 b c {}", ["$1", "$2"].repeat(5000).join("|"));
    assert!(redis.run(&wide).int() > 40);
}

#[test]
fn new_writes_reach_the_log_and_replicas_which_answer_queries() {
    let data = folder();
    let (primary, replica) =
        (Server::in_folder(data.path(), &[("appendonly", "yes")]), Server::start());
    let (mut redis, mut follower) = (primary.connect(), replica.connect());
    follow(&mut follower, primary.port());
    write_samples(&mut redis);
    catch_up(&mut redis, &mut follower);
    assert_same(&follower.contents(), &redis.contents());
    follower.expect("SQUERY 2 a b all($1,$2) DESC LIMIT 2", array(["18", "15"]));
    assert!(import(&mut follower, "a", &payload([1])).satisfies(&error("READONLY")));
    let copy = folder_of(&files_in(data.path()));
    assert_same(&Server::in_folder(copy.path(), &[]).connect().contents(), &redis.contents());
}

#[test]
fn a_replica_of_format_1_gets_a_new_copy_in_place_of_a_command_that_it_lacks() {
    let server = Server::start();
    let mut redis = server.connect();
    let ask = |id: &str, next: u64| {
        let mut old = server.connect();
        old.expect("REPLCONF capa psync2 capa redis-set", OK);
        (old.run(&format!("PSYNC {id} {next}")).text(), old)
    };
    let (answer, mut old) = ask("?", 0);
    let [_, id, offset] = answer.split(' ').collect::<Vec<_>>()[..] else { panic!("{answer}") };
    let next = offset.parse::<u64>().unwrap() + 1;
    let mut size = String::new();
    old.socket.read_line(&mut size).unwrap();
    old.socket.read_exact(&mut vec![0; size[1..].trim().parse().unwrap()]).unwrap();
    redis.expect("SQUERYSTORE t 1 s $1|$1", 0);
    redis.expect("SADD s 1", 1);
    assert!(ask(id, next).0.starts_with("CONTINUE"));
    assert_eq!(import(&mut redis, "s", &payload([2])), 1.into());
    assert!(!old.rest().windows(7).any(|word| word == b"SIMPORT"));
    assert!(ask(id, next).0.starts_with("FULLRESYNC"));
}

#[test]
fn rights_and_tracking_cover_every_key() {
    let mut redis = connect();
    redis.expect("ACL SETUSER analyst on nopass ~seen:* +@read", OK);
    let mut analyst = redis.another();
    analyst.expect("AUTH analyst x", OK);
    analyst.expect("SOVERLAP 2 seen:a hidden $1", error("NOPERM"));
    analyst.expect("SQUERYSCAN 2 seen:a hidden $1 0", error("NOPERM"));
    analyst.expect("STALLY 2 seen:a hidden WITHOUT $2", error("NOPERM"));
    analyst.expect("SCAN 0 CONTAINS x", error("NOPERM SCAN with CONTAINS"));
    assert!(import(&mut analyst, "seen:a", &payload([1])).satisfies(&error("NOPERM")));
    let mut cache = redis.another();
    cache.pipeline(&["HELLO 3", "CLIENT TRACKING ON", "SOVERLAP 2 a facet $1"]);
    assert_eq!(import(&mut redis, "facet", &payload([1])), 1.into());
    assert_eq!(cache.pushes().len(), 1);
    cache.run("STALLY 2 a counted WITHIN $1");
    redis.expect("SQUERYSTORE counted 1 facet $1 RANDOM 1", 1);
    assert_eq!(cache.pushes().len(), 1);
}
