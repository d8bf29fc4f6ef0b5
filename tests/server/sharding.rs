//! Nodes with a static map, and the split of a shard.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::harness::*;
use crate::replication::{catch_up, follow};

/// The slots of the keys `b`, `c` and `a` are 3300, 7365 and 15495.
const MAP: &str = "a 0-8191 192.0.2.1:6379 b 8192-16383 192.0.2.2:6379";

fn node(shard: &str) -> Server {
    Server::with(&[
        ("cluster-enabled", "static"),
        ("cluster-shards", MAP),
        ("cluster-shard", shard),
    ])
}

/// Follows `MOVED` as a cluster client does, and remembers nothing.
pub struct Router {
    seed: u16,
    connections: HashMap<u16, Client>,
}

impl Router {
    pub fn new(seed: u16) -> Self {
        Self { seed, connections: HashMap::new() }
    }

    /// The replies to commands on one slot; `None` if a connection failed.
    pub fn run(&mut self, commands: &[&str]) -> Option<Vec<Reply>> {
        let mut port = self.seed;
        for _ in 0..5 {
            let connect = || Client::try_connect(([127, 0, 0, 1], port).into()).ok();
            let mut client = self.connections.remove(&port).or_else(connect)?;
            let replies = client.try_pipeline(commands).ok()?;
            self.connections.insert(port, client);
            if !replies[0].satisfies(&error("MOVED")) {
                return Some(replies);
            }
            port = replies[0].text().rsplit_once(':').unwrap().1.parse().unwrap();
        }
        None
    }
}

#[test]
fn a_node_serves_only_its_own_slots() {
    let server = node("a");
    let mut redis = server.connect();
    let moved = || error("MOVED 15495 192.0.2.2:6379");
    assert_eq!(redis.pipeline(&["SADD b 1", "SCARD b", "SCARD {b}x"]), [1, 1, 0].map(Reply::Int));
    for command in
        ["SADD a 1", "SCARD a", "VIA a DBSIZE", "SSUBSCRIBE a", "STALLY 1 a", "BITOP NOT a a"]
    {
        redis.expect(command, moved());
    }
    for command in ["SINTER b c", "DEL b a", "SQUERYSTORE b 1 c $1", "EVAL 'return 1' 2 b c"] {
        redis.expect(command, error("CROSSSLOT"));
    }
    redis.expect("VIA b SQUERYCARD 2 b {b}x $1|$2", 1);
    redis.expect("VIA b WAIT 1 3000", error("ERR 'wait' would keep waiting"));
    let replies = redis.pipeline(&["MULTI", "PUBLISH {b}news hi", "SADD b 2", "SADD a 2", "EXEC"]);
    assert!(replies[3].satisfies(&moved()) && replies[4].satisfies(&error("EXECABORT")));
    assert!(redis.transaction(&["SADD b 2", "SADD c 2"]).satisfies(&error("CROSSSLOT")));
    let reply = redis.eval("return redis.call('SADD', ARGV[2], ARGV[1])", "0 {b}m {a}s");
    assert!(reply.satisfies(&error("ERR Script attempted to access a non local key")));
    redis.expect("DBSIZE", 1);
    redis.expect("SCARD b", 1);
    redis.expect("SELECT 1", error("ERR SELECT is not allowed in cluster mode"));
    let slots = redis.run("CLUSTER SLOTS").items();
    assert_eq!(slots[1].clone().items()[2].clone().items()[0].text(), "192.0.2.2");
    let nodes = redis.run("CLUSTER NODES").text();
    assert!(
        nodes.contains(&format!(
            "{} 192.0.2.1:6379@0 myself,master",
            redis.run("CLUSTER MYID").text()
        ))
    );
}

#[test]
fn a_replica_sends_clients_to_its_primary_unless_they_only_read_and_takes_its_map() {
    let (primary, replica) = (node("a"), node("a"));
    let (mut redis, mut follower) = (primary.connect(), replica.connect());
    redis.pipeline(&["SADD b 1", "SADD c 1"]);
    follow(&mut follower, primary.port());
    let moved = || error(&format!("MOVED 3300 127.0.0.1:{}", primary.port()));
    follower.expect("SCARD b", moved());
    follower.expect("READONLY", OK);
    follower.expect("SCARD b", 1);
    follower.expect("SADD b 2", moved());
    let mut listener = primary.connect();
    listener.run("SSUBSCRIBE c");
    redis.pipeline(&["WATCH c", "MULTI", "SADD b 2"]);
    let smaller = MAP.replace("8191", "4999").replace("8192", "5000");
    primary.connect().expect(&format!("CONFIG SET cluster-shards '{smaller}'"), OK);
    redis.expect("EXEC", error("MOVED 7365"));
    listener.expect_closed();
    eventually("the map", || follower.run("SCARD c").satisfies(&error("MOVED 7365 192.0.2.2")));
    let refusal = redis.run(&format!("CONFIG SET cluster-shards '{MAP}'"));
    assert!(refusal.text().contains("would gain slot 5000"));
}

#[test]
fn a_faulty_map_and_the_data_of_another_shard_are_refused_by_name() {
    for (map, shard, why) in [
        ("a 0-8190 h:1 b 8192-16383 h:2", "a", "no shard has slots 8191"),
        ("a 0-8192 h:1 b 8192-16383 h:2", "a", "'a' and 'b' overlap at slot 8192"),
        ("a 0-1 h:1 a 2-16383 h:2", "a", "two shards are called 'a'"),
        ("a 0-16384 h:1", "a", "'0-16384' is no range"),
        ("a 0-16383 h", "a", "'h' is not host:port"),
        (MAP, "c", "has no shard 'c'"),
        (MAP, "", "cluster-shard must say"),
    ] {
        let settings = config(&[("cluster-enabled", "static"), ("cluster-shard", shard)]);
        let settings = settings.with("cluster-shards", map).map_err(|why| why.to_string());
        let refusal =
            settings.and_then(|it| Server::try_start(it, Default::default())).err().unwrap();
        assert!(refusal.contains(why), "{refusal}");
    }
    let data = folder();
    let start = |shard| {
        let settings =
            [("cluster-enabled", "static"), ("cluster-shards", MAP), ("cluster-shard", shard)];
        Server::try_in_folder(data.path(), &settings)
    };
    assert_eq!(start("a").unwrap().connect().pipeline(&["SADD b 1", "SAVE"])[1], OK);
    assert!(
        start("b")
            .err()
            .unwrap()
            .contains("1 of the 1 keys here belong to other shards than 'b', most to 'a'")
    );
    start("a").unwrap().connect().expect("SCARD b", 1);
}

/// The primaries of `a` and `b`, a replica of `a`, and a spare.
struct Group {
    nodes: Vec<Process>,
    folders: [TempDir; 4],
}

fn start_from_file(data: &TempDir, port: u16) -> Process {
    Process::spawn(Program::Ours.command().arg("node.conf").current_dir(data.path()), port).ready()
}

impl Group {
    fn start() -> Self {
        let (ports, folders) = ([(); 4].map(|()| free_port()), [(); 4].map(|()| folder()));
        let map = format!(
            "cluster-shards a 0-8191 127.0.0.1:{} b 8192-16383 127.0.0.1:{}",
            ports[0], ports[1]
        );
        let own = [
            format!("{map}\ncluster-shard a"),
            format!("{map}\ncluster-shard b"),
            format!("{map}\ncluster-shard a\nreplicaof 127.0.0.1 {}", ports[0]),
            String::new(),
        ];
        let start = |index: usize| {
            let common = "bind 127.0.0.1\nthreads 2\nappendonly yes\ncluster-enabled static";
            let text = format!("{common}\nport {}\n{}\n", ports[index], own[index]);
            std::fs::write(folders[index].path().join("node.conf"), text).unwrap();
            start_from_file(&folders[index], ports[index])
        };
        let group = Self { nodes: (0..4).map(start).collect(), folders };
        eventually("the replica", || group.nodes[0].connect().run("WAIT 1 100") == 1.into());
        group
    }

    fn split(&self, from: usize, flags: &[&str]) -> (bool, String) {
        let addresses = [from, 3].map(|index| self.nodes[index].addr().to_string());
        run_to_end(Program::Ours.command().arg("split").args(addresses).arg("c").args(flags))
    }

    fn crash(&mut self, index: usize) {
        self.nodes[index].crash();
        self.nodes[index] = start_from_file(&self.folders[index], self.nodes[index].port);
    }

    /// The nodes that would serve the key `c`, whose slot moves, if each were a primary.
    fn owners(&self) -> Vec<usize> {
        let owns = |&index: &usize| {
            let nodes = self.nodes[index].connect().run("CLUSTER NODES").text();
            let own = nodes.lines().find(|line| line.contains("myself")).unwrap();
            let primary = own.split(' ').nth(3).filter(|&id| id != "-").unwrap_or(&own[..40]);
            nodes.lines().any(|line| line.starts_with(primary) && line.ends_with("-8191"))
        };
        (0..4).filter(owns).collect()
    }
}

/// Adds to sets in every slot until told to stop. Gives what was acknowledged.
fn write_until(seed: u16, is_over: &AtomicBool, may_fail: bool) -> Vec<usize> {
    let (mut router, mut acknowledged) = (Router::new(seed), Vec::new());
    let mut counts = [0; 50];
    for n in (0..).take_while(|_| !is_over.load(SeqCst)) {
        let key = n % counts.len();
        let replies = router.run(&[&format!("SADD k{key} {n}"), &format!("SCARD k{key}")]);
        match replies.as_deref() {
            Some([Reply::Int(1), count]) => {
                acknowledged.push(n);
                counts[key] += 1;
                assert!(count.is_error() || count.int() >= counts[key], "a count is wrong");
            }
            _ => assert!(may_fail, "{replies:?}"),
        }
    }
    acknowledged
}

fn assert_whole(group: &Group, primaries: [usize; 3], acknowledged: &[usize]) {
    let mut router = Router::new(group.nodes[1].port);
    for key in 0..50 {
        let members = router.run(&[&format!("SMEMBERS k{key}")]).unwrap().remove(0).members();
        let mut written = acknowledged.iter().filter(|&n| n % 50 == key);
        assert!(written.all(|n| members.contains(n.to_string().as_bytes())), "k{key} lost a write");
    }
    let sizes = primaries.map(|index| group.nodes[index].connect().run("DBSIZE").int());
    assert!(sizes.iter().sum::<i64>() == 50 && sizes[2] > 5, "{sizes:?}");
}

/// Stops the writer however its scope ends.
pub struct Stopper<'a>(pub &'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_split_under_load_fails_no_request_and_loses_no_write() {
    let (group, is_over) = (Group::start(), AtomicBool::new(false));
    let acknowledged = std::thread::scope(|scope| {
        let writer = scope.spawn(|| write_until(group.nodes[1].port, &is_over, false));
        let stopper = Stopper(&is_over);
        eventually("load", || group.nodes[0].connect().run("DBSIZE").int() > 20);
        let (succeeded, output) = group.split(0, &[]);
        assert!(
            succeeded && output.contains("a 0-4095") && output.contains("c 4096-8191"),
            "{output}"
        );
        std::thread::sleep(Duration::from_millis(200));
        drop(stopper);
        writer.join().unwrap()
    });
    assert_whole(&group, [0, 1, 3], &acknowledged);
    assert_eq!(group.owners(), [3]);
    assert!(group.split(0, &[]).0, "it may be run again");
    let maps = group.nodes.iter().map(|node| node.connect().run("CONFIG GET cluster-shards"));
    assert!(maps.collect::<Vec<_>>().windows(2).all(|pair| pair[0] == pair[1]));
}

#[test]
fn a_split_that_is_cut_off_at_each_step_beside_crashes_can_be_run_again() {
    let (mut group, is_over) = (Group::start(), AtomicBool::new(false));
    let seed = group.nodes[1].port;
    let acknowledged = std::thread::scope(|scope| {
        let writer = scope.spawn(|| write_until(seed, &is_over, true));
        let stopper = Stopper(&is_over);
        eventually("load", || group.nodes[0].connect().run("DBSIZE").int() > 20);
        for (step, owners) in
            [("copy", &[0, 2][..]), ("take", &[]), ("give", &[3]), ("announce", &[3])]
        {
            let (succeeded, output) = group.split(0, &["--until", step]);
            assert!(succeeded, "{output}");
            assert_eq!(group.owners(), owners, "{step}");
            for index in [0, 2, 3] {
                group.crash(index);
            }
            assert_eq!(group.owners(), owners, "{step}, and a restart");
            let size = group.nodes[0].connect().run("DBSIZE");
            assert_eq!(size.satisfies(&error("TRYAGAIN")), step != "copy");
        }
        let (succeeded, output) = group.split(0, &[]);
        assert!(succeeded, "{output}");
        drop(stopper);
        writer.join().unwrap()
    });
    assert_whole(&group, [0, 1, 3], &acknowledged);
}

#[test]
fn a_split_goes_on_from_a_promoted_replica_and_its_copy_counts_for_no_wait() {
    let mut group = Group::start();
    let mut router = Router::new(group.nodes[1].port);
    (0..50).for_each(|n| _ = router.run(&[&format!("SADD k{n} {n}")]).unwrap());
    assert!(group.split(0, &["--until", "take"]).0);
    let mut old = group.nodes[0].connect();
    eventually("the replica", || old.run("WAIT 1 100") == 1.into());
    old.expect("WAIT 2 100", 1);
    assert_eq!(old.info("connected_slaves"), "1");
    group.nodes[0].crash();
    let moved = [0, 2].map(|index| group.nodes[index].addr().to_string());
    for index in [2, 1] {
        let mut node = group.nodes[index].connect();
        let map =
            node.run("CONFIG GET cluster-shards").texts().remove(1).replace(&moved[0], &moved[1]);
        node.expect("REPLICAOF NO ONE", OK);
        node.expect(&format!("CONFIG SET cluster-shards '{map}'"), OK);
    }
    let (succeeded, output) = group.split(2, &[]);
    assert!(succeeded, "{output}");
    assert_whole(&group, [2, 1, 3], &Vec::from_iter(0..50));
}

#[test]
fn a_split_that_could_lose_data_is_refused_before_it_changes_anything() {
    let group = Group::start();
    let refusal =
        |from: usize, flags: &[&str]| Some(group.split(from, flags)).filter(|it| !it.0).unwrap().1;
    assert!(refusal(2, &[]).contains("is a replica"));
    assert!(refusal(0, &["--slots", "8000-9000"]).contains("does not have slot 8192"));
    assert!(refusal(0, &["--slots", "0-8191"]).contains("at least one slot"));
    group.nodes[3].connect().expect("CONFIG SET appendonly no", OK);
    assert!(refusal(0, &[]).contains("needs appendonly yes"));
    group.nodes[3].connect().expect("SADD c 1", error("CLUSTERDOWN"));
    assert_eq!(group.owners(), [0, 2]);
    let flagged = Program::Ours.start(&["--cluster-enabled", "static"]);
    let addresses = [group.nodes[0].addr(), flagged.addr()].map(|it| it.to_string());
    let (_, output) = run_to_end(Program::Ours.command().arg("split").args(addresses).arg("c"));
    assert!(output.contains("from a configuration file alone"), "{output}");
}

#[test]
fn a_replica_resumes_after_its_own_clean_restart_and_only_then() {
    for persistence in [["--appendonly", "yes"], ["--save", "3600 1"]] {
        let (primary, data, port) = (Server::start(), folder(), free_port());
        let mut redis = primary.connect();
        let leader = primary.port().to_string();
        let flags = [&persistence[..], &["--replicaof", "127.0.0.1", &leader]].concat();
        let mut replica = Program::Ours.start_in(data.path(), port, &flags);
        redis.pipeline(&["SELECT 3", "INCR n"]);
        for (signal, copies) in [(libc::SIGTERM, 1), (libc::SIGTERM, 1), (libc::SIGKILL, 2)] {
            eventually("the link", || redis.run("WAIT 1 100") == 1.into());
            redis.run("INCR n");
            catch_up(&mut redis, &mut replica.connect());
            replica.signal(signal);
            replica.wait();
            redis.run("INCR n");
            replica = Program::Ours.start_in(data.path(), port, &flags);
            eventually("the link", || replica.connect().info("master_link_status") == "up");
            catch_up(&mut redis, &mut replica.connect());
            assert_same(&replica.connect().contents(), &primary.connect().contents());
            assert_eq!(redis.number("sync_full"), copies);
        }
    }
}

#[test]
fn a_replica_whose_files_were_restored_takes_a_new_copy() {
    let (primary, data, port) = (Server::start(), folder(), free_port());
    let mut redis = primary.connect();
    let leader = primary.port().to_string();
    let flags = ["--save", "3600 1", "--replicaof", "127.0.0.1", &leader];
    let dump = data.path().join("dump.rdb");
    let mut replica = Program::Ours.start_in(data.path(), port, &flags);
    redis.run("SADD s old");
    eventually("the link", || redis.run("WAIT 1 100") == 1.into());
    replica.connect().expect("SAVE", OK);
    let backup = std::fs::read(&dump).unwrap();
    redis.run("SADD s new");
    catch_up(&mut redis, &mut replica.connect());
    replica.signal(libc::SIGTERM);
    replica.wait();

    std::fs::remove_file(&dump).unwrap();
    std::fs::write(&dump, backup).unwrap();
    let replica = Program::Ours.start_in(data.path(), port, &flags);
    eventually("the link", || replica.connect().info("master_link_status") == "up");
    assert_same(&replica.connect().contents(), &primary.connect().contents());
    assert_eq!(redis.number("sync_full"), 2);
}
