//! Keyspace events.

use crate::harness::*;

/// Each event since the last call, as its name and its key.
pub fn heard(listener: &mut Client) -> Vec<String> {
    let describe = |message: Reply| {
        let parts = message.texts();
        format!("{} {}", parts[2].trim_start_matches("__keyevent@"), parts[3])
    };
    listener.pushes().into_iter().map(describe).collect()
}

#[test]
fn members_and_keys_that_expire_are_announced() {
    let server = Server::with_manual_clock(&[("notify-keyspace-events", "EA")]);
    let (mut redis, mut listener) = (server.connect(), server.connect());
    listener.run("PSUBSCRIBE __keyevent@*");
    redis.pipeline(&[
        "SADDEX s 1 a",
        "SADDEX s 5 b",
        "SPERSIST s MEMBERS 1 b",
        "SEXPIRE s 2 MEMBERS 1 b",
    ]);
    let expected = ["sadd", "sexpire", "sadd", "sexpire", "spersist", "sexpire"];
    assert_eq!(heard(&mut listener), expected.map(|name| format!("0__:{name} s")));
    server.clock.advance(1000);
    listener.expect_next(array(["pmessage", "__keyevent@*", "__keyevent@0__:sexpired", "s"]));
    redis.expect("SET t v PX 1", OK);
    heard(&mut listener);
    server.clock.advance(1000);
    redis.expect("EXISTS s t", 0);
    let mut events = heard(&mut listener);
    events.sort();
    assert_eq!(events, ["0__:del s", "0__:expired t", "0__:sexpired s"]);
}

#[test]
fn a_heavy_store_is_announced_once_here_and_on_a_replica() {
    let server = Server::with(&[("notify-keyspace-events", "Es")]);
    let replica = Server::with(&[
        ("notify-keyspace-events", "Es"),
        ("replicaof", &format!("127.0.0.1 {}", server.port())),
    ]);
    let mut redis = server.connect();
    redis.add("a", 0..1000);
    redis.expect("WAIT 1 0", 1);
    let mut listeners = [server.connect(), replica.connect()];
    listeners.iter_mut().for_each(|it| _ = it.run("PSUBSCRIBE __keyevent@*"));
    redis.pipeline(&["DEBUG THRESHOLDS 30", "SQUERYSTORE c 2 a b $1^$2", "WAIT 1 0"]);
    for listener in &mut listeners {
        assert_eq!(heard(listener), ["0__:squerystore c"]);
    }
}

#[test]
fn events_keep_their_order_behind_a_slow_pattern() {
    let server = Server::with(&[("notify-keyspace-events", "K$")]);
    let (mut redis, mut listener) = (server.connect(), server.connect());
    listener.pipeline(&[format!("PSUBSCRIBE *{}b", "a".repeat(500)), "PSUBSCRIBE *".into()]);
    let slow = "a".repeat(3000);
    redis.pipeline(&[format!("SET {slow} v"), "SET quick v".into()]);
    for key in [&*slow, "quick"] {
        assert_eq!(listener.read().texts()[2], format!("__keyspace@0__:{key}"));
    }
}

#[test]
fn events_name_the_members_that_changed_unless_they_are_many() {
    let server = Server::with_manual_clock(&[("notify-keyspace-events", "Ss")]);
    let (mut redis, mut listener) = (server.connect(), server.connect());
    listener.run("SUBSCRIBE __subkeyspace@0__:s");
    let many: String = (0..1025).map(|n| format!(" {n}")).collect();
    for (command, expected) in [
        ("SADD s 1 2 3 4 1", &["sadd|1:1,1:2,1:3,1:4"][..]),
        ("SREM s 2 3 4 nobody", &["srem|1:2,1:3,1:4"]),
        ("SMOVE s t 1", &["srem|1:1"]),
        ("SMOVE t s 1", &["sadd|1:1"]),
        ("SPOP s", &["spop|1:1"]),
        (&format!("SADD s{many}"), &["sadd|"]),
        ("SPOP s 2000", &["spop|"]),
        ("SIMPORT s BITMAP @", &["simport|"]),
        ("SPOP s 1", &["spop|1:1"]),
        ("SADDEX s 5 ann bob", &["sadd|3:ann,3:bob", "sexpire|3:ann,3:bob"]),
        ("SADDEX s 1 ann", &["sexpire|3:ann"]),
        ("SPERSIST s MEMBERS 2 bob nobody", &["spersist|3:bob"]),
        ("EVAL \"redis.call('sadd', 's', 'cy') for i = 1, 2e6 do end\" 0", &["sadd|2:cy"]),
    ] {
        assert!(!redis.run(command).is_error());
        let heard = listener.pushes().into_iter().map(|message| message.texts().remove(2));
        assert_eq!(heard.collect::<Vec<_>>(), expected, "{command:.40}");
    }
    server.clock.advance(1000);
    listener.expect_next(array(["message", "__subkeyspace@0__:s", "sexpired|3:ann"]));
}
