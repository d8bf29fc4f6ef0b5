//! Data moves in from, and out to, the real peers.

use super::redis_cli;
use crate::harness::*;
use crate::replication::{catch_up, follow};

fn add_other_types(redis: &mut Client, peer: Program) {
    let many: String = (0..600).map(|n| format!(" {n} m{n}")).collect();
    let mut commands = vec![
        "HSET h1 f v".into(),
        format!("HSET h2 {many}"),
        format!("RPUSH l {many}"),
        "ZADD z1 1 a".into(),
        format!("ZADD z2 {many}"),
    ];
    let stream = ["XADD x * f v", "XGROUP CREATE x g 0", "XREADGROUP GROUP g c STREAMS x >"];
    let expiring = ["HEXPIRE h1 9000 FIELDS 1 f", "HEXPIRE h2 9000 FIELDS 1 1"];
    commands.extend(
        stream
            .iter()
            .chain(expiring.iter().filter(|_| peer != Program::Redis7))
            .map(|it| it.to_string()),
    );
    assert!(!redis.pipeline(&commands).iter().any(Reply::is_error));
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn a_dump_is_imported_once_and_never_changed() {
    for peer in Program::PEERS {
        let source = peer.start(&[
            "--maxmemory-policy",
            if peer == Program::Redis8 { "allkeys-lfu" } else { "allkeys-lru" },
        ]);
        let mut redis = source.connect();
        redis.load_samples();
        redis.expect("SAVE", OK);
        let dump = files_in(source.folder());
        let data = folder_of(&dump);
        let server = Server::in_folder(data.path(), &[("appendonly", "yes")]);
        assert_same(&server.connect().contents(), &redis.contents());
        server.connect().expect("FLUSHALL", OK);
        drop(server);
        Server::in_folder(data.path(), &[]).connect().expect("DBSIZE", 0);
        assert!(files_in(data.path())["dump.rdb"] == dump["dump.rdb"]);

        add_other_types(&mut redis, peer);
        redis.expect("SAVE", OK);
        let mut dump = files_in(source.folder());
        let error = Server::try_in_folder(folder_of(&dump).path(), &[]).err().unwrap();
        assert!(
            error.contains("(2 hash, 1 list, 1 stream, 2 zset); set skip-unsupported-types"),
            "{peer:?}: {error}"
        );
        let skipping = [("skip-unsupported-types", "yes")];
        assert_same(
            &Server::in_folder(folder_of(&dump).path(), &skipping).connect().contents(),
            &redis.contents(),
        );
        let bytes = dump.get_mut("dump.rdb").unwrap();
        let at = memchr::memmem::find(bytes, b"hello").unwrap();
        bytes[at] = b'j';
        assert!(
            Server::try_in_folder(folder_of(&dump).path(), &skipping)
                .err()
                .unwrap()
                .contains("fails its checksum")
        );
    }
}

#[test]
#[ignore = "needs redis-cli, Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn every_peer_loads_what_redis_cli_rdb_takes_from_us() {
    let (server, data) = (Program::Ours.start(&[]), folder());
    let mut redis = server.connect();
    redis.load_samples();
    redis.expect("SADDEX online 9000 ann", 1);
    redis_cli(server.port, &["--rdb", data.path().join("dump.rdb").to_str().unwrap()]);
    assert!(server.output().contains("RDB has no place for member deadlines: 1 were left out"));
    redis.expect("SPERSIST online MEMBERS 1 ann", array([1]));
    for peer in Program::PEERS {
        assert_same(
            &peer.start_in(data.path(), free_port(), &[]).connect().contents(),
            &redis.contents(),
        );
    }
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn keys_come_by_migrate_and_go_back_by_dump_and_restore() {
    for peer in Program::PEERS {
        let (source, server) = (peer.start(&[]), Server::start());
        let (mut theirs, mut ours) = (source.connect(), server.connect());
        theirs.load_samples();
        theirs.pipeline(&["PERSIST strings", "PERSIST timed", "SELECT 9", "FLUSHDB"]);
        let (expected, port) = (theirs.contents(), server.port().to_string());
        for (_, key) in expected.keys() {
            assert_eq!(
                theirs.call(&[b"MIGRATE", b"127.0.0.1", port.as_bytes(), key, b"0", b"20000"]),
                OK
            );
        }
        assert_same(&ours.contents(), &expected);
        for (_, key) in expected.keys() {
            assert_eq!(
                theirs.call(&[b"RESTORE", key, b"0", ours.call(&[b"DUMP", key]).bytes()]),
                OK
            );
        }
        assert_same(&theirs.contents(), &expected);
    }
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn a_live_peer_is_followed_and_then_left() {
    for (peer, diskless) in Program::PEERS.into_iter().zip(["no", "yes", "yes"]) {
        let source =
            peer.start(&["--repl-diskless-sync", diskless, "--repl-diskless-sync-delay", "0"]);
        let server = Server::with(&[("skip-unsupported-types", "yes")]);
        let (mut theirs, mut ours) = (source.connect(), server.connect());
        theirs.load_samples();
        theirs.expect("HSET early f v", 1);
        follow(&mut ours, source.port);
        add_other_types(&mut theirs, peer);
        let writes = [
            "SPOP strings 5",
            "SPOP mixed",
            "SPOP tiny-ints 9",
            "SINTERSTORE both dense mixed",
            "SMOVE dense moved 1",
            "EXPIRE dense 9000",
            "SETEX a 9000 v",
            "GETEX a PERSIST",
            "GETSET b 1",
            "INCRBYFLOAT b 0.5",
            "MSETNX c 1 d 2",
            "GETDEL d",
            "SET gone v PX 1",
            "PUBLISH c m",
            "MULTI",
            "SELECT 2",
            "SADD s a",
            "LPUSH l2 a",
            "MOVE s 0",
            "SELECT 0",
            "EXEC",
            "EVAL \"return redis.call('SPOP', 'sparse')\" 0",
            "RENAME h1 text",
            "COPY h2 number REPLACE",
            "ZUNIONSTORE wide 1 z1",
            "SORT small-ints STORE huge",
            "CLIENT KILL TYPE replica",
            "SWAPDB 9 4",
        ];
        assert!(!theirs.pipeline(&writes).iter().any(Reply::is_error));
        eventually("the key to expire", || theirs.run("EXISTS gone") == 0.into());
        catch_up(&mut theirs, &mut ours);
        assert_same(&ours.contents(), &theirs.contents());
        assert_eq!(theirs.number("sync_full"), 1);
        ours.expect("REPLICAOF NO ONE", OK);
        ours.expect("SADD moved 2", 1);
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn replication_halts_at_what_cannot_be_applied() {
    let source = Program::Redis8.start(&["--repl-diskless-sync-delay", "0"]);
    let (mut theirs, mut ours) = (source.connect(), connect());
    for (write, cause) in [
        ("APPEND text x", "ran APPEND, which this server cannot apply"),
        ("HSET h f v", "ran HSET on a type"),
    ] {
        follow(&mut ours, source.port);
        theirs.pipeline(&[write, "INCR after"]);
        eventually("the halt", || ours.info("master_link_error").contains(cause));
        assert_ne!(ours.run("GET after"), theirs.run("GET after"));
    }
    ours.expect(&format!("REPLICAOF 127.0.0.1 {}", source.port), OK);
    eventually("the refusal", || ours.info("master_link_error").contains("other types (1 hash)"));
    ours.expect("GET text", "x");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn redis_can_follow_us_without_drifting() {
    let (server, replica) = (Server::start(), Program::Redis8.start(&[]));
    let (mut ours, mut theirs) = (server.connect(), replica.connect());
    ours.load_samples();
    follow(&mut theirs, server.port());
    for write in ["SPOP mixed 1500", "SQUERYSTORE out 2 dense mixed $1^$2"] {
        assert!(!ours.run(write).is_error());
        eventually(write, || {
            ours.run("WAIT 1 100") == 1.into()
                && theirs.info("master_link_status") == "up"
                && ours.run("SCARD out") == theirs.run("SCARD out")
        });
        assert_same(&theirs.contents(), &ours.contents());
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn the_streams_and_arrays_of_redis_8_8_are_skipped() {
    let source = Program::Redis8.start(&[]);
    let replies = source.connect().pipeline(&[
        "ARSET sparse 0 hello 1 3.5 'longer than a small string' -7",
        "ARSET sparse 100000 tail",
        "ARINSERT with-cursor x y",
        "XADD x 1-1 f v",
        "XADD x IDMP producer first * f v",
        "XGROUP CREATE x g 0",
        "XREADGROUP GROUP g c STREAMS x >",
        "XNACK x g FAIL IDS 1 1-1",
        "SADD s a",
        "SAVE",
    ]);
    assert!(!replies.iter().any(Reply::is_error), "{replies:?}");
    let dump = files_in(source.folder());
    let error = Server::try_in_folder(folder_of(&dump).path(), &[]).err().unwrap();
    assert!(error.contains("(2 array, 1 stream)"), "{error}");
    let skipping = [("skip-unsupported-types", "yes")];
    Server::in_folder(folder_of(&dump).path(), &skipping).connect().expect("KEYS *", array(["s"]));
}
