//! Planned changes of role.

use std::net::SocketAddr;

use crate::harness::*;
use crate::replication::{catch_up, follow};

/// Runs `switch` while writers add members wherever they are taken. Every member that was
/// acknowledged has to be on the new primary.
pub fn switch_under_load(old: SocketAddr, new: SocketAddr, switch: impl FnOnce()) {
    let write = |writer: usize| {
        let (mut acknowledged, mut on_new) = (Vec::new(), 0);
        let mut client = Client::connect(old);
        for n in 0.. {
            let member = format!("{writer}:{n}");
            let is_new = client.socket.get_ref().peer_addr().is_ok_and(|it| it == new);
            match client.try_run(&format!("SADD load {member}")) {
                Ok(Reply::Int(1)) => {
                    acknowledged.push(member);
                    on_new += usize::from(is_new);
                }
                _ => client = Client::connect(new),
            }
            if on_new == 50 {
                break;
            }
        }
        acknowledged
    };
    let acknowledged: Vec<_> = std::thread::scope(|scope| {
        let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(writer)));
        eventually("the load", || Client::connect(old).run("SCARD load").int() > 500);
        switch();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    let kept = Client::connect(new).run("SMEMBERS load").members();
    assert!(acknowledged.iter().all(|member| kept.contains(member.as_bytes())));
    Client::connect(new).expect("DEL load", 1);
}

#[test]
fn failover_there_and_back_loses_nothing_and_needs_no_new_copy() {
    let servers = [Server::start(), Server::start()];
    let [mut first, mut second] = servers.each_ref().map(Server::connect);
    first.expect("FAILOVER", error("ERR FAILOVER requires connected replicas."));
    first.load_samples();
    follow(&mut second, servers[0].port());
    first.expect("WAIT 1 0", 1);
    switch_under_load(servers[0].addr(), servers[1].addr(), || first.expect("FAILOVER", OK));
    catch_up(&mut second, &mut first);
    let back = format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 30000", servers[0].port());
    switch_under_load(servers[1].addr(), servers[0].addr(), || second.expect(&back, OK));
    catch_up(&mut first, &mut second);
    assert_same(&first.contents(), &second.contents());
    assert_eq!(first.number("sync_full") + second.number("sync_full"), 1);
}

#[test]
fn a_failover_that_cannot_finish_leaves_the_primary_as_it_was() {
    let (server, replica) = (Server::start(), Program::Ours.start(&[]));
    let (mut redis, mut writer) = (server.connect(), server.connect());
    follow(&mut replica.connect(), server.port());
    redis.expect("WAIT 1 0", 1);
    replica.signal(libc::SIGSTOP);
    eventually("every thread to stop", || {
        let mut threads =
            std::fs::read_dir(format!("/proc/{}/task", replica.id())).unwrap().flatten();
        threads.all(|it| {
            std::fs::read_to_string(it.path().join("status"))
                .is_ok_and(|it| it.contains("State:\tT"))
        })
    });
    redis.expect("FAILOVER", OK);
    writer.send("INCR n");
    redis.pipeline(&["CLIENT UNPAUSE", "GET n"]);
    redis.expect("REPLICAOF NO ONE", error("ERR REPLICAOF not allowed while failing over."));
    assert!(redis.info("master_failover_state") == "waiting-for-sync" && !writer.is_answered());
    redis.expect("FAILOVER ABORT", OK);
    writer.expect_next(1);
    redis.expect("FAILOVER TIMEOUT 50", OK);
    writer.expect("INCR n", 2);

    replica.signal(libc::SIGCONT);
    replica.connect().expect("CONFIG SET requirepass unknown-to-the-primary", OK);
    redis.expect("FAILOVER", OK);
    eventually("the end", || redis.info("master_failover_state") == "no-failover");
    writer.expect("INCR n", 3);
}

#[test]
fn replicaof_in_a_transaction_acts_before_the_commands_after_it() {
    let (server, other, replica) = (Server::start(), Server::start(), Server::start());
    let mut redis = server.connect();
    follow(&mut replica.connect(), server.port());
    redis.expect("WAIT 1 0", 1);
    let role = |reply: &Reply| reply.clone().items()[0].text();
    let replies = redis.transaction(&["SET k v", "ROLE", "REPLICAOF 127.0.0.1 1", "ROLE"]).items();
    assert_eq!([role(&replies[1]), role(&replies[3])], ["master", "slave"]);
    eventually("the earlier write", || replica.connect().run("GET k") == "v".into());
    follow(&mut redis, other.port());
    assert_eq!(role(&redis.transaction(&["REPLICAOF NO ONE", "ROLE"]).items()[1]), "master");
}

#[test]
fn a_primary_that_cannot_save_fails_its_ping() {
    let folder = folder();
    let server =
        Server::in_folder(folder.path(), &[("save", "900 1"), ("replica-announced", "no")]);
    let mut redis = server.connect();
    redis.pipeline(&["DEBUG DISK WRITE", "SAVE"]);
    redis.expect("PING", error("MISCONF"));
    redis.pipeline(&["DEBUG DISK OK", "SAVE", "REPLICAOF 127.0.0.1 1"]);
    redis.expect("PING", status("PONG"));
    assert_eq!(redis.info("replica_announced"), "0");
}
