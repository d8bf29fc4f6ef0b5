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
fn a_dump_is_imported_once_and_kept_aside() {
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
        assert!(files_in(data.path())["dump.imported-1.rdb"] == dump["dump.rdb"]);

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
    let flags = ["--repl-diskless-sync-delay", "0", "--rename-command", "SETBIT", "NEWBIT"];
    let source = Program::Redis8.start(&flags);
    let (mut theirs, mut ours) = (source.connect(), connect());
    for (write, cause) in [
        ("NEWBIT text 1 1", "ran NEWBIT, which this server cannot apply"),
        ("HSET h f v", "ran HSET on a type"),
    ] {
        follow(&mut ours, source.port);
        theirs.pipeline(&[write, "INCR after"]);
        eventually("the halt", || ours.info("master_link_error").contains(cause));
        assert_ne!(ours.run("GET after"), theirs.run("GET after"));
    }
    ours.expect(&format!("REPLICAOF 127.0.0.1 {}", source.port), OK);
    eventually("the refusal", || ours.info("master_link_error").contains("other types (1 hash)"));
    ours.expect("GET text", "@");
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn every_peer_follows_us_on_one_copy_and_wait_tells_the_truth() {
    let payloads = [Program::Redis8, Program::Valkey].map(|peer| {
        let source = peer.start(&[]);
        source.connect().pipeline(&["SADD s a b 3", "DUMP s"]).remove(1)
    });
    for (peer, through_ours) in Program::PEERS.into_iter().zip([false, false, true]) {
        let (server, between, replica) =
            (Server::with_manual_clock(&[]), Server::with_manual_clock(&[]), peer.start(&[]));
        let (mut ours, mut theirs) = (server.connect(), replica.connect());
        ours.load_samples();
        ours.expect("DEL dense", 1);
        if through_ours {
            follow(&mut between.connect(), server.port());
        }
        follow(&mut theirs, if through_ours { between.port() } else { server.port() });
        let writes: [&[&str]; 9] = [
            &["SPOP mixed 1500"],
            &["SADDEX online 1 ann bob"],
            &["SADDEX online 100 ann"],
            &["MULTI", "SADD s a b", "SEXPIRE s 100 MEMBERS 1 a", "SPERSIST s MEMBERS 1 a", "EXEC"],
            &["SQUERYSTORE out 2 sparse mixed $1^$2"],
            &["SQUERYSTORE out 4 out strings mixed none ($1^$2^$3)-($4|$3&$1)"],
            &[
                "MULTI",
                "SQUERYSTORE one 1 s $1",
                "SELECT 9",
                "SQUERYSTORE other 1 other $1-$1",
                "SELECT 0",
                "EXEC",
            ],
            &["SQUERYSTORE text 2 s online $1|$2"],
            &["SCARD online"],
        ];
        for (key, payload) in [b"from-redis", b"from-other"].iter().zip(&payloads) {
            assert_eq!(ours.call(&[b"RESTORE", *key, b"0", payload.bytes()]), OK);
        }
        for commands in writes {
            server.clock.advance(200);
            assert!(!ours.pipeline(commands).iter().any(Reply::is_error));
            let expected = without_member_deadlines(ours.contents());
            ours.expect("WAIT 1 0", 1);
            if through_ours {
                eventually("the second hop", || theirs.contents() == expected);
            }
            assert_same(&theirs.contents(), &expected);
        }
        theirs.expect("SMEMBERS online", set(["ann"]));
        assert_eq!(
            ours.number("sync_full") + between.connect().number("sync_full"),
            1 + u64::from(through_ours)
        );
        assert!(!replica.output().contains("CRITICAL"), "{}", replica.output());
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

#[test]
#[ignore = "needs Redis 8.8"]
fn a_backup_after_a_move_from_redis_is_current() {
    let source = Program::Redis8.start(&[]);
    source.connect().pipeline(&["SADD s old", "SAVE"]);
    let (data, restored) = (folder_of(&files_in(source.folder())), folder());
    let server = Server::in_folder(data.path(), &[]);
    crate::backups::back_up(&mut server.connect(), "new", &restored.path().join("dump.rdb"));
    Server::in_folder(restored.path(), &[]).connect().expect("SMEMBERS s", set(["old", "new"]));
    // The backup from before the move is copied over the file that has both names.
    drop(server);
    std::fs::copy(source.folder().join("dump.rdb"), data.path().join("dump.rdb")).unwrap();
    Server::in_folder(data.path(), &[]).connect().expect("SMEMBERS s", set(["old"]));
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_node_of_redis_cluster_migrates_keys_here() {
    let bus = free_port().to_string();
    let node = Program::Redis8.start(&["--cluster-enabled", "yes", "--cluster-port", &bus]);
    let (server, mut redis) = (Server::start(), node.connect());
    redis.expect("CLUSTER ADDSLOTSRANGE 0 16383", OK);
    eventually("the cluster", || redis.run("SADD s a b") == 2.into());
    redis.expect(&format!("MIGRATE 127.0.0.1 {} s 0 5000", server.port()), OK);
    server.connect().expect("SMEMBERS s", set(["a", "b"]));
}

#[test]
#[ignore = "needs Redis 7.0 and Redis 8.8"]
fn a_chained_replica_gets_only_commands_that_it_knows() {
    let first = Program::Redis8.start(&["--repl-diskless-sync-delay", "0"]);
    let (server, last) = (Server::start(), Program::Redis7.start(&[]));
    let (mut newest, mut oldest) = (first.connect(), last.connect());
    follow(&mut server.connect(), first.port);
    follow(&mut oldest, server.port());
    newest.pipeline(&[
        "MSET v 1 gone 1",
        "SET v 2 IFEQ 1 GET",
        "MSETEX 2 a 1 b 2 NX EX 9000",
        "MULTI",
        "MSETEX 2 a 3 c 4 KEEPTTL",
        "DELEX gone IFEQ 1",
        "EXEC",
        "INCREX n BYINT 3 EX 9000",
        "SET end 1",
    ]);
    eventually("the last write", || oldest.run("EXISTS end") == 1.into());
    for query in ["MGET v gone a b c n", "PEXPIRETIME a", "PEXPIRETIME c", "PEXPIRETIME n"] {
        assert_eq!(oldest.run(query), newest.run(query), "{query}");
    }
}
