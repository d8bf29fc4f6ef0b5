use crate::harness::*;

fn confirmation(kind: &str, name: &str, count: i64) -> Reply {
    array([kind.into(), name.into(), Reply::Int(count)])
}

#[test]
fn a_resp2_subscriber_hears_channels_and_patterns_and_can_do_little_else() {
    let mut redis = connect();
    let mut listener = redis.another();
    listener.expect("SUBSCRIBE news", confirmation("subscribe", "news", 1));
    listener.expect("PSUBSCRIBE n*", confirmation("psubscribe", "n*", 2));
    redis.expect("PUBLISH news hello", 2);
    listener.expect_next(array(["message", "news", "hello"]));
    listener.expect_next(array(["pmessage", "n*", "news", "hello"]));
    listener.expect("SCARD s", error("ERR Can't execute 'scard'"));
    listener.expect("PING", array(["pong", ""]));
    redis.expect("PUBSUB CHANNELS n*", array(["news"]));
    redis.expect(
        "PUBSUB NUMSUB news none",
        array(["news".into(), Reply::Int(1), "none".into(), 0.into()]),
    );
    redis.expect("PUBSUB NUMPAT", 1);
    listener.expect("UNSUBSCRIBE", confirmation("unsubscribe", "news", 1));
    listener.expect("PUNSUBSCRIBE", confirmation("punsubscribe", "n*", 0));
    listener.expect("UNSUBSCRIBE", array(["unsubscribe".into(), NIL, 0.into()]));
    listener.expect("SCARD s", 0);
    redis.expect("PUBLISH news unheard", 0);
}

#[test]
fn a_resp3_subscriber_gets_pushes_between_ordinary_replies() {
    let mut redis = connect();
    redis.run("HELLO 3");
    redis.expect("SUBSCRIBE news", Reply::Push(confirmation("subscribe", "news", 1).items()));
    redis.expect("PUBLISH news own", 1);
    redis.expect_next(Reply::Push(array(["message", "news", "own"]).items()));
    redis.expect("SCARD s", 0);
}

#[test]
fn messages_keep_their_order_and_a_closed_subscriber_is_forgotten() {
    let mut redis = connect();
    let mut listener = redis.another();
    listener.run("SUBSCRIBE c");
    redis.pipeline(&(0..5000).map(|n| format!("PUBLISH c {n}")).collect::<Vec<_>>());
    (0..5000).for_each(|n| listener.expect_next(array(["message", "c", &n.to_string()])));
    drop(listener);
    eventually("the channel to go", || redis.run("PUBSUB CHANNELS").items().is_empty());
}

#[test]
fn a_slow_subscriber_is_dropped_at_the_hard_limit_or_after_the_soft_one() {
    for limit in ["pubsub 1mb 0 0", "pubsub 0 1mb 1"] {
        let server = Server::with(&[("client-output-buffer-limit", limit)]);
        let (mut redis, mut listener) = (server.connect(), server.connect());
        listener.run("SUBSCRIBE c");
        (0..300).for_each(|_| _ = redis.call(&[b"PUBLISH", b"c", &[b'x'; 100_000]]));
        eventually("the drop", || redis.number("client_output_buffer_limit_disconnections") == 1);
        redis.expect("PUBLISH c x", 0);
    }
}
