//! What operators and their tools ask.

use crate::harness::*;

#[test]
fn clients_are_named_listed_and_killed() {
    let mut redis = connect();
    let mut victim = redis.another();
    victim.pipeline(&[
        "CLIENT SETNAME worker",
        "CLIENT SETINFO lib-name demo",
        "SELECT 3",
        "WATCH k",
    ]);
    victim.expect("CLIENT GETNAME", "worker");
    let id = victim.run("CLIENT ID").int();
    let line = redis.run(&format!("CLIENT LIST ID {id}")).text();
    for field in [
        &format!("id={id} "),
        "name=worker ",
        "db=3 ",
        "watch=1 ",
        "cmd=client|id ",
        "lib-name=demo ",
    ] {
        assert!(line.contains(field), "{field} in {line}");
    }
    assert!(redis.run("CLIENT INFO").text().contains("cmd=client|info "));
    redis.expect(
        "CLIENT MAINT_NOTIFICATIONS ON",
        error("ERR unknown subcommand 'MAINT_NOTIFICATIONS'. Try CLIENT HELP."),
    );
    redis.expect("CLIENT KILL 127.0.0.1:1", error("ERR No such client"));
    redis.expect("CLIENT KILL TYPE pubsub", 0);
    redis.expect("CLIENT KILL TYPE normal", 1);
    victim.expect_closed();
    assert_eq!(redis.run("CLIENT LIST").text().lines().count(), 1);
    redis.expect("CLIENT KILL USER default SKIPME no", 1);
    redis.expect_closed();
}

#[test]
fn replies_can_be_turned_off_or_skipped() {
    let mut redis = connect();
    redis.write(b"CLIENT REPLY SKIP\nINCR n\nINCR n\nCLIENT REPLY OFF\nINCR n\nNOSUCH\nKEYS *\nINFO\nCLIENT REPLY ON\nGET n\nQUIT\n");
    assert_eq!(redis.rest(), b":2\r\n+OK\r\n$1\r\n3\r\n+OK\r\n");
}

#[test]
fn reset_makes_a_connection_new() {
    let mut redis = connect();
    redis.pipeline(&[
        "SET k v",
        "SELECT 1",
        "CLIENT SETNAME n",
        "WATCH k",
        "SET k w",
        "MULTI",
        "DEL k",
    ]);
    redis.expect("RESET", status("RESET"));
    assert_eq!(redis.transaction(&["GET k", "CLIENT GETNAME"]), array(["v".into(), NIL]));
}

#[test]
fn config_set_changes_everything_or_nothing() {
    let mut redis = connect();
    redis.expect("CONFIG SET timeout 500 MAXMEMORY 100gb", OK);
    let failed = |name: &str, why: &str| {
        error(&format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {why}"))
    };
    redis.expect(
        "CONFIG SET timeout 7 maxmemory lots",
        failed("maxmemory", "argument must be a memory value"),
    );
    redis.expect("CONFIG SET timeout 7 timeout 8", failed("timeout", "duplicate parameter"));
    redis.expect("CONFIG SET databases 2", failed("databases", "can't set immutable config"));
    redis.expect(
        "CONFIG SET maxmemory-policy lru",
        failed("maxmemory-policy", "argument(s) must be one of the following: volatile-lru"),
    );
    redis.expect(
        "CONFIG SET hertz 10",
        error("ERR Unknown option or number of arguments for CONFIG SET - 'hertz'"),
    );
    redis.expect(
        "CONFIG GET timeo* maxmemory timeout",
        array(["maxmemory", "107374182400", "timeout", "500"]),
    );
    redis.expect("CONFIG REWRITE", error("ERR The server is running without a config file"));
}

#[test]
fn info_counts_what_happened_until_it_is_reset() {
    let mut redis = connect();
    redis.pipeline(&["SADD s a", "SADD s b", "SADD s", "GET s", "SCARD s", "SCARD none"]);
    assert!(redis.info("cmdstat_sadd").starts_with("calls=2,"));
    assert!(redis.info("cmdstat_sadd").ends_with("rejected_calls=1,failed_calls=0"));
    assert!(redis.info("cmdstat_get").ends_with("failed_calls=1"));
    let fields = [
        ("redis_version", "8.8.0"),
        ("server_name", "redis-set"),
        ("role", "master"),
        ("connected_clients", "1"),
        ("keyspace_hits", "2"),
        ("keyspace_misses", "1"),
        ("errorstat_WRONGTYPE", "count=1"),
        ("total_error_replies", "2"),
        ("rdb_changes_since_last_save", "2"),
        ("db0", "keys=1,expires=0,avg_ttl=0"),
    ];
    fields.into_iter().for_each(|(field, value)| assert_eq!(redis.info(field), value, "{field}"));
    redis.expect("INFO keyspace nosuch", "# Keyspace\r\ndb0:keys=1,expires=0,avg_ttl=0\r\n");
    redis.expect("CONFIG RESETSTAT", OK);
    assert_eq!((redis.info("cmdstat_sadd"), redis.number("keyspace_hits")), (String::new(), 0));
}

#[test]
fn the_slow_log_keeps_the_newest_commands_in_short() {
    let server = Server::with(&[("slowlog-log-slower-than", "0"), ("slowlog-max-len", "2")]);
    let mut redis = server.connect();
    redis.pipeline(&["PING", "PING", "PING"]);
    redis.add(&"k".repeat(130), 0..40);
    let entries = redis.run("SLOWLOG GET -1").items();
    let newest = entries[0].clone().items();
    let args = newest[3].clone().texts();
    assert_eq!((entries.len(), &newest[0], args.len()), (2, &Reply::Int(3), 32));
    assert!(args[1].ends_with("k... (2 more bytes)") && args[31] == "... (11 more arguments)");
    redis.pipeline(&["CONFIG SET slowlog-log-slower-than -1", "SLOWLOG RESET"]);
    redis.expect("SLOWLOG LEN", 0);
}

#[test]
fn monitor_shows_commands_in_order() {
    let mut redis = connect();
    let mut monitor = redis.another();
    monitor.expect("MONITOR", OK);
    redis.pipeline(&["SELECT 2", "CONFIG GET port", "MULTI", "SADD s 'a b'", "EXEC"]);
    for command in [r#""SELECT" "2""#, r#""MULTI""#, r#""SADD" "s" "a b""#, r#""EXEC""#] {
        let line = monitor.read().text();
        assert!(
            line.contains(" [2 127.0.0.1:") && line.ends_with(&format!("] {command}")),
            "{line}"
        );
    }
}

#[test]
fn command_describes_the_table() {
    let mut redis = connect();
    assert_eq!(redis.run("COMMAND").items().len() as i64, redis.run("COMMAND COUNT").int());
    redis.expect(
        "COMMAND LIST FILTERBY PATTERN squery*",
        set(["squery", "squerycard", "squeryexplain", "squeryscan", "squerystore"]),
    );
    redis.expect("COMMAND GETKEYS SQUERYSTORE d 2 a b $1", array(["d", "a", "b"]));
    redis.expect("COMMAND GETKEYS MSET a 1 b 2", array(["a", "b"]));
    redis.expect("COMMAND GETKEYS PING", error("ERR The command has no key arguments"));
    redis.expect("COMMAND GETKEYS SINTERCARD 5 a", error("ERR Invalid arguments"));
    let docs = format!("{:?}", redis.run("COMMAND DOCS saddex"));
    assert!(
        docs.contains(r#""token", "KEEPTTL", "flags", [+optional]"#)
            && docs.contains(r#""member", "flags", [+multiple]"#),
        "{docs}"
    );
    assert!(redis.run("MEMORY HELP").texts().contains(&"USAGE key [SAMPLES count]".into()));
}

#[test]
fn memory_usage_and_debug_object_show_the_real_layout() {
    let mut redis = connect();
    redis.add("dense", (0..65_536).step_by(2));
    assert!((8192..9000).contains(&redis.run("MEMORY USAGE dense SAMPLES 0").int()));
    redis.expect("MEMORY USAGE none", NIL);
    assert!(
        redis
            .run("DEBUG OBJECT dense")
            .text()
            .contains("integers:32768 bitmap_segments:1 array_segments:0")
    );
    let locked = Server::with(&[("enable-debug-command", "no")]);
    locked.connect().expect("DEBUG OBJECT k", error("ERR DEBUG command not allowed"));
}

#[test]
fn time_is_the_servers_clock() {
    let server = Server::with_manual_clock(&[]);
    server.clock.advance(1250);
    server.connect().expect("TIME", array(["2000000001", "250000"]));
}

#[test]
fn an_idle_client_is_closed_but_not_a_subscriber() {
    let server = Server::with(&[("timeout", "1")]);
    let (mut listener, mut idle) = (server.connect(), server.connect());
    listener.run("SUBSCRIBE c");
    idle.expect("PING", status("PONG"));
    idle.expect_closed();
    server.connect().expect("PUBLISH c m", 1);
}

#[tokio::test]
async fn the_library_starts_and_stops_inside_an_async_test_and_serves_the_redis_crate() {
    use redis::Commands;
    let server = redis_set::Server::start(redis_set::Config::ephemeral()).unwrap();
    for protocol in ["resp2", "resp3"] {
        let url = format!("redis://{}/1?protocol={protocol}", server.addr());
        let mut redis = redis::Client::open(url).unwrap().get_connection().unwrap();
        let (added, common): (usize, Vec<String>) = redis::pipe()
            .atomic()
            .sadd("a", &["x", "y"])
            .sadd("b", "y")
            .ignore()
            .sinter(&["a", "b"])
            .query(&mut redis)
            .unwrap();
        assert_eq!((added, common), (2, vec!["y".into()]));
        assert_eq!(redis.sscan::<_, String>("a").unwrap().count(), 2);
        assert_eq!(redis.del(&["a", "b"]), Ok(2));
    }
    let address = server.addr();
    server.stop();
    assert!(Client::try_connect(address).is_err());
}

#[test]
fn a_client_that_waits_for_the_server_is_not_idle() {
    let server = Server::with(&[("timeout", "1")]);
    let mut redis = server.connect();
    redis.expect("WAIT 1 2500", 0);
    redis.expect("PING", status("PONG"));
}

#[test]
fn memory_stats_and_doctor_report_on_what_is_there() {
    let server = Program::Ours.start(&[]);
    let mut redis = server.connect();
    redis.call(&[b"SET", b"a", &vec![b'x'; 5_000_000]]);
    redis.pipeline(&["SELECT 1", "SADD b 1"]);
    let stats = redis.run("MEMORY STATS").items();
    let field = |name: &str| stats.chunks(2).find(|it| it[0] == name.into()).unwrap()[1].int();
    assert_eq!(field("keys.count"), 2);
    assert!((5_000_000..=field("total.allocated")).contains(&field("dataset.bytes")));
    redis.expect("CONFIG SET maxmemory 1mb", OK);
    assert!(redis.run("MEMORY DOCTOR").text().contains("reached maxmemory"));
}
