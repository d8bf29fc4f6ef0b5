//! Bitmaps and HyperLogLogs against Redis: replies, bytes, files and replication.

use super::{redis_cli, script};
use crate::bitmaps::{call, random_request, shown, write_samples};
use crate::harness::*;
use crate::replication::{catch_up, follow};

/// Without the count that Redis caches in a HyperLogLog.
fn uncached(value: Reply) -> Reply {
    match value {
        Reply::Bulk(mut bytes) if bytes.starts_with(b"HYLL") && bytes.len() >= 16 => {
            bytes[8..16].fill(0);
            Reply::Bulk(bytes)
        }
        other => other,
    }
}

fn contents(redis: &mut Client) -> Contents {
    let strip = |(key, (deadline, value))| (key, (deadline, uncached(value)));
    redis.contents().into_iter().map(strip).collect()
}

#[test]
#[ignore = "needs Redis 8.8"]
fn random_programs_on_long_bitmaps_match_redis() {
    let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
    let (mut clients, mut rng) = ([server.connect(), redis.connect()], StdRng::seed_from_u64(4));
    for _ in 0..30_000 {
        let request = random_request(&mut rng);
        let [got, wanted] = clients.each_mut().map(|client| call(client, &request));
        assert!(got == wanted, "{}: {:.200}", shown(&request), format!("{got:?} {wanted:?}"));
    }
    for operator in ["AND", "OR", "XOR", "DIFF", "DIFF1", "ANDOR", "ONE"] {
        let sources: String = (0..600).map(|n| format!(" wide{n}")).collect();
        let mut commands =
            Vec::from_iter((0..600).map(|n| format!("SETBIT wide{n} {} 1", n * n % 7001)));
        commands.extend([format!("BITOP {operator} out{sources}"), "GET out".into()]);
        let [got, wanted] = clients.each_mut().map(|client| client.pipeline(&commands));
        assert!(got == wanted, "{operator}");
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn hyperloglogs_have_the_counts_and_the_bytes_of_redis() {
    let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
    let (mut clients, mut rng) = ([server.connect(), redis.connect()], StdRng::seed_from_u64(5));
    for _ in 0..12_000 {
        let [key, second, third] = [(); 3].map(|()| rng.random_range(0..6));
        let count = *[0, 1, 1, 1, 5, 60, 400].choose(&mut rng).unwrap();
        let elements =
            (0..count).map(|_| format!(" {}", rng.random::<u64>() >> rng.random_range(0..64)));
        let elements: String = elements.collect();
        let limit = *[0, 100, 3000, 3000, 16_000].choose(&mut rng).unwrap();
        let command = match rng.random_range(0..40) {
            0 => format!("CONFIG SET hll-sparse-max-bytes {limit}"),
            1..4 => format!("DEL {key}"),
            4 => format!("PFMERGE {key} {second} {third}"),
            5 => format!("PFMERGE {key}"),
            6..10 => format!("PFCOUNT {key} {second}"),
            10..16 => format!("PFCOUNT {key}"),
            _ => format!("PFADD {key}{elements}"),
        };
        let [got, wanted] = clients
            .each_mut()
            .map(|client| [client.run(&command), uncached(client.run(&format!("GET {key}")))]);
        assert!(got == wanted, "{command:.100}: {:?} {:?}", got[0], wanted[0]);
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn damaged_hyperloglogs_get_the_answers_of_redis() {
    let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
    let (mut clients, mut rng) = ([server.connect(), redis.connect()], StdRng::seed_from_u64(6));
    let wholes = [3, 300, 100_000].map(|count| {
        clients[1].batched(&["PFADD", "whole"], 0..count);
        clients[1].run("GET whole").bytes().to_vec()
    });
    for _ in 0..3000 {
        let mut bytes = wholes.choose(&mut rng).unwrap().clone();
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..6) {
            0 => bytes.truncate(at),
            1 => bytes.push(rng.random()),
            2 => bytes[at.max(16)..].fill(rng.random()),
            3 => bytes[at % 16] = rng.random(),
            _ => bytes[at] = rng.random(),
        }
        let element = format!("PFADD h {}", rng.random::<u32>());
        let commands = ["PFCOUNT h", "PFCOUNT h missing", "PFMERGE out h", "PFCOUNT out", &element];
        // Redis would add to an opcode of which half is missing.
        let may_end_in_half = bytes.last().is_some_and(|byte| byte >> 6 == 1);
        let [got, wanted] = clients.each_mut().map(|client| {
            client.run("DEL out");
            client.call(&[b"SET", b"h", &bytes]);
            client.pipeline(&commands[..5 - usize::from(may_end_in_half)])
        });
        assert_eq!(got, wanted, "{:.300}", bytes.escape_ascii().to_string());
    }
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn every_peer_follows_our_bitmaps_and_loads_them() {
    for program in Program::PEERS {
        let (primary, replica, late) = (Server::start(), program.start(&[]), program.start(&[]));
        let mut redis = primary.connect();
        follow(&mut replica.connect(), primary.port());
        write_samples(&mut redis);
        follow(&mut late.connect(), primary.port());
        eventually("the replicas", || redis.run("WAIT 2 100") == 2.into());
        assert_same(&contents(&mut replica.connect()), &contents(&mut redis));
        assert_same(&contents(&mut late.connect()), &contents(&mut redis));
        assert_eq!(redis.number("sync_full"), 2);
    }
}

#[test]
#[ignore = "needs Redis 8.8 and redis-cli"]
fn bitmaps_of_redis_are_followed_and_compressed_as_they_load() {
    let source = Program::Redis8.start(&["--repl-diskless-sync-delay", "0"]);
    let (mut theirs, mut ours) = (source.connect(), connect());
    theirs.expect("SETBIT far 80000000 1", 0);
    follow(&mut ours, source.port);
    write_samples(&mut theirs);
    catch_up(&mut theirs, &mut ours);
    assert_same(&contents(&mut ours), &contents(&mut theirs));
    ours.expect("PFCOUNT both", theirs.run("PFCOUNT both"));

    let data = folder();
    redis_cli(source.port, &["--rdb", data.path().join("dump.rdb").to_str().unwrap()]);
    let loaded = Server::in_folder(data.path(), &[]);
    assert_same(&loaded.connect().contents(), &theirs.contents());
    for redis in [&mut ours, &mut loaded.connect()] {
        assert!(redis.run("MEMORY USAGE far").int() < 200);
    }
}

#[test]
#[ignore = "needs Redis 8.8, and Python with bitmapist and pottery"]
fn bitmapist_and_pottery_give_what_they_give_on_redis() {
    let [ours, theirs] = [Program::Ours, Program::Redis8].map(|program| {
        let (server, mut command) = (program.start(&[]), script("python3", "sketches.py"));
        // bitmapist asks for an older redis-py than the other programs have.
        command.env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/target/clients/sketches"));
        let (succeeded, output) = run_to_end(command.arg(server.port.to_string()));
        assert!(succeeded && output.matches(" passed").count() == 3, "{output}");
        output
    });
    assert_eq!(ours, theirs);
}
