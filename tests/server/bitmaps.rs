//! The bit commands on strings of every form, and with the other features.

use std::io::{BufRead, Read};
use std::path::Path;

use crate::harness::*;
use crate::replication::{catch_up, follow};

const KEYS: [&str; 4] = ["a", "b", "c", "d"];

/// Zeros, ones, noise, or a few bits.
fn random_bytes(rng: &mut StdRng) -> Vec<u8> {
    let len = *[0, 1, 3, 9, 300, 9000, 30_000].choose(rng).unwrap();
    let kind = rng.random_range(0..5);
    let byte = |_| match kind {
        0 => 0,
        1 => 0xFF,
        2 => rng.random(),
        3 => u8::from(rng.random_ratio(1, 90)) << rng.random_range(0..8),
        _ => b'0' + rng.random_range(0..10),
    };
    (0..len).map(byte).collect()
}

fn random_offset(rng: &mut StdRng) -> usize {
    let end = *[8, 40, 2100, 70_000, 300_000].choose(rng).unwrap();
    let near = *[0, 0, 0, 65_530, 131_060].choose(rng).unwrap();
    near + rng.random_range(0..end)
}

/// A request that Redis knows too, as its words.
pub fn random_request(rng: &mut StdRng) -> Vec<Vec<u8>> {
    let [key, second, third] = [(); 3].map(|()| *KEYS.choose(rng).unwrap());
    let offset = random_offset(rng);
    let unit = *["", "BIT", "BYTE"].choose(rng).unwrap();
    let [start, end] = [(); 2].map(|()| {
        let place = random_offset(rng) as i64 / if unit == "BIT" { 1 } else { 8 };
        if rng.random_ratio(1, 3) { -place - 1 } else { place }
    });
    let operator = *["AND", "OR", "XOR", "DIFF", "DIFF1", "ANDOR", "ONE"].choose(rng).unwrap();
    let field = format!("{}{} {offset}", ["i", "u"].choose(rng).unwrap(), rng.random_range(1..64));
    let overflow = *["WRAP", "SAT", "FAIL"].choose(rng).unwrap();
    let number = rng.random::<i64>() >> rng.random_range(1..64);
    let bit = rng.random_range(0..2);
    let text = match rng.random_range(0..26) {
        0..5 => format!("SETBIT {key} {offset} {}", bit.max(offset % 2)),
        5 => format!("GETBIT {key} {offset}"),
        6 => format!("BITCOUNT {key}"),
        7 | 8 => format!("BITCOUNT {key} {start} {end} {unit}"),
        9 => format!("BITPOS {key} {bit} {start}"),
        10 | 11 => format!("BITPOS {key} {bit} {start} {end} {unit}"),
        12 => format!("BITOP {operator} {key} {second} {third}"),
        13 => format!("BITOP {operator} {key} {second} {third} {key} missing"),
        14 => format!("BITOP NOT {key} {second}"),
        15 => format!("BITFIELD {key} OVERFLOW {overflow} SET {field} {number} GET i64 {offset}"),
        16 => format!("BITFIELD {key} OVERFLOW {overflow} INCRBY {field} {number}"),
        17 => format!("BITFIELD_RO {key} GET {field}"),
        18 => format!("GETRANGE {key} {start} {end}"),
        19 => format!("DEL {key}"),
        20 => format!("COPY {key} {second} REPLACE"),
        21 => format!("SET {key} BYTES"),
        22 => format!("SETRANGE {key} {} BYTES", offset / 8),
        23 => format!("STRLEN {key}"),
        24 => format!("DIGEST {key}"),
        _ => format!("GET {key}"),
    };
    let word = |word: &str| if word == "BYTES" { random_bytes(rng) } else { word.into() };
    text.split_whitespace().map(word).collect()
}

pub fn call(redis: &mut Client, words: &[Vec<u8>]) -> Reply {
    redis.call(&words.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

pub fn shown(words: &[Vec<u8>]) -> String {
    words.iter().map(|word| format!("{:.30} ", word.escape_ascii().to_string())).collect()
}

/// Before each request, the second server has its strings put back as plain bytes.
#[test]
fn segments_answer_as_plain_bytes_do() {
    let (mut ours, mut plain, mut rng) = (connect(), connect(), StdRng::seed_from_u64(1));
    let mut compressed = 0;
    for step in 0..3000 {
        if step == 2000 {
            ours.expect("DEBUG THRESHOLDS 12", OK);
        }
        let request = random_request(&mut rng);
        assert!(call(&mut ours, &request) == call(&mut plain, &request), "{}", shown(&request));
        for key in KEYS.into_iter().filter(|key| request.contains(&key.as_bytes().to_vec())) {
            let value = plain.run(&format!("GET {key}"));
            assert!(ours.run(&format!("GET {key}")) == value, "after {}", shown(&request));
            if value != NIL {
                plain.call(&[b"SET", key.as_bytes(), value.bytes()]);
                let usage = ours.run(&format!("MEMORY USAGE {key}")).int();
                compressed += usize::from(usage < value.bytes().len() as i64);
            }
        }
    }
    assert!(compressed > 500, "{compressed}");
}

#[test]
fn bits_count_from_the_high_end_of_the_first_byte() {
    let mut redis = connect();
    redis.pipeline(&["SETBIT k 2 1", "SETBIT k 3 1", "SETBIT k 7 1"]);
    redis.expect("INCR k", 2);
    redis.expect("BITCOUNT k", 3);
    redis.expect("BITPOS k 1", 2);
    redis.expect("BITFIELD k GET u4 0 INCRBY i8 #1 -1 GET u3 6", array([3, -1, 5]));
    redis.expect("BITOP NOT n k", 2);
    assert_eq!(redis.run("GET n").bytes(), [0xCD, 0]);
    redis.expect("SADD k 1", error("WRONGTYPE"));
    redis.expect("SADD s 1", 1);
    redis.expect("SETBIT s 0 1", error("WRONGTYPE"));
    redis.expect("BITOP OR n k s", error("WRONGTYPE"));
    redis.expect("SETBIT k 4294967296 1", error("ERR bit offset"));
}

#[test]
fn the_last_bit_takes_bytes_in_memory_in_files_and_on_a_replica() {
    let data = folder();
    let (server, replica) = (Server::in_folder(data.path(), &[]), Server::start());
    let mut redis = server.connect();
    redis.expect("SETBIT far 4294967295 1", 0);
    redis.expect("BITOP NOT others far", 1 << 29);
    redis.expect("SAVE", OK);
    assert!(files_in(data.path())["dump.rset"].len() < 400_000);
    follow(&mut replica.connect(), server.port());
    let restarted = folder_of(&files_in(data.path()));
    for server in [&server, &replica, &Server::in_folder(restarted.path(), &[])] {
        let mut redis = server.connect();
        assert!(redis.run("MEMORY USAGE far").int() < 200);
        assert!(redis.run("MEMORY USAGE others").int() < 1 << 20);
        redis.expect("STRLEN far", 1 << 29);
        redis.expect("BITPOS others 0", u32::MAX as i64);
        redis.expect("BITCOUNT others 5 -1 BIT", u32::MAX as i64 - 5);
        assert_eq!(redis.run("GETRANGE far -2 -1").bytes(), [0, 1]);
        redis.expect("LCS far others", error("ERR Insufficient memory"));
    }
    redis.expect("INCRBYFLOAT far 1", error("ERR value is not a valid float"));
    redis.expect("DELEX far IFEQ x", 0);
    redis.expect("PFADD far x", error("WRONGTYPE Key is not a valid"));
}

#[test]
fn a_sparse_string_is_sent_and_dumped_without_being_held() {
    let process = Program::Ours.start(&["--maxmemory", "20mb"]);
    let mut redis = process.connect();
    redis.expect("SETBIT far 799999999 1", 0);
    assert_eq!(redis.run("GET far").bytes().len(), 100_000_000);
    let payload = redis.run("DUMP far");
    assert!(payload.bytes().len() < 2 << 20 && redis.number("used_memory_peak") < 20 << 20);
    let mut other = connect();
    assert_eq!(other.call(&[b"RESTORE", b"far", b"0", payload.bytes()]), OK);
    other.expect("BITPOS far 1", 799_999_999);
    assert!(other.run("MEMORY USAGE far").int() < 200);
}

#[test]
fn writes_that_fill_a_string_make_it_plain_and_a_script_copies_little_of_one() {
    let mut redis = connect();
    redis.expect("SETBIT k 79999 1", 0);
    assert!(redis.run("MEMORY USAGE k").int() < 200);
    redis.pipeline(&Vec::from_iter((0..2500).map(|n| format!("BITFIELD k SET u32 #{n} 5"))));
    assert!((10_000..10_400).contains(&redis.run("MEMORY USAGE k").int()));

    redis.expect("SETBIT single 79999 1", 0);
    redis.pipeline(&Vec::from_iter((0..8000).map(|n| format!("SETBIT single {} 1", n * 10))));
    assert!((10_000..10_400).contains(&redis.run("MEMORY USAGE single").int()));

    let process = Program::Ours.start(&[]);
    let mut redis = process.connect();
    redis.call(&[b"SET", b"filter", &vec![0x55; 8 << 20]]);
    let script = "for i = 1, 200 do redis.call('setbit', KEYS[1], i * 9998, 1) end";
    assert_eq!(redis.eval(script, "1 filter"), NIL);
    redis.expect("BITCOUNT filter", (32 << 20) + 200);
    assert!(redis.number("used_memory_peak") < 60 << 20);
}

#[test]
fn sets_and_bitmaps_cross_by_import_and_export() {
    let mut redis = connect();
    let members: Vec<i64> = [3, 9].into_iter().chain(70_000..80_000).collect();
    redis.pipeline(&Vec::from_iter(members.iter().map(|it| format!("SETBIT bits {it} 1"))));
    let bitmap = redis.run("GET bits");
    redis.expect("SADD s 3 5", 2);
    assert_eq!(redis.call(&[b"SIMPORT", b"s", b"BITMAP", bitmap.bytes()]), 10_001.into());
    redis.expect("SREM s 5", 1);
    redis.expect("SMEMBERS s", set(members));
    assert!(redis.run("SQUERY 1 s $1 AS BITMAP") == bitmap);
    assert_eq!(redis.run("SQUERY 1 s $1 ASC LIMIT 2 AS BITMAP").bytes(), [0x10, 0x40]);
    redis.expect("SQUERY 1 missing $1 AS BITMAP", "");
    redis.expect("SIMPORT missing BITMAP ''", 0);
    redis.expect("SIMPORT bits BITMAP x", error("WRONGTYPE"));
    for (member, why) in [("-1", "no bit offset"), ("x", "no bit offset"), ("4294967296", "pass")] {
        redis.pipeline(&["DEL t", &format!("SADD t 1 {member}")]);
        assert!(redis.run("SQUERY 1 t $1 AS BITMAP").text().contains(why), "{member}");
    }
}

/// Writes of every kind: alone, in transactions and in scripts.
pub fn write_samples(redis: &mut Client) {
    let mut rng = StdRng::seed_from_u64(2);
    for step in 0..600 {
        let mut request = random_request(&mut rng);
        match step % 6 {
            0 => _ = redis.run("MULTI"),
            2 => _ = redis.run("EXEC"),
            3 => {
                let script = ["EVAL", "return redis.call(unpack(ARGV))", "0"].map(Vec::from);
                request.splice(0..0, script);
            }
            _ => {}
        }
        call(redis, &request);
        if step % 20 == 19 {
            KEYS.iter().for_each(|key| _ = redis.run(&format!("COPY {key} {key}{step}")));
        }
    }
    redis.batched(&["PFADD", "dense"], 0..5000);
    redis.pipeline(&["PFADD sparse x y z", "PFMERGE both sparse dense", "PFCOUNT both"]);
    // Redis has no such command.
    redis.run("SIMPORT ids BITMAP abc");
}

#[test]
fn writes_reach_the_log_the_snapshot_and_a_replica_when_light_and_when_heavy() {
    for halvings in [0, 14] {
        let data = folder();
        let primary = Server::in_folder(data.path(), &[("appendonly", "yes")]);
        let replica = Server::start();
        let (mut redis, mut follower) = (primary.connect(), replica.connect());
        follow(&mut follower, primary.port());
        redis.expect(&format!("DEBUG THRESHOLDS {halvings}"), OK);
        write_samples(&mut redis);
        redis.run("APPEND sparse x");
        redis.expect("PFMERGE both sparse", error("INVALIDOBJ"));
        redis.expect("SET last 1", OK);
        catch_up(&mut redis, &mut follower);
        let contents = redis.contents();
        assert_same(&follower.contents(), &contents);
        follower.expect("BITFIELD a SET u1 0 1", error("READONLY"));
        let copy = folder_of(&files_in(data.path()));
        assert_same(&Server::in_folder(copy.path(), &[]).connect().contents(), &contents);
        redis.expect("DEBUG RELOAD", OK);
        assert_same(&redis.contents(), &contents);
    }
}

#[test]
fn an_older_replica_gets_its_own_format_and_no_command_that_it_lacks() {
    let server = Server::start();
    let mut redis = server.connect();
    redis.add("runs", (0..70_000u64).chain(u64::MAX - 999..=u64::MAX));
    let writes = [
        "SETBIT bits 99999 1",
        "PFADD sketch x",
        "SIMPORT s BITMAP x",
        "SQUERYSTORE t 1 runs $1 BETWEEN 69999 +inf",
    ];
    for write in writes {
        let mut old = server.connect();
        old.expect("REPLCONF capa psync2 capa redis-set capa redis-set-2", OK);
        assert!(old.run("PSYNC ? -1").text().starts_with("FULLRESYNC"));
        let mut size = String::new();
        old.socket.read_line(&mut size).unwrap();
        let mut copy = vec![0; size[1..].trim().parse().unwrap()];
        old.socket.read_exact(&mut copy).unwrap();
        assert_eq!(copy[8], 1);
        let data = folder_of(&[("dump.rset".into(), copy)].into());
        assert_same(&Server::in_folder(data.path(), &[]).connect().contents(), &redis.contents());
        redis.run(write);
        eventually("the end of the link", || redis.number("connected_slaves") == 0);
        let name = write.split(' ').next().unwrap();
        assert!(!String::from_utf8_lossy(&old.rest()).contains(name));
    }
}

#[test]
fn files_of_format_version_3_open_whole() {
    let fixture = files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-3"));
    assert_eq!(fixture["dump.rset"][8], 3);
    let data = folder_of(&fixture);
    let server = Server::in_folder(data.path(), &[]);
    let mut redis = server.connect();
    redis.expect("KEYS *", set(["runs", "unsigned", "bits", "sketch"]));
    redis.expect("SMEMBERS runs", set((-100..70_000).chain(80_000..80_600)));
    let unsigned = (u64::MAX - 599..=u64::MAX).chain([7, 1 << 63]);
    redis.expect("SMEMBERS unsigned", set(unsigned));
    redis.expect("STRLEN bits", 1 << 29);
    redis.expect("BITCOUNT bits", 3);
    redis.expect("BITFIELD bits GET u2 5 GET u1 4000000000", array([3, 1]));
    redis.expect("PEXPIRETIME bits", 4_102_444_800_001);
    redis.expect("PFCOUNT sketch", 3);
}
