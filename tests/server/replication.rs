use std::io::{BufRead, Read, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;
use crate::model::random_command;

pub fn follow(replica: &mut Client, port: u16) {
    replica.expect(&format!("REPLICAOF 127.0.0.1 {port}"), OK);
    eventually("the link", || replica.info("master_link_status") == "up");
}

pub fn catch_up(primary: &mut Client, replica: &mut Client) {
    eventually("the replica to catch up", || {
        replica.info("master_link_status") == "up"
            && ["master_replid", "master_repl_offset"]
                .iter()
                .all(|field| primary.info(field) == replica.info(field))
    });
}

fn pair(settings: Settings) -> (Server, Server) {
    let (primary, replica) =
        (Server::with_manual_clock(settings), Server::with_manual_clock(settings));
    follow(&mut replica.connect(), primary.port());
    (primary, replica)
}

#[test]
fn the_first_copy_replaces_everything_and_reaches_the_replicas_own_log() {
    let (source, data) = (Server::with(&[("requirepass", "pw")]), folder());
    let server = Server::in_folder(data.path(), &[("appendonly", "yes"), ("masterauth", "pw")]);
    let (mut primary, mut replica) = (source.connect(), server.connect());
    primary.expect("AUTH pw", OK);
    primary.load_samples();
    primary.expect("SADDEX online 1000 ann", 1);
    replica.expect("SADD old a", 1);
    follow(&mut replica, source.port());
    primary.expect("SADD later a", 1);
    primary.expect("WAIT 1 0", 1);
    assert_same(&replica.contents(), &primary.contents());
    assert_same(
        &Server::in_folder(folder_of(&files_in(data.path())).path(), &[]).connect().contents(),
        &primary.contents(),
    );
    replica.expect("SADD s a", error("READONLY"));
    replica.expect("SQUERYCARD 2 later online $1|$2", 2);
    replica.expect(
        &format!("SLAVEOF 127.0.0.1 {}", source.port()),
        status("OK Already connected to specified master"),
    );
    assert_eq!(
        replica.run("ROLE").items()[..4],
        ["slave".into(), "127.0.0.1".into(), i64::from(source.port()).into(), "connected".into()]
    );
    assert!(
        primary
            .info("slave0")
            .starts_with(&format!("ip=127.0.0.1,port={},state=online", server.port()))
    );
}

#[test]
fn a_replica_hides_what_has_expired_and_leaves_removing_it_to_the_primary() {
    let (source, server) = pair(&[]);
    let (mut primary, mut replica) = (source.connect(), server.connect());
    primary.pipeline(&[
        "SADD s stays",
        "SADDEX s 1 goes",
        "SADDEX spent 1 a",
        "SET k v EX 1",
        "WAIT 1 0",
    ]);
    server.clock.advance(1000);
    replica.expect("SUNION s spent", set(["stays"]));
    replica.expect("KEYS *", set(["s"]));
    replica.expect("WATCH s", OK);
    assert_eq!(replica.transaction(&["SCARD s", "GET k"]), array([1.into(), NIL]));
    assert_eq!(replica.transaction(&["DBSIZE", "SCARD s", "EXISTS k spent"]), array([1, 1, 0]));
    primary.pipeline(&["PERSIST k", "SPERSIST s MEMBERS 1 goes", "WAIT 1 0"]);
    assert_eq!(replica.pipeline(&["SCARD s", "GET k"]), [2.into(), "v".into()]);
}

#[test]
fn a_break_and_a_promotion_resume_from_the_backlog() {
    let servers = [(); 3].map(|()| Server::start());
    let [mut old, mut heir, mut sibling] = servers.each_ref().map(Server::connect);
    follow(&mut heir, servers[0].port());
    follow(&mut sibling, servers[0].port());
    old.pipeline(&["SELECT 5", "SADD s 1", "CLIENT KILL TYPE replica", "SADD s 2"]);
    old.expect("WAIT 2 0", 2);
    assert_eq!((old.number("sync_full"), old.number("sync_partial_ok")), (2, 2));
    catch_up(&mut old, &mut heir);
    heir.expect("REPLICAOF NO ONE", OK);
    heir.expect("SADD s 3", 1);
    follow(&mut sibling, servers[1].port());
    follow(&mut old, servers[1].port());
    heir.expect("WAIT 2 0", 2);
    assert_eq!((heir.number("sync_full"), heir.number("sync_partial_ok")), (0, 2));
    [old, sibling].iter_mut().for_each(|it| assert_same(&it.contents(), &heir.contents()));
}

#[test]
fn an_old_primary_with_writes_of_its_own_takes_a_full_copy() {
    let (first, second) = pair(&[]);
    let (mut old, mut heir) = (first.connect(), second.connect());
    heir.pipeline(&["REPLICAOF NO ONE", "SADD s new and longer than the other write"]);
    old.expect("SADD s lost", 1);
    follow(&mut old, second.port());
    assert_eq!(heir.number("sync_full"), 1);
    old.expect("SMISMEMBER s lost new", array([0, 1]));
}

#[test]
fn replicas_converge_under_random_writes_and_cut_links() {
    let servers = [(); 4].map(|()| Server::with_manual_clock(&[("repl-backlog-size", "40kb")]));
    let mut clients = servers.each_ref().map(Server::connect);
    for key in ["x", "y"] {
        clients[0].add(key, (0..30_000).map(|n| format!("{key}{n}")));
    }
    // The last follows a replica.
    (1..4).for_each(|index| follow(&mut clients[index], servers[index / 3].port()));
    let (done, others) = (
        AtomicBool::new(false),
        [
            "SPOP a",
            "SPOP b 4",
            "SUNIONSTORE big x y a",
            "SQUERYSTORE c 3 big x y $1-$2-$3",
            "SPOP big 2000",
            "PEXPIRE c 700",
            "SET d 1 PX 900",
            "DEL d",
            "SELECT 1",
            "SELECT 0",
            "SELECT 0",
            "MOVE a 1",
            "PUBLISH c m",
        ],
    );
    std::thread::scope(|scope| {
        for seed in 0..3 {
            let (mut redis, mut rng, done) =
                (servers[0].connect(), StdRng::seed_from_u64(seed), &done);
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    let (command, other) =
                        (random_command(&mut rng, 60), others.choose(&mut rng).unwrap());
                    match rng.random_range(0..6) {
                        0 => redis.transaction(&[other, &command]),
                        1 => redis.run(other),
                        _ => redis.run(&command),
                    };
                }
            });
        }
        let mut rng = StdRng::seed_from_u64(9);
        for _ in 0..60 {
            std::thread::sleep(std::time::Duration::from_millis(40));
            servers.iter().for_each(|server| server.clock.advance(400));
            let client = &mut clients[rng.random_range(0..4)];
            client.pipeline(&[
                "SUNIONCARD 3 a b big",
                ["CLIENT KILL TYPE master", "CLIENT KILL TYPE replica", "PING", "PING"]
                    .choose(&mut rng)
                    .unwrap(),
            ]);
        }
        done.store(true, Ordering::Relaxed);
    });
    let [primary, replicas @ ..] = &mut clients;
    let expected = primary.contents();
    for replica in replicas {
        catch_up(primary, replica);
        assert_same(&replica.contents(), &expected);
        assert_eq!(replica.info("master_link_error"), "");
    }
}

#[test]
fn wait_and_min_replicas_count_only_replicas_that_answer() {
    let (source, server) = pair(&[]);
    let mut primary = source.connect();
    primary.expect("WAIT 1 0", 1);
    primary.expect("CONFIG SET min-replicas-to-write 1", OK);
    eventually("a good replica", || primary.run("SADD s a") == 1.into());
    primary.expect("WAIT 2 300", 1);
    server.connect().expect("WAIT 1 0", error("ERR WAIT cannot be used with replica"));
    drop(server);
    eventually("the refusal", || primary.run("SADD s a").satisfies(&error("NOREPLICAS")));
    primary.expect("WAIT 1 10", 0);
    source.connect().send("WAIT 1 0");
    eventually("the waiter that left to be forgotten", || primary.number("connected_clients") == 1);
}

#[test]
fn a_message_reaches_the_subscribers_of_a_replica() {
    let (source, server) = pair(&[]);
    let mut listener = server.connect();
    listener.run("SUBSCRIBE c");
    source.connect().expect("PUBLISH c m", 0);
    listener.expect_next(array(["message", "c", "m"]));
}

#[test]
fn a_replica_that_does_not_read_is_dropped_at_the_limit() {
    let server = Server::with(&[("client-output-buffer-limit", "replica 2mb 0 0")]);
    let (mut primary, mut stuck) = (server.connect(), server.connect());
    stuck.send("PSYNC ? -1");
    eventually("the replica", || primary.number("connected_slaves") == 1);
    (0..300).for_each(|_| assert_eq!(primary.call(&[b"SET", b"k", &[b'x'; 100_000]]), OK));
    eventually("the drop", || primary.number("connected_slaves") == 0);
    assert!(primary.number("repl_backlog_histlen") < 2_000_000);
}

/// A primary that answers one handshake, and then sends `bytes` and hangs up.
fn serve_once(listener: &TcpListener, bytes: &[u8]) {
    let (mut socket, _) = listener.accept().unwrap();
    let mut input = std::io::BufReader::new(socket.try_clone().unwrap());
    while Reply::read(&mut input).unwrap().texts()[0] != "PSYNC" {
        socket.write_all(b"+OK\r\n").unwrap();
    }
    socket
        .write_all(&[format!("+FULLRESYNC {} 0\r\n", "a".repeat(40)).as_bytes(), bytes].concat())
        .unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    _ = input.read_to_end(&mut Vec::new());
}

#[test]
fn a_broken_copy_leaves_the_old_data_and_a_write_that_cannot_be_applied_halts() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (mut source, mut replica) = (connect(), connect());
    source.expect("SADD new a b", 2);
    replica.expect("SADD old a", 1);
    replica.expect(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()), OK);
    let mut good = Vec::new();
    for capability in ["psync2", "redis-set"] {
        let mut asker = source.another();
        asker.pipeline(&["REPLCONF rdb-only 1", &format!("REPLCONF capa {capability}")]);
        asker.send("SYNC");
        good = asker.rest();
        let mut damaged = good.clone();
        damaged[good.len() - 12] ^= 1;
        for bytes in [&good[..good.len() - 1], &damaged] {
            serve_once(&listener, bytes);
            replica.expect("KEYS *", set(["old"]));
        }
        assert!(good.lines().next().unwrap().unwrap().starts_with('$'));
    }
    replica.expect("CONFIG SET replica-serve-stale-data no", OK);
    replica.expect("SCARD old", error("MASTERDOWN"));
    replica.expect("CONFIG SET replica-serve-stale-data yes", OK);
    serve_once(&listener, &[&good[..], b"SADD new c\nMULTI\nSADD new torn\n"].concat());
    replica.expect("SMEMBERS new", set(["a", "b", "c"]));
    serve_once(&listener, &[&good[..], b"SADD new d\nCONFIG SET timeout 1\nSADD new e\n"].concat());
    eventually("the halt", || replica.info("master_link_halted") == "1");
    assert_eq!(
        replica.info("master_link_error"),
        "the primary ran CONFIG, which this server cannot apply"
    );
    replica.expect("SMEMBERS new", set(["a", "b", "d"]));
}

#[test]
fn a_replica_connects_from_its_source_address() {
    let (primary, replica) = (Server::start(), Server::with(&[("bind-source-addr", "127.0.0.7")]));
    follow(&mut replica.connect(), primary.port());
    let listed = primary.connect().run("CLIENT LIST TYPE replica").text();
    assert!(listed.contains(" addr=127.0.0.7:"), "{listed}");
}

#[test]
fn a_backlog_is_freed_without_replicas_and_nobody_resumes_from_it() {
    let (source, copy) = pair(&[("repl-backlog-ttl", "1")]);
    let (mut primary, mut replica) = (source.connect(), copy.connect());
    replica.expect(&format!("REPLICAOF 127.0.0.1 {}", free_port()), OK);
    eventually("the backlog to go", || primary.number("repl_backlog_active") == 0);
    primary.expect("SET unrecorded v", OK);
    follow(&mut replica, source.port());
    replica.expect("GET unrecorded", "v");
}
