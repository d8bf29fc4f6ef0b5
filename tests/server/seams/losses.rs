use std::collections::BTreeMap;

use super::*;
use crate::replication::{catch_up, follow};

const ALWAYS: &[&str] =
    &["--appendonly", "yes", "--appendfsync", "always", "--enable-debug-command", "yes"];

#[test]
fn writes_after_a_log_recovers_survive_a_crash_in_the_snapshot_that_was_asked_for_before() {
    let (data, port) = (folder(), free_port());
    let mut server = Program::Ours.start_in(data.path(), port, ALWAYS);
    let (mut redis, mut saver) = (server.connect(), server.connect());
    load_slow_sets(&mut redis);
    let _worker = start_heavy(&mut redis, &[&slow()]);
    redis.expect("DEBUG DISK WRITE", OK);
    redis.expect("SADD s refused", error("MISCONF"));
    redis.expect("DEBUG DISK FULL", OK);
    saver.send("BGSAVE");
    eventually("the next log", || data.path().join("dump.1.rlog").exists());
    redis.expect("DEBUG DISK SLOW", OK);
    eventually("the recovery", || redis.info("aof_last_write_status") == "ok");
    eventually("the snapshot to start", || data.path().join("dump.rset.tmp").exists());
    (0..20).for_each(|n| redis.expect(&format!("SADD kept {n}"), 1));
    server.crash();
    assert!(!data.path().join("dump.rset").exists());
    Program::Ours.start_in(data.path(), port, ALWAYS).connect().expect("SCARD kept", 20);
}

#[test]
fn a_backup_holds_the_instant_of_its_reply() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[]);
    let mut redis = server.connect();
    let orders: [&[&str]; 4] = [
        &["SADD k v", "BGSAVE", "DEL k"],
        &["SADD k v", "BGREWRITEAOF", "DEL k"],
        &["MULTI", "SADD k v", "BGSAVE", "EXEC", "DEL k"],
        &["CLIENT REPLY OFF", "SADD k v", "BGSAVE", "DEL k", "CLIENT REPLY ON"],
    ];
    for commands in orders.iter().cycle().take(20) {
        redis.write(
            &commands.iter().chain(&["ECHO end"]).flat_map(|it| encode(it)).collect::<Vec<_>>(),
        );
        while redis.read() != "end".into() {}
        wait_for_snapshot(&mut redis);
        let backup = folder_of(&files_in(data.path()));
        Server::in_folder(backup.path(), &[]).connect().expect("SMEMBERS k", set(["v"]));
        redis.expect("SAVE", OK);
    }
}

/// The replica keeps a log, takes writes, and is behind a relay.
fn writable_pair(data: &TempDir) -> (Server, Server, Relay) {
    let primary = Server::with_manual_clock(&[]);
    let settings = [
        ("replica-read-only", "no"),
        ("appendonly", "yes"),
        ("dir", data.path().to_str().unwrap()),
    ];
    let replica = Server::with_manual_clock(&settings);
    let relay = Relay::to(primary.port());
    follow(&mut replica.connect(), relay.port);
    (primary, replica, relay)
}

#[test]
fn a_writable_replica_that_lags_removes_nothing_that_it_only_reads() {
    for halvings in [0, 20] {
        let data = folder();
        let (source, server, relay) = writable_pair(&data);
        let (mut primary, mut replica) = (source.connect(), server.connect());
        replica.expect(&format!("DEBUG THRESHOLDS {halvings}"), OK);
        primary.pipeline(&[
            "SADD s a",
            "EXPIRE s 1",
            "SADD t stays",
            "SADDEX t 1 renewed",
            "SADDEX t 50 later",
            "WAIT 1 0",
        ]);
        relay.hold(true);
        primary.pipeline(&["EXPIRE s 100", "SADDEX t 100 renewed"]);
        server.clock.advance(2000);
        replica.expect("SUNIONSTORE scratch s t", 2);
        replica.expect("COPY t copy", 1);
        replica.expect("COPY s s DB 1", 0);
        assert_eq!(
            replica.transaction(&["SCARD s", "SDIFFSTORE other t s", "DBSIZE"]),
            array([0, 2, 4])
        );
        relay.hold(false);
        catch_up(&mut primary, &mut replica);
        replica.expect("SUNION s t", set(["a", "stays", "renewed", "later"]));
        // Its own log repeats what it answered, though a replay hides nothing.
        let copy = folder_of(&files_in(data.path()));
        let restarted = Server::with_manual_clock(&[("dir", copy.path().to_str().unwrap())]);
        assert_same(&restarted.connect().contents(), &replica.contents());
    }
}

#[test]
fn a_writable_replica_frees_its_own_expired_keys_and_members() {
    let data = folder();
    let (source, server, _relay) = writable_pair(&data);
    let mut replica = server.connect();
    replica.pipeline(&["SET mine v EX 1", "SADDEX some 1 a", "SADD some b", "SET taken v EX 1"]);
    replica.pipeline(&["SET moved v EX 1", "RENAME moved there"]);
    source.connect().pipeline(&["SET theirs v EX 1", "SET taken over EX 1", "WAIT 1 0"]);
    server.clock.advance(1000);
    eventually("the sweep", || {
        replica.number("expired_keys") == 2 && replica.number("expired_subkeys") == 1
    });
    assert!(replica.info("db0").starts_with("keys=3,"));
    source.connect().pipeline(&["PERSIST theirs", "PERSIST taken", "WAIT 1 0"]);
    replica.expect("KEYS *", set(["some", "theirs", "taken"]));
}

#[test]
fn watch_on_a_replica_sees_an_expiry() {
    let data = folder();
    let (source, server, _relay) = writable_pair(&data);
    source.connect().pipeline(&["SET k v EX 1", "SADD s a", "SADDEX s 2 b", "WAIT 1 0"]);
    let mut replica = server.connect();
    for key in ["k", "s"] {
        replica.expect(&format!("WATCH {key}"), OK);
        server.clock.advance(1000);
        assert_eq!(replica.transaction(&["PING"]), Reply::NullArray);
        // What had expired before the watch is no change.
        replica.expect(&format!("WATCH {key}"), OK);
        assert_eq!(replica.transaction(&["PING"]), array([status("PONG")]));
    }
}

#[test]
fn a_replica_hides_exactly_what_is_due_while_its_primary_goes_on_changing_the_set() {
    let data = folder();
    let (source, server, _relay) = writable_pair(&data);
    let (mut primary, mut replica) = (source.connect(), server.connect());
    let (mut model, mut rng) = (BTreeMap::new(), StdRng::seed_from_u64(1));
    for now in 0..300 {
        for _ in 0..5 {
            let member = rng.random_range(0..200).to_string();
            let seconds = now + rng.random_range(1..30);
            match rng.random_range(0..8) {
                0 => _ = (primary.run(&format!("SREM s {member}")), model.remove(&member)),
                1 => {
                    _ = (
                        primary.run(&format!("SADD s {member}")),
                        model.entry(member).or_insert(u64::MAX),
                    )
                }
                2 => {
                    primary.run(&format!("SPERSIST s MEMBERS 1 {member}"));
                    model.entry(member).and_modify(|at| *at = u64::MAX);
                }
                3 => _ = primary.run(&format!("EXPIRE s {}", 1000 + seconds)),
                _ => {
                    _ = (
                        primary.run(&format!("SADDEX s {seconds} {member}")),
                        model.insert(member, seconds),
                    )
                }
            }
        }
        primary.expect("WAIT 1 0", 1);
        replica.expect("SMEMBERS s", set(model.iter().filter(|it| *it.1 > now).map(|it| it.0)));
        server.clock.advance(1000);
    }
    assert_eq!(replica.number("expired_subkeys"), 0);
}

#[test]
fn a_client_that_is_killed_while_it_waits_writes_nothing() {
    let mut redis = connect();
    load_slow_sets(&mut redis);
    let mut victims = [redis.another(), redis.another()];
    let ids = victims.each_mut().map(|victim| victim.run("CLIENT ID").int());
    victims[1].pipeline(&["MULTI", "SADD u late", "SET other v"]);
    let mut worker = start_heavy(&mut redis, &[&slow()]);
    victims[0].send("SADD u late");
    victims[1].send("EXEC");
    std::thread::sleep(std::time::Duration::from_millis(50));
    ids.iter().for_each(|id| redis.expect(&format!("CLIENT KILL ID {id}"), 1));
    victims.iter_mut().for_each(Client::expect_closed);
    worker.expect_next(SLOW_RESULT);
    assert_eq!(redis.pipeline(&["SISMEMBER u late", "EXISTS other"]), [0.into(), 0.into()]);
}

#[test]
fn a_replica_delivers_a_message_after_the_writes_of_its_transaction() {
    let (source, server) = (Server::start(), Server::start());
    let (mut primary, mut replica, mut listener) =
        (source.connect(), server.connect(), server.connect());
    follow(&mut replica, source.port());
    load_slow_sets(&mut primary);
    listener.run("SUBSCRIBE news");
    let _worker =
        start_heavy(&mut primary, &["MULTI", "SADD new x", "PUBLISH news m", &slow(), "EXEC"]);
    listener.expect_next(array(["message", "news", "m"]));
    replica.expect("SISMEMBER new x", 1);
    // One that writes nothing still gets there.
    primary.transaction(&["SINTERCARD 2 a b", "PUBLISH news n"]);
    listener.expect_next(array(["message", "news", "n"]));
}

#[test]
fn a_hangup_is_ignored() {
    let mut server = Program::Ours.start(&["--save", "3600 1"]);
    let mut redis = server.connect();
    redis.expect("SADD s a", 1);
    server.signal(libc::SIGHUP);
    redis.expect("SADD s b", 1);
    server.signal(libc::SIGTERM);
    assert!(server.wait().success());
    Server::in_folder(server.folder(), &[]).connect().expect("SCARD s", 2);
}

#[test]
fn an_empty_server_never_answers_loading() {
    for flags in [&[][..], ALWAYS].iter().cycle().take(20) {
        let (data, port, mut command) = (folder(), free_port(), Program::Ours.command());
        command.args(["--port", &port.to_string()]).args(*flags).current_dir(data.path());
        let server = Process::spawn(&mut command, port);
        let mut first =
            (0..10_000_000).find_map(|_| Client::try_connect(server.addr()).ok()).unwrap();
        first.expect("SADD s a", 1);
    }
}

#[test]
fn a_replica_has_its_role_while_it_loads() {
    let (data, port) = (folder(), free_port());
    let pipe = data.path().join("dump.rset");
    let name = std::ffi::CString::new(pipe.to_str().unwrap()).unwrap();
    // SAFETY: the name is a C string that outlives the call.
    assert_eq!(unsafe { libc::mkfifo(name.as_ptr(), 0o600) }, 0);
    let mut command = Program::Ours.command();
    command.args([
        "--port",
        &port.to_string(),
        "--replicaof",
        "127.0.0.1",
        &free_port().to_string(),
    ]);
    let server = Process::spawn(command.current_dir(data.path()), port);
    let _feeder = std::fs::File::options().write(true).open(pipe).unwrap();
    let mut redis = server.connect();
    assert_eq!([redis.info("loading"), redis.info("role")], ["1", "slave"]);
    assert_eq!(redis.run("ROLE").items()[0], "slave".into());
}

#[test]
fn a_start_whose_thread_panics_is_an_error() {
    struct Exploding;
    impl redis_set::persist::Disk for Exploding {}
    impl Drop for Exploding {
        fn drop(&mut self) {
            panic!("this test's own panic");
        }
    }
    let occupant = Server::start();
    let surroundings = redis_set::Surroundings {
        disk: Some(std::sync::Arc::new(Exploding)),
        ..Default::default()
    };
    let outcome =
        Server::try_start(config(&[("port", &occupant.port().to_string())]), surroundings);
    assert_eq!(outcome.err().unwrap(), "its thread panicked during the start");
}

#[test]
fn a_deferred_error_is_counted_and_a_zero_age_kills_nobody() {
    let mut redis = connect();
    redis.expect("SAVE", error("ERR the snapshot failed"));
    assert_eq!(redis.info("errorstat_ERR"), "count=1");
    assert!(redis.info("cmdstat_save").ends_with("failed_calls=1"));
    let mut other = redis.another();
    other.expect("PING", status("PONG"));
    redis.expect("CLIENT KILL MAXAGE 0", error("ERR maxage should be greater than 0"));
    redis.expect("CLIENT KILL MAXAGE x", error("ERR maxage is not an integer or out of range"));
    other.expect("PING", status("PONG"));
}

#[test]
fn a_transaction_that_may_write_is_not_refused_its_script_halfway() {
    let steps = [
        "SADD s 1",
        "CONFIG SET min-replicas-to-write 1",
        "EVAL 'return redis.call([[sadd]], KEYS[1], 2)' 1 s",
        "SADD s 3",
    ];
    assert_eq!(connect().transaction(&steps), array([1.into(), OK, 1.into(), 1.into()]));
}
