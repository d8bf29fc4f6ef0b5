//! Orders, pauses and statistics. Each scene is also played on Redis, which shows that it is right.

use std::time::Duration;

use crate::harness::*;
use crate::replication::follow;

/// Long enough to make a script start over.
const SPIN: &str = "local n = 0 for i = 1, 3e6 do n = n + i end";

/// Makes a test of each scene for this server, and one for Redis.
macro_rules! scenes {
    ($($scene:ident),* $(,)?) => {
        mod here {
            $(#[test]
            fn $scene() {
                super::$scene(super::Program::Ours);
            })*
        }

        #[test]
        #[ignore = "needs Redis 8.8"]
        fn redis_plays_every_scene_alike() {
            $($scene(Program::Redis8);)*
        }
    };
}

scenes![
    a_waiting_cache_is_invalidated,
    an_expiry_is_nobodys_own_write,
    invalidations_come_before_messages,
    caching_yes_outlasts_other_client_commands,
    each_prefix_has_its_own_message,
    a_client_that_leaves_during_a_pause_never_runs,
    a_paused_replica_holds_its_stream,
    a_script_that_declares_no_writes_passes_a_pause,
    a_muted_client_hears_of_its_subscriptions,
    a_transaction_obeys_its_own_change_of_rights,
    a_transaction_with_a_writing_script_aborts_on_a_replica,
    the_errors_of_a_script_are_counted_once,
    the_commands_of_a_script_are_in_the_slow_log,
    a_reset_of_statistics_covers_its_transaction,
    a_script_that_starts_over_keeps_its_clock,
    an_aborted_transaction_is_shown_and_counted,
    a_flush_forgets_tracked_keys_and_unsaved_changes,
    cursors_fit_in_31_bits,
];

fn cache(server: &Process, options: &str) -> Client {
    let mut client = server.connect();
    assert_eq!(client.pipeline(&["HELLO 3", &format!("CLIENT TRACKING ON {options}")])[1], OK);
    client
}

fn invalidation<const N: usize>(keys: [&str; N]) -> Reply {
    Reply::Push(vec!["invalidate".into(), array(keys)])
}

fn a_waiting_cache_is_invalidated(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    for wait in ["WAIT 1 0", "SET held v"] {
        eventually("nobody to wait", || redis.number("blocked_clients") == 0);
        let mut cache = cache(&server, "");
        redis.expect("SET k v", OK);
        cache.expect("GET k", "v");
        if wait.starts_with("WAIT") {
            cache.send(wait);
            eventually("the wait", || redis.number("blocked_clients") == 1);
            redis.expect("SET k w", OK);
        } else {
            // The table's limit is the one cause of an invalidation while nothing is written.
            cache.run("GET j");
            redis.expect("CLIENT PAUSE 100000 WRITE", OK);
            cache.send(wait);
            eventually("the wait", || redis.number("blocked_clients") == 1);
            redis.expect("CONFIG SET tracking-table-max-keys 1", OK);
        }
        assert_eq!(cache.read().items()[0], "invalidate".into(), "{wait}");
    }
}

fn an_expiry_is_nobodys_own_write(program: Program) {
    let server = program.start(&[]);
    server.connect().expect("SET k v PX 30", OK);
    let mut cache = cache(&server, "BCAST NOLOOP");
    let mut heard = Vec::new();
    while !heard.contains(&NIL) {
        heard.push(cache.run("GET k"));
    }
    if !heard.contains(&invalidation(["k"])) && heard.len() > 1 {
        while cache.read() != invalidation(["k"]) {}
    }
}

fn invalidations_come_before_messages(program: Program) {
    let server = program.start(&["--notify-keyspace-events", "E$"]);
    let (mut redis, mut cache) = (server.connect(), cache(&server, ""));
    cache.pipeline(&["GET k", "SUBSCRIBE news", "SUBSCRIBE __keyevent@0__:set"]);
    redis.transaction(&["SET k 1", "PUBLISH news k"]);
    cache.expect_next(invalidation(["k"]));
    let channels = [(); 2].map(|()| cache.read().items().remove(1).text());
    assert_eq!(channels, ["__keyevent@0__:set", "news"]);
}

fn caching_yes_outlasts_other_client_commands(program: Program) {
    let server = program.start(&[]);
    let mut cache = cache(&server, "OPTIN");
    cache.pipeline(&["CLIENT CACHING YES", "CLIENT ID", "GET k", "GET j"]);
    server.connect().expect("MSET j 1 k 1", OK);
    assert_eq!(cache.pushes(), [invalidation(["k"])]);
}

fn each_prefix_has_its_own_message(program: Program) {
    let server = program.start(&[]);
    let mut cache = cache(&server, "BCAST PREFIX a PREFIX b");
    server.connect().expect("MSET a1 v b1 v a2 v c v", OK);
    assert_eq!([cache.read(), cache.read()], [invalidation(["a1", "a2"]), invalidation(["b1"])]);
}

fn a_client_that_leaves_during_a_pause_never_runs(program: Program) {
    let server = program.start(&[]);
    let (mut redis, mut leaver) = (server.connect(), server.connect());
    redis.expect("CLIENT PAUSE 1000000 WRITE", OK);
    leaver.send("SET k stale");
    eventually("the wait", || redis.number("blocked_clients") == 1);
    drop(leaver);
    eventually("it to be dropped", || redis.number("connected_clients") == 1);
    redis.expect("CLIENT UNPAUSE", OK);
    redis.expect("EXISTS k", 0);
}

fn a_paused_replica_holds_its_stream(program: Program) {
    let (source, copy) = (program.start(&["--repl-diskless-sync-delay", "0"]), program.start(&[]));
    let (mut primary, mut replica) = (source.connect(), copy.connect());
    follow(&mut replica, source.port);
    primary.expect("SET k before", OK);
    primary.expect("WAIT 1 0", 1);
    replica.expect("CLIENT PAUSE 1000000 WRITE", OK);
    primary.expect("SET k during", OK);
    primary.expect("WAIT 1 200", 0);
    replica.expect("GET k", "before");
    replica.expect("CLIENT UNPAUSE", OK);
    primary.expect("WAIT 1 0", 1);
    replica.expect("GET k", "during");
}

fn a_script_that_declares_no_writes_passes_a_pause(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    let script = r##""#!lua flags=no-writes\nreturn redis.call('EXISTS', KEYS[1])""##;
    let sha = redis.run(&format!("SCRIPT LOAD {script}")).text();
    redis.expect("CLIENT PAUSE 1000000 WRITE", OK);
    for command in [format!("EVAL {script} 1 k"), format!("EVALSHA {sha} 1 k")] {
        redis.expect(&command, 0);
        assert_eq!(redis.transaction(&[&command]), array([0]));
    }
}

fn a_muted_client_hears_of_its_subscriptions(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    redis.write(b"CLIENT REPLY OFF\nPING\nSUBSCRIBE news\nPING\nUNSUBSCRIBE\n");
    redis.expect_next(array(["subscribe".into(), "news".into(), Reply::Int(1)]));
    redis.expect_next(array(["unsubscribe".into(), "news".into(), Reply::Int(0)]));
}

fn a_transaction_obeys_its_own_change_of_rights(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    redis.pipeline(&["ACL SETUSER app on >pw ~* +@all", "AUTH app pw"]);
    let replies = redis.transaction(&["ACL SETUSER app -set", "SET k 1"]).items();
    assert!(replies[0] == OK && replies[1].satisfies(&error("NOPERM")), "{replies:?}");
    redis.pipeline(&["PING", "SET k 1"]);
    assert!(redis.run("ACL LOG 1").items().remove(0).items()[13].text().contains(" cmd=set "));
}

fn a_transaction_with_a_writing_script_aborts_on_a_replica(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    redis.pipeline(&["MULTI", r##"EVAL "#!lua\nreturn redis.call('SET', 'k', 1)" 0"##]);
    server.connect().expect(&format!("REPLICAOF 127.0.0.1 {}", free_port()), OK);
    redis.expect("EXEC", error("EXECABORT Transaction discarded because of: READONLY"));
}

fn the_errors_of_a_script_are_counted_once(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    redis.expect("SET k v", OK);
    let scripts = [
        &format!("redis.pcall('SADD', 'k', 1) redis.pcall('SADD', 'k', 1) {SPIN}"),
        "return redis.pcall('SADD', 'k', 1)",
        "return redis.call('SADD', 'k', 1)",
        "return redis.error_reply('MINE no')",
    ];
    scripts.iter().for_each(|script| _ = redis.eval(script, "0"));
    assert_eq!(redis.info("errorstat_WRONGTYPE"), "count=4");
    assert_eq!(redis.info("errorstat_MINE"), "count=1");
}

fn the_commands_of_a_script_are_in_the_slow_log(program: Program) {
    let server = program.start(&["--slowlog-entry-max-argc", "2"]);
    let mut redis = server.connect();
    redis.expect("CONFIG SET slowlog-log-slower-than 0", OK);
    redis.eval(&format!("redis.call('INCR', 'n') {SPIN}"), "0");
    redis.expect("CONFIG SET slowlog-log-slower-than -1", OK);
    let entries = redis.run("SLOWLOG GET").items().into_iter();
    let logged: Vec<_> = entries.map(|it| it.items().remove(3).texts().join(" ")).collect();
    assert_eq!(logged, ["EVAL ... (2 more arguments)", "INCR n", "CONFIG ... (3 more arguments)"]);
}

fn a_reset_of_statistics_covers_its_transaction(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    (0..510).for_each(|n| _ = redis.eval(&format!("return {n}"), "0"));
    assert!(redis.number("evicted_scripts") > 0);
    redis.transaction(&["INCR n", "SADD n 1", "EVAL 'return 1' 0", "CONFIG RESETSTAT"]);
    for field in ["cmdstat_incr", "cmdstat_eval", "errorstat_WRONGTYPE"] {
        assert_eq!(redis.info(field), "", "{field}");
    }
    assert_eq!(redis.number("evicted_scripts"), 0);
}

fn a_script_that_starts_over_keeps_its_clock(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    let script = "local first, start = redis.call('GET', KEYS[1]), os.clock() \
        while os.clock() < start + 0.25 do end \
        redis.call('GET', 'undeclared') return {first, redis.call('GET', KEYS[1])}";
    // The key may have gone before the script starts, or to a sweep in the instant between attempts.
    let is_kept = (0..5).any(|_| {
        redis.expect("SET k 5 PX 150", OK);
        redis.eval(script, "1 k") == array(["5", "5"])
    });
    assert!(is_kept);
    std::thread::sleep(Duration::from_millis(150));
    redis.expect("GET k", NIL);
}

fn an_aborted_transaction_is_shown_and_counted(program: Program) {
    let server = program.start(&[]);
    let (mut redis, mut monitor) = (server.connect(), server.connect());
    monitor.expect("MONITOR", OK);
    redis.pipeline(&["MULTI", "NOSUCH", "EXEC"]);
    assert!(monitor.read().text().ends_with("\"MULTI\""));
    assert!(monitor.read().text().ends_with("\"EXEC\""));
    let counts = redis.info("cmdstat_exec");
    assert!(counts.starts_with("calls=1,") && counts.contains("failed_calls=1"), "{counts}");
}

fn a_flush_forgets_tracked_keys_and_unsaved_changes(program: Program) {
    let server = program.start(&["--save", "3600 1"]);
    let (mut redis, mut cache) = (server.connect(), cache(&server, ""));
    redis.pipeline(&["SET k v", "WATCH a b"]);
    cache.expect("GET k", "v");
    let counts = ["tracking_total_keys", "rdb_changes_since_last_save", "total_watched_keys"];
    assert_eq!(counts.map(|field| redis.number(field)), [1, 1, 2]);
    redis.expect("FLUSHALL", OK);
    assert_eq!(counts.map(|field| redis.number(field)), [0, 0, 2]);
    assert!(redis.number("total_system_memory") > redis.number("used_memory"));
}

fn cursors_fit_in_31_bits(program: Program) {
    let server = program.start(&[]);
    let mut redis = server.connect();
    let mut rng = StdRng::seed_from_u64(1);
    redis.add("strings", (0..5000).map(|n| format!("m{n}")));
    redis.add("dense", -2500..2500);
    redis.add("high", 3_000_000_000_i64..3_000_005_000);
    redis.add("wide", (0..5000).map(|_| rng.random::<i64>()));
    redis.pipeline(&Vec::from_iter((4..5000).map(|n| format!("SET k{n} v"))));
    for command in ["SCAN", "SSCAN strings", "SSCAN dense", "SSCAN high", "SSCAN wide"] {
        let next = |cursor| {
            assert!(cursor < 1 << 31, "{command} gave {cursor}");
            format!("{command} {cursor} COUNT 100")
        };
        assert_eq!(redis.scan(next, 400, |_, _| {}).len(), 5000, "{command}");
    }
}
