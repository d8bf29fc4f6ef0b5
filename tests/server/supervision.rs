//! Long work can be seen while it runs, stopped, and explained afterwards.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use crate::harness::*;

const TIMEOUT: &str = "ERR the command passed query-timeout";

fn fill(redis: &mut Client) {
    redis.add("a", (0..300_000u64).map(|n| n * 1_000_003));
    redis.add("b", (0..300_000u64).map(|n| n * 1_000_003 + 1));
    redis.expect("SADD out old", 1);
}

/// The keys and an expression with so many pairs of operands. A pair takes some milliseconds.
fn long(pairs: usize) -> String {
    format!("2 a b {}$1", "$1^$2^".repeat(pairs))
}

/// It would take minutes.
fn endless() -> String {
    format!("2 a b {}$1", "atleast(2,$1,$2,$1|$2)^".repeat(480))
}

const SPIN: &str = "EVAL 'redis.call([[SADD]], KEYS[1], [[new]]) while true do end' 1 out";

fn line_of(redis: &mut Client, id: i64) -> String {
    redis.run(&format!("CLIENT LIST ID {id}")).text()
}

fn field(line: &str, name: &str) -> u64 {
    line.split_whitespace().find_map(|it| it.strip_prefix(name)).unwrap().parse().unwrap()
}

#[test]
fn a_timeout_ends_what_has_changed_nothing_and_says_so() {
    let server = Server::with(&[("query-timeout", "30")]);
    let mut redis = server.connect();
    fill(&mut redis);
    redis.expect(&format!("MSET x {} y {}", "ab".repeat(5500), "ba".repeat(5500)), OK);
    redis.add(
        "many",
        (0..1_500_000u64).map(|n| format!("{:x}-", n.wrapping_mul(0x9e3779b97f4a7c15))),
    );
    let query = endless();
    let commands = [
        format!("SQUERYCARD {query}"),
        format!("SQUERY {query}"),
        format!("SQUERYSTORE out {query}"),
        format!("SQUERYSTORE a {query} EX 9"),
        format!(
            "EVAL 'redis.call([[DEL]], [[out]]) return redis.pcall([[SQUERYCARD]], unpack(ARGV))' 0 {query}"
        ),
        SPIN.into(),
        "EVAL_RO 'while true do pcall(redis.call, [[SCARD]], [[a]]) end' 0".into(),
        "LCS x y LEN".into(),
        "SORT many ALPHA".into(),
        "SORT_RO many BY * ALPHA".into(),
    ];
    let mut watcher = server.connect();
    watcher.expect("WATCH out a", OK);
    for command in &commands {
        redis.expect(command, error(TIMEOUT));
        redis.expect("SMEMBERS out", set(["old"]));
    }
    assert_eq!(watcher.transaction(&["SCARD a", "TTL a"]), array([300_000, -1]));
    assert_eq!(redis.number("total_heavy_timed_out"), commands.len() as u64);
    assert!(redis.info("cmdstat_squerycard").ends_with("failed_calls=1"));

    let card = format!("SQUERYCARD {query}");
    assert!(redis.transaction(&[&card, "SELECT 3"]).satisfies(&error(TIMEOUT)));
    assert!(redis.transaction(&["SELECT 3", "SELECT 0", &card]).satisfies(&error(TIMEOUT)));
    assert!(redis.transaction(&["DEL a", SPIN]).satisfies(&error("EXECABORT")));
    redis.expect("SCARD a", 300_000);
    // A transaction that writes as it goes is whole.
    let card = format!("SQUERYCARD {}", long(40));
    assert_eq!(redis.transaction(&["SADD out more", &card]), array([1, 300_000]));
    redis.expect("CONFIG SET query-timeout 0", OK);
    redis.expect(&card, 300_000);
}

#[test]
fn a_stopped_store_reaches_no_log_and_no_replica_and_a_replica_never_times_out() {
    let (data, settings) = (folder(), [("appendonly", "yes"), ("query-timeout", "30")]);
    let primary = Server::in_folder(data.path(), &settings);
    let replica = Server::with(&[("query-timeout", "1")]);
    let (mut redis, mut copy) = (primary.connect(), replica.connect());
    copy.expect(&format!("REPLICAOF 127.0.0.1 {}", primary.port()), OK);
    eventually("the link", || copy.info("master_link_status") == "up");
    fill(&mut redis);
    redis.expect(&format!("SQUERYSTORE out {}", endless()), error(TIMEOUT));
    redis.expect(SPIN, error(TIMEOUT));
    redis.expect("CONFIG SET query-timeout 20000", OK);
    redis.expect(&format!("SQUERYSTORE slow {}", long(10)), 300_000);
    redis.expect("WAIT 1 0", 1);
    copy.expect("CONFIG SET query-timeout 0", OK);
    let contents = redis.contents();
    assert_same(&copy.contents(), &contents);
    copy.expect("SMEMBERS out", set(["old"]));
    drop(primary);
    assert_same(&Server::in_folder(data.path(), &settings).connect().contents(), &contents);
}

#[test]
fn reads_end_when_their_clients_leave_and_writes_do_not() {
    let server = Server::with(&[("threads", "1")]);
    let mut redis = server.connect();
    fill(&mut redis);
    let card = format!("SQUERYCARD {}", endless());
    let commands = [&card, &card, &card, "EVAL_RO 'while true do end' 0"];
    let leavers = commands.map(|command| {
        let mut client = server.connect();
        client.send(command);
        client
    });
    eventually("a queue", || redis.number("waiting_for_seat") == 2);
    std::thread::sleep(Duration::from_millis(300));
    drop(leavers);
    eventually("their end", || redis.number("total_heavy_abandoned") == 4);
    eventually("the pool", || redis.number("heavy_commands") == 0);

    let mut writer = server.connect();
    writer.write(
        &[encode(&format!("SQUERYSTORE out {}", long(200))), encode("SADD after x")].concat(),
    );
    eventually("the store", || redis.number("longest_request_ms") > 100);
    drop(writer);
    redis.expect("SCARD out", 300_000);
    eventually("the next write", || redis.run("SCARD after") == 1.into());
}

#[test]
fn a_client_that_only_stops_sending_gets_its_reply() {
    let server = Server::start();
    fill(&mut server.connect());
    let mut socket = TcpStream::connect(server.addr()).unwrap();
    socket.write_all(&encode(&format!("SQUERYCARD {}", long(100)))).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, ":300000\r\n");
}

#[test]
fn a_queue_of_heavy_work_times_out_too() {
    let server = Server::with(&[("threads", "1")]);
    let (mut redis, mut first) = (server.connect(), server.connect());
    fill(&mut redis);
    let (id, card) = (first.run("CLIENT ID").int(), format!("SQUERYCARD {}", endless()));
    first.send(&card);
    eventually("the query", || redis.number("heavy_commands") == 1);
    redis.expect("CONFIG SET query-timeout 50", OK);
    redis.expect(&card, error(TIMEOUT));
    let entry = redis.run("SLOWLOG GET 1").items().remove(0).items().remove(3).texts();
    assert!(entry.last().unwrap().ends_with(" ms: seat)"), "{:?}", entry.last());
    redis.expect(&format!("CLIENT KILL ID {id}"), 1);
    first.expect_closed();
}

#[test]
fn the_list_of_clients_and_the_slow_log_tell_running_from_waiting() {
    let server = Server::with(&[("slowlog-log-slower-than", "150000"), ("query-timeout", "3000")]);
    let [mut redis, mut runner, mut waiter, mut doer] = [(); 4].map(|()| server.connect());
    let ids = [&mut runner, &mut waiter].map(|client| client.run("CLIENT ID").int());
    runner.send(SPIN);
    eventually("the script", || redis.number("heavy_commands") == 1);
    waiter.send("SADD out mine");
    doer.write(&["MULTI", "SCARD out", "EXEC"].map(encode).concat());
    eventually("the waits", || redis.number("waiting_for_key") == 2);
    std::thread::sleep(Duration::from_millis(200));
    let [running, waiting] = ids.map(|id| line_of(&mut redis, id));
    assert!(running.contains(" cmd=eval ") && running.ends_with(" waiting-for=\n"), "{running}");
    assert!(waiting.contains(" cmd=sadd ") && waiting.ends_with(" waiting-for=key\n"), "{waiting}");
    assert!(field(&running, "running-ms=") >= 200 && field(&waiting, "waiting-ms=") >= 200);
    assert!(field(&waiting, "running-ms=") < field(&waiting, "waiting-ms="));
    runner.expect_next(error(TIMEOUT));
    waiter.expect_next(1);
    (0..3).for_each(|_| _ = doer.read());
    assert!(line_of(&mut redis, ids[1]).ends_with(" running-ms=0 waiting-ms=0 waiting-for=\n"));
    assert!(redis.number("total_wait_usec_for_key") >= 400_000);

    eventually("the entries", || redis.run("SLOWLOG LEN") == 3.into());
    for mut entry in redis.run("SLOWLOG GET").items().into_iter().map(Reply::items) {
        let (words, micros) = (entry.remove(3).texts(), entry[2].int());
        let has_waited = words.last().unwrap().ends_with(" ms: key)");
        assert_eq!(
            (words[0] == "EVAL", micros >= 200_000),
            (!has_waited, !has_waited),
            "{words:?}"
        );
    }

    waiter.send("WAIT 1 0");
    eventually("WAIT", || line_of(&mut redis, ids[1]).ends_with(" waiting-for=replicas\n"));
    redis.expect("CLIENT PAUSE 60000 WRITE", OK);
    runner.send("SADD x y");
    eventually("the pause", || line_of(&mut redis, ids[0]).ends_with(" waiting-for=pause\n"));
}

#[test]
fn the_slow_log_keeps_the_expression_of_a_query_with_many_keys() {
    let mut redis = connect();
    redis.expect("CONFIG SET slowlog-log-slower-than 0", OK);
    let keys: String = (0..100).map(|n| format!(" k{n}")).collect();
    let expression = Vec::from_iter((1..100).map(|n| format!("${n}"))).join("|");
    for (start, option, end) in [
        ("SQUERYCARD", "", "LIMIT 5"),
        ("SQUERYSTORE d", "", "EX 5"),
        ("STALLY", "WITHIN", "TOP 5"),
    ] {
        assert!(!redis.run(&format!("{start} 100{keys} {option} {expression} {end}")).is_error());
        let words = redis.run("SLOWLOG GET 1").items().remove(0).items().remove(3).texts();
        let line = words.join(" ");
        assert!(words.len() == 32 && line.starts_with(&format!("{start} 100 k0 ")), "{line}");
        assert!(
            line.contains("more arguments) ") && line.ends_with(&format!("{expression} {end}"))
        );
    }
}

#[test]
fn a_plan_shows_the_order_the_layouts_and_why_like_queries_differ() {
    let server = Server::with(&[("dictionary-min-members", "0")]);
    let mut redis = server.connect();
    redis.add("users", (0..100_000).map(|n| format!("user:{n}")));
    redis.add("few", (0..50_000).map(|n| format!("user:{n}")));
    redis.add("mixed", (0..50_000).map(|n| format!("{}:{n}", ["user", "bot"][n % 2])));
    redis.add("ids", 0..70_000);
    redis.expect("SET text x", OK);
    let mut plan = |query: &str| redis.run(&format!("SQUERYEXPLAIN {query}")).items();
    let (quick, slow) = (plan("2 users few '$1 & $2'"), plan("2 users mixed '$1 & $2'"));
    assert_eq!([1, 3, 5].map(|at| quick[at].text()), ["$2 & $1", "pattern numbers", "light"]);
    assert_eq!((slow[5].text().as_str(), slow[11].int()), ("heavy", 50_000));
    assert!(slow[7].int() > 20 * quick[7].int() && slow[9].int() > quick[9].int());
    let operands = slow[13].clone().items().into_iter().map(Reply::items);
    let shown: Vec<_> =
        operands.map(|it| (it[1].text(), it[3].int(), it[5].text(), it[7].int() > 0)).collect();
    let expected = [
        ("users".into(), 100_000, "100000 numbers after 'user:'".into(), false),
        ("mixed".into(), 50_000, "50000 strings as text".into(), true),
    ];
    assert_eq!(shown, expected);
    let other = plan("2 ids none '$1 - ($2 | atleast(2, $1..$2, $1))'");
    assert_eq!([1, 3].map(|at| other[at].text()), ["$1 - $2 - atleast(2, $1, $2, $1)", "integers"]);
    redis.expect("SQUERYEXPLAIN 1 text $1", error("WRONGTYPE"));
    redis.expect("SQUERYEXPLAIN 1 ids $2", error("ERR invalid expression"));
    redis.expect("SQUERYEXPLAIN 1 ids $1 LIMIT 1", error("ERR syntax error"));
    assert_eq!(redis.number("keyspace_hits"), 0);
}

#[test]
fn stores_that_time_out_among_many_writers_leave_the_replica_equal_and_no_half_result() {
    let (primary, replica) = (Server::with(&[("maxmemory", "100gb")]), Server::start());
    let (mut redis, mut copy) = (primary.connect(), replica.connect());
    copy.expect(&format!("REPLICAOF 127.0.0.1 {}", primary.port()), OK);
    eventually("the link", || copy.info("master_link_status") == "up");
    fill(&mut redis);
    std::thread::scope(|scope| {
        for own in 0..4 {
            let mut redis = primary.connect();
            scope.spawn(move || {
                let mut stored = 0;
                for round in 0..25 {
                    redis.expect(&format!("CONFIG SET query-timeout {}", 1 << (round % 8)), OK);
                    redis.expect(&format!("SADD a m{own}-{round}"), 1);
                    match redis.run(&format!("SQUERYSTORE out{own} {}", long(round % 3))) {
                        Reply::Int(count) => stored = count,
                        reply => assert!(reply.satisfies(&error(TIMEOUT)), "{reply:?}"),
                    }
                    redis.expect(&format!("SCARD out{own}"), stored);
                }
            });
        }
    });
    assert!((1..100).contains(&redis.number("total_heavy_timed_out")));
    redis.expect("CONFIG SET query-timeout 0", OK);
    redis.expect("WAIT 1 0", 1);
    assert_same(&copy.contents(), &redis.contents());
}
