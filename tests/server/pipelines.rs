//! Requests that arrive together are admitted together and share locks, and none can tell.

use crate::harness::*;
use crate::replication::{catch_up, follow};

/// Sends the commands in one piece.
#[track_caller]
fn converse(redis: &mut Client, steps: &[(&str, Reply)]) {
    let replies = redis.pipeline(&Vec::from_iter(steps.iter().map(|step| step.0)));
    for ((command, expected), reply) in steps.iter().zip(replies) {
        assert!(reply.satisfies(expected), "{command} gave {reply:?}");
    }
}

#[test]
fn what_one_request_changes_holds_for_the_next() {
    let add = |reply: Reply| ("SADD k m", reply);
    let steps = [
        add(1.into()),
        ("SELECT 1", OK),
        add(1.into()),
        ("SELECT 0", OK),
        add(0.into()),
        ("CONFIG SET min-replicas-to-write 1", OK),
        ("SCARD k", 1.into()),
        add(error("NOREPLICAS")),
        ("CONFIG SET min-replicas-to-write 0 maxmemory 1", OK),
        ("SCARD k", 1.into()),
        add(error("OOM")),
        ("CONFIG SET maxmemory 0 require-hash-tags yes", OK),
        ("SINTER k other", error("CROSSSLOT")),
        ("CONFIG SET require-hash-tags no", OK),
        ("SCARD k extra", error("ERR wrong number")),
        ("ACL SETUSER default -scard", OK),
        add(0.into()),
        ("SCARD k", error("NOPERM")),
    ];
    converse(&mut Program::Ours.start(&[]).connect(), &steps);
}

#[test]
fn a_muted_request_between_plain_ones_is_the_only_one_without_a_reply() {
    let mut redis = connect();
    redis.write(&["INCR n", "CLIENT REPLY SKIP", "INCR n", "INCR n"].map(encode).concat());
    redis.expect_next(1);
    redis.expect_next(3);
}

#[test]
fn a_reader_removes_what_has_expired_and_every_lookup_is_counted() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.pipeline(&["SET gone v PX 10", "SADD s kept", "SADDEX s 1 due", "CONFIG RESETSTAT"]);
    server.clock.advance(2000);
    let steps = [
        ("GET gone", Reply::Null),
        ("SCARD s", 1.into()),
        ("SINTER s none", set([""; 0])),
        ("SADD s new", 1.into()),
        ("SCARD s", 2.into()),
    ];
    converse(&mut redis, &steps);
    let fields = ["expired_keys", "expired_subkeys", "keyspace_hits", "keyspace_misses"];
    assert_eq!(fields.map(|field| redis.number(field)), [1, 1, 3, 2]);
    assert!(redis.info("cmdstat_scard").starts_with("calls=2,"));
}

#[test]
fn a_name_is_a_command_only_if_every_byte_is_right() {
    let mut redis = connect();
    redis.expect("sIsMeMbEr k m", 0);
    assert_eq!(redis.eval("return 1", "0"), redis.run("eVaL_Ro 'return 1' 0"));
    for name in [&b"eval\x7fro"[..], b"\x07et", b"sismembeR\0", b"", b"sismembersismember"] {
        assert!(redis.call(&[name, b"k", b"0"]).satisfies(&error("ERR unknown command")));
    }
}

#[test]
fn the_writes_of_many_threads_reach_the_log_and_a_replica_in_their_order() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[("appendonly", "yes"), ("threads", "4")]);
    let replica = Server::start();
    follow(&mut replica.connect(), server.port());
    std::thread::scope(|scope| {
        for client in 0..8 {
            let (mut redis, mut rng) = (server.connect(), StdRng::seed_from_u64(client));
            // Each outcome depends on the order, within a key and between keys.
            let mut draw = move |_| {
                let (a, b) = (rng.random_range(0..4), rng.random_range(0..4));
                match rng.random_range(0..20) {
                    0 => format!("SELECT {}", a % 2),
                    1 => format!("COPY text{a} text{b}-{} REPLACE", rng.random_range(0..500)),
                    _ => format!("APPEND text{a} {client}"),
                }
            };
            scope.spawn(move || {
                (0..60).for_each(|_| _ = redis.pipeline(&Vec::from_iter((0..50).map(&mut draw))));
            });
        }
    });
    let mut primary = server.connect();
    catch_up(&mut primary, &mut replica.connect());
    assert_same(&replica.connect().contents(), &primary.contents());
    let restarted = folder_of(&files_in(data.path()));
    assert_same(
        &Server::in_folder(restarted.path(), &[]).connect().contents(),
        &primary.contents(),
    );
}
