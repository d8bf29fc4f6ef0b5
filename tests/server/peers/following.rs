//! Following Redis and Valkey, and changing places with them.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;
use std::time::{Duration, Instant};

use redis_set::resp::split_words;

use crate::failover::switch_under_load;
use crate::harness::*;
use crate::manual::code_blocks;
use crate::replication::{catch_up, follow};

const NO_DELAY: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

fn prepare(theirs: &mut Client) {
    theirs.pipeline(&[
        "FLUSHALL",
        "MSET t text n 5",
        "SADD s a b c",
        "SADD s2 b",
        "HSET h f v",
        "RPUSH l a a2",
        "ZADD z 1 a",
        "GEOADD g 0 0 m",
        "XADD x 1-1 f v",
        "XGROUP CREATE x group 0",
        "XREADGROUP GROUP group c STREAMS x >",
        "ARSET a 0 v",
        "VADD v VALUES 2 1 0 e",
    ]);
    theirs.pipeline(
        &["t", "n", "s", "s2", "h", "l", "z", "g", "x", "a"]
            .map(|key| format!("EXPIREAT {key} 4102444800")),
    );
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn every_write_command_of_a_peer_is_followed_or_halts_the_link() {
    let lines: Vec<_> =
        include_str!("writes.txt").lines().filter(|line| !line.starts_with('#')).collect();
    for peer in [Program::Redis8, Program::Valkey] {
        let (source, target) = (peer.start(&NO_DELAY), Server::start());
        let server = Server::with(&[("skip-unsupported-types", "yes")]);
        let (mut theirs, mut ours) = (source.connect(), server.connect());
        let mut unused: Vec<_> =
            theirs.run("COMMAND").items().into_iter().map(Reply::items).collect();
        // It works only in a cluster.
        unused.retain(|row| {
            row[2].clone().texts().contains(&"write".into()) && row[0].text() != "trimslots"
        });
        follow(&mut ours, source.port);
        for line in &lines {
            prepare(&mut theirs);
            if line.contains("PF") {
                theirs.call(&[b"SET", b"p", b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7F\xFF"]);
            }
            let words = split_words(line.trim_start_matches('!').as_bytes()).unwrap();
            let fill = |word: &[u8]| match word.strip_prefix(b"DUMP:") {
                Some(key) => theirs.call(&[b"DUMP", key]).bytes().to_vec(),
                None if word == b"TARGET" => target.port().to_string().into(),
                None => word.to_vec(),
            };
            let words: Vec<_> = words.args().map(fill).collect();
            let reply = theirs.call(&words.iter().map(Vec::as_slice).collect::<Vec<_>>());
            assert!(
                !reply.is_error()
                    || reply.text().starts_with("ERR unknown command")
                    || line.contains("IDMP"),
                "{peer:?} {line}: {reply:?}"
            );
            unused.retain(|row| !row[0].bytes().eq_ignore_ascii_case(&words[0]));
            if line.starts_with('!') {
                eventually(line, || {
                    ours.info("master_link_error").contains("which this server cannot apply")
                });
                follow(&mut ours, source.port);
            }
            // It changes only a cache inside the string.
            if line.starts_with("PFCOUNT") {
                theirs.run("DEL p");
            }
            eventually(line, || {
                assert_ne!(
                    ours.info("master_link_halted"),
                    "1",
                    "{line}: {}",
                    ours.info("master_link_error")
                );
                theirs.info("master_repl_offset") == ours.info("master_repl_offset")
            });
            assert_eq!(ours.contents(), theirs.contents(), "{peer:?} {line}");
        }
        assert!(unused.is_empty(), "{:?}", unused.iter().map(|row| &row[0]).collect::<Vec<_>>());
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn the_primary_is_asked_about_commands_that_are_not_listed() {
    let renames = [
        ("HSET", "newhash"),
        ("ZUNIONSTORE", "newstore"),
        ("UNLINK", "newdel"),
        ("APPEND", "newstring"),
    ];
    let flags: Vec<_> =
        renames.iter().flat_map(|&(old, new)| ["--rename-command", old, new]).collect();
    let source = Program::Redis8.start(&[&NO_DELAY[..], &flags].concat());
    let server = Server::with(&[("skip-unsupported-types", "yes")]);
    let (mut theirs, mut ours) = (source.connect(), server.connect());
    follow(&mut ours, source.port);
    theirs.pipeline(&[
        "SELECT 3",
        "MSET a 1 b 2 c 3",
        "ZADD z 1 m",
        "MULTI",
        "newhash h f v",
        "newstore a 1 z",
        "newdel b",
        "EXEC",
    ]);
    catch_up(&mut theirs, &mut ours);
    assert_same(&ours.contents(), &theirs.contents());
    theirs.run("newstring t x");
    eventually("the halt", || {
        ours.info("master_link_error").contains("ran NEWSTRING, which this server cannot")
    });
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn valkey_sends_a_copy_with_fields_that_expire() {
    let source = Program::Valkey.start(&NO_DELAY);
    let server = Server::with(&[("skip-unsupported-types", "yes")]);
    source.connect().pipeline(&["HSET h f v", "HEXPIRE h 9000 FIELDS 1 f", "SADD s a"]);
    follow(&mut server.connect(), source.port);
    server.connect().expect("KEYS *", array(["s"]));
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_slow_disk_does_not_cost_a_second_copy() {
    struct Slow;
    impl redis_set::persist::Disk for Slow {
        fn rename(&self, from: &std::path::Path, to: &std::path::Path) -> std::io::Result<()> {
            std::thread::sleep(Duration::from_secs(5));
            std::fs::rename(from, to)
        }
    }
    let source = Program::Redis8.start(
        &[&NO_DELAY[..], &["--repl-timeout", "2", "--repl-ping-replica-period", "1"]].concat(),
    );
    let data = folder();
    let settings = config(&[("dir", data.path().to_str().unwrap()), ("appendonly", "yes")]);
    let surroundings =
        redis_set::Surroundings { disk: Some(std::sync::Arc::new(Slow)), ..Default::default() };
    let server = Server::try_start(settings, surroundings).unwrap();
    follow(&mut server.connect(), source.port);
    assert_eq!(source.connect().pipeline(&["SET k v", "WAIT 1 0"])[1], 1.into());
    assert!(!source.output().contains("timedout"), "{}", source.output());
    assert_eq!(source.connect().number("sync_full"), 1);
}

#[test]
fn copies_that_keep_failing_are_asked_for_ever_more_slowly() {
    let primary = TcpListener::bind("127.0.0.1:0").unwrap();
    let _server = Server::with(&[(
        "replicaof",
        &format!("127.0.0.1 {}", primary.local_addr().unwrap().port()),
    )]);
    let started = Instant::now();
    for _ in 0..3 {
        let mut socket = primary.accept().unwrap().0;
        for line in BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap) {
            match &*line {
                "REPLCONF" => socket.write_all(b"+OK\r\n").unwrap(),
                "PSYNC" => break,
                _ => {}
            }
        }
    }
    assert!(started.elapsed() >= Duration::from_secs(2));
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn the_manuals_way_in_from_a_running_peer_loses_no_write_and_so_does_the_way_back() {
    let recipe = code_blocks("docs/persistence.md")
        .into_iter()
        .find(|block| block.contains("FAILOVER"))
        .unwrap();
    for peer in [Program::Redis8, Program::Valkey] {
        let (source, server) =
            (peer.start(&NO_DELAY), Program::Ours.start(&["--appendonly", "yes"]));
        let (mut theirs, mut ours) = (source.connect(), server.connect());
        theirs.load_samples();
        let script = recipe
            .replace("-h 192.0.2.1", &format!("-p {}", source.port))
            .replace("-h 192.0.2.2", &format!("-p {}", server.port))
            .replace("192.0.2.1 6379", &format!("127.0.0.1 {}", source.port))
            .replace("192.0.2.2 6379", &format!("127.0.0.1 {}", server.port));
        assert!(!script.contains("192.0.2."), "{script}");
        switch_under_load(source.addr(), server.addr(), || {
            let (has_worked, output) = run_to_end(Command::new("sh").args(["-ec", &script]));
            assert!(has_worked && !output.contains("ERR"), "{output}");
        });
        ours.expect("WAITAOF 1 0 0", array([1, 0]));
        ours.expect("WAIT 1 0", 1);
        assert_same(&ours.contents(), &theirs.contents());
        assert_eq!(ours.number("sync_full"), 0);

        switch_under_load(server.addr(), source.addr(), || ours.expect("FAILOVER", OK));
        catch_up(&mut theirs, &mut ours);
        assert_same(&ours.contents(), &theirs.contents());
    }
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn a_coordinated_failover_of_sentinel_loses_no_write() {
    let (nodes, data, port) = ([0, 1].map(|_| Program::Ours.start(&[])), folder(), free_port());
    follow(&mut nodes[1].connect(), nodes[0].port);
    let file = data.path().join("sentinel.conf");
    std::fs::write(
        &file,
        format!(
            "port {port}\nbind 127.0.0.1\nsentinel monitor sets 127.0.0.1 {} 1\n",
            nodes[0].port
        ),
    )
    .unwrap();
    let sentinel = Process::spawn(
        Program::Valkey.command().arg(file).arg("--sentinel").current_dir(data.path()),
        port,
    )
    .ready();
    switch_under_load(nodes[0].addr(), nodes[1].addr(), || {
        eventually("the failover", || {
            sentinel.connect().run("SENTINEL FAILOVER sets COORDINATED") == OK
        });
        let address = array(["127.0.0.1", &nodes[1].port.to_string()]);
        eventually("the new address", || {
            sentinel.connect().run("SENTINEL GET-MASTER-ADDR-BY-NAME sets") == address
        });
        eventually("the end", || sentinel.output().contains("+switch-master"));
    });
}

#[test]
#[ignore = "needs Redis 8.8"]
fn migrate_sends_members_without_their_deadlines_to_redis() {
    let (target, mut ours) = (Program::Redis8.start(&[]), connect());
    ours.pipeline(&["SADDEX s 9000 a b", "EXPIREAT s 4102444800"]);
    let expected = without_member_deadlines(ours.contents());
    ours.expect(&format!("MIGRATE 127.0.0.1 {} s 0 20000", target.port), OK);
    assert_same(&target.connect().contents(), &expected);
}
