use super::*;
use crate::replication::{catch_up, follow};

#[test]
fn a_pause_of_writes_holds_the_data_still_until_it_is_lifted() {
    let (server, replica) = (Server::with_manual_clock(&[]), Server::with_manual_clock(&[]));
    let mut redis = server.connect();
    follow(&mut replica.connect(), server.port());
    redis.pipeline(&["SET fleeting v EX 1", "SADD s a", "SADDEX s 1 b"]);
    let mut held = [(); 3].map(|()| server.connect());
    held[2].pipeline(&["MULTI", "INCR n"]);
    redis.expect("CLIENT PAUSE 1000000 WRITE", OK);
    held[0].write(b"SCARD s\nINCR n\n");
    held[0].expect_next(2);
    held[1].send("PUBLISH c m");
    held[2].send("EXEC");
    eventually("three to be held", || redis.number("blocked_clients") == 3);
    server.clock.advance(1000);
    assert_eq!(
        redis.transaction(&["GET n", "GET fleeting", "SCARD s"]),
        array([NIL, NIL, 1.into()])
    );
    std::thread::sleep(std::time::Duration::from_millis(250));
    assert_eq!(redis.number("expired_keys") + redis.number("expired_subkeys"), 0);
    catch_up(&mut redis, &mut replica.connect());
    assert!(!held.iter_mut().any(Client::is_answered));
    redis.expect("CLIENT UNPAUSE", OK);
    assert!(!held.iter_mut().any(|client| client.read().is_error()));
    redis.expect("GET n", "2");
    eventually("the sweep", || redis.number("expired_keys") + redis.number("expired_subkeys") == 2);
}

#[test]
fn a_pause_of_everything_ends_by_itself_and_no_later_one_shortens_it() {
    let mut redis = connect();
    let started = std::time::Instant::now();
    assert_eq!(redis.transaction(&["CLIENT PAUSE 300", "CLIENT PAUSE 1 WRITE"]), array([OK, OK]));
    redis.another().expect("PING", status("PONG"));
    assert!(started.elapsed().as_millis() >= 300);
    redis.expect("CLIENT PAUSE x", error("ERR timeout is not an integer or out of range"));
    redis.expect("CLIENT PAUSE -1", error("ERR timeout is negative"));
    redis.expect("CLIENT PAUSE 9223372036854775807", error("ERR timeout is out of range"));
    redis.expect("CLIENT PAUSE 1 READ", error("ERR CLIENT PAUSE mode must be WRITE or ALL"));
    redis.expect(
        "CLIENT PAUSE 1 ALL x",
        error("ERR unknown subcommand or wrong number of arguments for 'PAUSE'"),
    );
}

#[test]
fn a_pause_is_answered_once_the_writes_under_way_have_ended() {
    let mut redis = connect();
    load_slow_sets(&mut redis);
    let _worker = start_heavy(&mut redis, &[&slow()]);
    redis.expect("CLIENT PAUSE 9000000000000000000 WRITE", OK);
    assert_eq!(redis.number("heavy_commands"), 0);
    redis.expect("SCARD u", SLOW_RESULT);
}

#[test]
fn a_write_that_waits_through_a_switch_of_roles_is_refused() {
    let (old, new) = (Server::start(), Server::start());
    let (mut redis, mut writer) = (old.connect(), old.connect());
    follow(&mut new.connect(), old.port());
    redis.expect("SADD s before", 1);
    redis.expect("CLIENT PAUSE 1000000 WRITE", OK);
    writer.send("SADD s during");
    eventually("the write to be held", || redis.number("blocked_clients") == 1);
    catch_up(&mut redis, &mut new.connect());
    new.connect().expect("REPLICAOF NO ONE", OK);
    follow(&mut redis, new.port());
    redis.expect("CLIENT UNPAUSE", OK);
    writer.expect_next(error("READONLY"));
    for server in [old, new] {
        server.connect().expect("SCARD s", 1);
    }
}
