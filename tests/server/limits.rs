//! Limits and load, on a server whose memory the system caps: passing the cap ends the process.

use std::io::Read;
use std::os::unix::process::CommandExt;

use crate::harness::*;

const MEMORY_CAP: u64 = 2 << 30;

struct Capped {
    server: Process,
    _data: TempDir,
}

fn capped_with_files(flags: &[&str], open_files: Option<u64>) -> Capped {
    let (data, port, mut command) = (folder(), free_port(), Program::Ours.command());
    command
        .args(["--port", &port.to_string(), "--save", "", "--threads", "2"])
        .args(flags)
        .current_dir(data.path());
    let limit = move || {
        for (resource, value) in [(libc::RLIMIT_DATA, MEMORY_CAP)]
            .into_iter()
            .chain(open_files.map(|it| (libc::RLIMIT_NOFILE, it)))
        {
            // SAFETY: it reads only the limit that it is given.
            unsafe {
                libc::setrlimit(resource, &libc::rlimit { rlim_cur: value, rlim_max: value })
            };
        }
        Ok(())
    };
    // SAFETY: `setrlimit` may be called between fork and exec.
    unsafe { command.pre_exec(limit) };
    Capped { server: Process::spawn(&mut command, port).ready(), _data: data }
}

fn capped(flags: &[&str]) -> Capped {
    capped_with_files(flags, None)
}

impl Capped {
    fn connect(&self) -> Client {
        self.server.connect()
    }

    #[track_caller]
    fn assert_uses_less_than(&self, megabytes: u64) {
        let used = self.connect().number("used_memory");
        assert!(used < megabytes << 20, "{used} bytes are in use");
    }
}

#[test]
fn memory_follows_the_bytes_received_and_never_a_declared_length() {
    let server = capped(&[]);
    let mut clients: Vec<_> = (0..20).map(|_| server.connect()).collect();
    clients
        .iter_mut()
        .for_each(|client| client.write(b"*2000000000\r\n$4\r\nSADD\r\n$536870912\r\nabc"));
    eventually("the reads", || server.connect().number("total_net_input_bytes") > 20 * 38);
    server.assert_uses_less_than(8);
}

#[test]
fn requests_and_transactions_are_refused_past_their_limits() {
    let server = capped(&["--proto-max-bulk-len", "1mb", "--client-query-buffer-limit", "2mb"]);
    let mut redis = server.connect();
    redis.write(b"*2\r\n$4\r\nECHO\r\n$1048577\r\n");
    redis.expect_next(error("ERR Protocol error: invalid bulk length"));
    let mut redis = server.connect();
    redis.write(&[b'a'; 66_000]);
    redis.expect_next(error("ERR Protocol error: too big inline request"));
    let mut redis = server.connect();
    _ = redis.try_write(&[b"*9000000\r\n".to_vec(), b"$0\r\n\r\n".repeat(1_000_000)].concat());
    eventually("the refusal", || {
        server.connect().number("client_query_buffer_limit_disconnections") == 1
    });

    let (mut redis, large) = (server.connect(), "x".repeat(900_000));
    let set = format!("SET k {large}");
    let replies = redis.pipeline(&["MULTI", &set, &set, &set, "EXEC", "EXISTS k"]);
    assert!(
        replies[3].satisfies(&error("ERR the transaction passes"))
            && replies[4].satisfies(&error("EXECABORT"))
    );
    assert_eq!(replies[5], 0.into());
    redis.expect(&format!("WATCH a{large} b{large}"), OK);
    redis.expect(
        &format!("SUBSCRIBE {large}"),
        error("ERR the watched keys and subscriptions pass"),
    );
}

#[test]
fn an_endless_draw_takes_no_memory_and_holds_up_nobody() {
    let server = capped(&[]);
    server.connect().add("k", 0..10);
    for request in [
        "SRANDMEMBER k -9000000000000\n",
        "MULTI\nSRANDMEMBER k -9000000000000\nSADD k after\nEXEC\n",
    ] {
        let mut greedy = server.connect();
        greedy.write(request.as_bytes());
        assert_eq!(
            std::io::copy(&mut greedy.socket.by_ref().take(3_000_000), &mut std::io::sink())
                .unwrap(),
            3_000_000
        );
        server.assert_uses_less_than(8);
    }
    server.connect().expect("SCARD k", 11);
    eventually("the streams to end", || server.connect().number("connected_clients") == 1);
}

#[test]
fn slow_readers_of_large_replies_need_only_bounded_buffers() {
    let server = capped(&[]);
    server.connect().add("s", 0..1_000_000);
    server.connect().call(&[b"SET", b"text", &vec![b'x'; 8 << 20]]);
    let requests = [
        "SMEMBERS s\n".repeat(500),
        format!("MGET{}\n", " text".repeat(500)),
        format!("MULTI\n{}EXEC\n", "SMEMBERS s\n".repeat(500)),
    ];
    let _readers = requests.map(|request| {
        let mut reader = server.connect();
        reader.write(request.as_bytes());
        reader.socket.read_exact(&mut [0; 100_000]).unwrap();
        reader
    });
    server.connect().expect("SREM s 1", 1);
    server.assert_uses_less_than(40);
}

#[test]
fn a_transaction_whose_replies_pass_the_limit_runs_whole_and_its_client_is_closed() {
    let server = capped(&["--client-output-buffer-limit", "normal 4mb 0 0"]);
    let mut redis = server.connect();
    redis.add("a", (0..20_000).map(|n| format!("member{n}:")));
    redis.add("b", (0..20_000).map(|n| format!("other{n}:")));
    redis.write(format!("MULTI\nINCR n\n{}INCR n\nEXEC\n", "SUNION a b\n".repeat(200)).as_bytes());
    assert!(redis.rest().len() < 10_000);
    server.connect().expect("GET n", "2");
}

#[test]
fn a_transaction_cannot_keep_a_frozen_copy_for_each_of_its_writes() {
    let server = capped(&["--client-output-buffer-limit", "normal 16mb 0 0"]);
    let mut redis = server.connect();
    redis.add("s", (0..50_000).map(|n| format!("member{n}:")));
    let steps: String = (0..20_000).map(|n| format!("SMEMBERS s\nSADD s {n}x\n")).collect();
    redis.write(format!("MULTI\n{steps}EXEC\n").as_bytes());
    assert!(redis.rest().len() < 1_000_000);
    server.connect().expect("SCARD s", 70_000);
}

#[test]
fn a_million_commands_sent_before_any_read_complete() {
    let server = capped(&[]);
    let mut redis = server.connect();
    redis.expect(&format!("SET k {}", "v".repeat(40)), OK);
    redis.write(&[encode("GET k").repeat(1_000_000), encode("QUIT")].concat());
    assert_eq!(redis.rest().len(), 47 * 1_000_000 + 5);
}

#[test]
fn a_busy_connection_starves_no_other_on_one_thread() {
    let server = Server::with(&[("threads", "1")]);
    let (mut busy, mut other) = (server.connect(), server.connect());
    busy.write(b"CLIENT REPLY OFF\n");
    std::thread::scope(|scope| {
        scope.spawn(move || while busy.try_write(&b"INCR n\n".repeat(10_000)).is_ok() {});
        let mut counts = std::collections::BTreeSet::new();
        eventually("turns between the busy one's", || {
            counts.insert(other.run("GET n")) && counts.len() > 20
        });
        other.expect("CLIENT KILL TYPE normal", 1);
    });
}

#[test]
fn maxmemory_refuses_growth_while_reads_and_deletes_go_on() {
    let server = capped(&["--maxmemory", "8mb"]);
    let (mut redis, value) = (server.connect(), "x".repeat(10_000));
    let stored = (0..2000)
        .take_while(|n| redis.run(&format!("SADD s {n}{value}")) == 1.into())
        .count() as i64;
    assert!((400..840).contains(&stored), "{stored}");
    redis.expect("CONFIG SET maxmemory 4mb", OK);
    for command in ["SADD t a", "SUNIONSTORE t s", "SET k v", "COPY s t", "SADDEX t 9 a"] {
        redis.expect(command, error("OOM command not allowed when used memory > 'maxmemory'."));
    }
    assert!(redis.transaction(&["SADD t a"]).satisfies(&error("EXECABORT")));
    redis.expect("SCARD s", stored);
    redis.expect("DEL s", 1);
    eventually("room again", || redis.run("SADD t a") == 1.into());
}

#[test]
fn memory_returns_to_the_system() {
    let server = capped(&[]);
    let mut redis = server.connect();
    let members = || (0..60_000).map(|n| format!("{n:01000}"));
    let empty = redis.number("used_memory_rss");
    for removal in ["SREM", "DEL s", "FLUSHALL"] {
        redis.add("s", members());
        assert!(redis.number("used_memory_rss") > empty + 55_000_000);
        if removal == "SREM" {
            _ = redis.batched(&["SREM", "s"], members())
        } else {
            _ = redis.run(removal)
        }
        eventually(removal, || redis.number("used_memory_rss") < empty + 20_000_000);
    }
}

#[test]
fn no_pattern_takes_exponential_time() {
    let mut redis = connect();
    let (name, pattern) = ("a".repeat(2000), "a*".repeat(200) + "b");
    redis.expect(&format!("SADD {name} {name}"), 1);
    redis.expect(&format!("KEYS {pattern}"), array([0; 0]));
    redis.expect(&format!("SSCAN {name} 0 MATCH {pattern}"), array(["0".into(), array([0; 0])]));
}

#[test]
fn a_client_past_maxclients_is_told_so() {
    let server = Server::with(&[("maxclients", "2")]);
    let mut admitted = [server.connect(), server.connect()];
    admitted.iter_mut().for_each(|client| client.expect("PING", status("PONG")));
    server.connect().expect_next(error("ERR max number of clients reached"));
    admitted[1].expect("QUIT", OK);
    eventually("a free place", || {
        server.connect().try_run("PING").is_ok_and(|reply| !reply.is_error())
    });
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    let server = capped_with_files(&[], Some(64));
    let mut redis = server.connect();
    redis.expect("CONFIG GET maxclients", array(["maxclients", "32"]));
    let lower = libc::rlimit { rlim_cur: 24, rlim_max: 64 };
    // SAFETY: the call only reads the limit, and the process is this test's own.
    assert_eq!(
        unsafe {
            libc::prlimit(
                server.server.id() as i32,
                libc::RLIMIT_NOFILE,
                &lower,
                std::ptr::null_mut(),
            )
        },
        0
    );
    let crowd: Vec<_> = (0..100).map(|_| server.connect()).collect();
    eventually("the shortage", || server.server.output().contains("Cannot accept connections"));
    redis.expect("SADD s a", 1);
    drop(crowd);
    server.connect().expect("SCARD s", 1);
}
