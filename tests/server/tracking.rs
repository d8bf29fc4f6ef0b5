//! Clients that keep a cache.

use std::collections::HashMap;

use crate::harness::*;

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.connect();
    assert_eq!(client.pipeline(&["HELLO 3", &format!("CLIENT TRACKING ON {options}")])[1], OK);
    client
}

/// The keys of a message; `*` for all.
fn keys_of(message: Reply) -> Vec<String> {
    match message.items().pop().unwrap() {
        Reply::Null => vec!["*".into()],
        keys => keys.texts(),
    }
}

fn invalidated(client: &mut Client) -> Vec<String> {
    client.pushes().into_iter().flat_map(keys_of).collect()
}

#[test]
fn every_kind_of_change_invalidates() {
    let server = Server::with_manual_clock(&[("maxmemory-policy", "allkeys-lru")]);
    let (mut redis, mut cache) = (server.connect(), tracker(&server, ""));
    redis.expect("DEBUG THRESHOLDS 30", OK);
    let changes = [
        ("SUNIONSTORE k k other", "k"),
        ("EVAL \"redis.call('dbsize') redis.call('sadd', 'k', 'z')\" 0", "k"),
        ("RENAME k j", "k"),
        ("SWAPDB 0 1", "*"),
        ("FLUSHDB", "*"),
    ];
    for (change, key) in changes {
        redis.pipeline(&["SADDEX k 1 a", "SADD k b"]);
        invalidated(&mut cache);
        cache.run("SINTER k k");
        redis.run(change);
        assert_eq!(invalidated(&mut cache), [key], "{change}");
    }
    redis.pipeline(&["SADDEX k 1 a", "SADD k b"]);
    invalidated(&mut cache);
    assert_eq!(cache.eval("return redis.call('scard', 'k')", "0"), 2.into());
    server.clock.advance(1000);
    assert_eq!(keys_of(cache.read()), ["k"]);
    cache.transaction(&["SCARD k"]);
    redis.expect("CONFIG SET maxmemory 1", OK);
    assert_eq!(keys_of(cache.read()), ["k"]);
}

#[test]
fn a_replica_invalidates_for_its_primary_and_for_a_new_copy() {
    let (server, replica) = (Server::start(), Server::start());
    let (mut redis, mut cache) = (server.connect(), tracker(&replica, ""));
    redis.expect("SET k 1", OK);
    replica.connect().expect(&format!("REPLICAOF 127.0.0.1 {}", server.port()), OK);
    assert_eq!(keys_of(cache.read()), ["*"]);
    cache.expect("GET k", "1");
    redis.expect("INCR k", 2);
    assert_eq!(keys_of(cache.read()), ["k"]);
}

#[test]
fn the_options_choose_what_is_tracked_and_who_hears() {
    let server = Server::start();
    let (mut redis, mut listener, mut old) = (server.connect(), server.connect(), server.connect());
    let id = listener.run("CLIENT ID").int();
    listener.run("SUBSCRIBE __redis__:invalidate");
    old.pipeline(&[&format!("CLIENT TRACKING ON REDIRECT {id}"), "GET a"]);
    let mut caches =
        ["OPTIN", "OPTOUT", "BCAST PREFIX b PREFIX z", "NOLOOP"].map(|it| tracker(&server, it));
    caches[0].pipeline(&["CLIENT CACHING yes", "GET a", "GET b"]);
    caches[1].pipeline(&["CLIENT CACHING no", "GET a", "GET b"]);
    caches[3].transaction(&["SET a 1", "GET a"]);
    assert_eq!(invalidated(&mut caches[3]), [""; 0]);
    redis.expect("MSET a 2 b 2", OK);
    assert_eq!(caches.each_mut().map(invalidated), [["a"], ["b"], ["b"], ["a"]]);
    listener.expect_next(array(["message".into(), "__redis__:invalidate".into(), array(["a"])]));

    let mut orphan = tracker(&server, &format!("REDIRECT {id}"));
    orphan.run("GET a");
    redis.pipeline(&[&format!("CLIENT KILL ID {id}"), "DEL a"]);
    orphan.expect_next(Reply::Push(vec!["tracking-redir-broken".into(), id.into()]));
}

#[test]
fn the_table_is_bounded_and_tells_whom_it_drops() {
    let server = Server::with(&[("tracking-table-max-keys", "10")]);
    let mut cache = tracker(&server, "");
    cache.run(&(0..100).fold("MGET".into(), |text, n| format!("{text} k{n}")));
    assert_eq!(invalidated(&mut cache).len(), 90);
    assert_eq!(server.connect().number("tracking_total_keys"), 10);
}

#[test]
fn a_cache_is_never_stale_beside_busy_writers() {
    let server = Server::start();
    server.connect().expect("DEBUG THRESHOLDS 12", OK);
    let (mut cache, mut kept) = (tracker(&server, ""), HashMap::new());
    for round in 0..30 {
        std::thread::scope(|scope| {
            for mut redis in [server.connect(), server.connect()] {
                scope.spawn(move || {
                    for n in round * 20..round * 20 + 20 {
                        redis.pipeline(&[
                            format!("SADD k{} {n}", n % 4),
                            format!("SUNIONSTORE k{} k0 k1", 2 + n % 2),
                        ]);
                    }
                });
            }
            for key in (0..60).map(|n| format!("k{}", n % 4)) {
                cache.send(&format!("SUNIONCARD 2 {key} {key}"));
                let count = loop {
                    match cache.read() {
                        Reply::Int(count) => break count,
                        message => keys_of(message).iter().for_each(|key| _ = kept.remove(key)),
                    }
                };
                kept.insert(key, count);
            }
        });
        invalidated(&mut cache).iter().for_each(|key| _ = kept.remove(key));
        kept.iter()
            .for_each(|(key, &count)| server.connect().expect(&format!("SCARD {key}"), count));
    }
}
