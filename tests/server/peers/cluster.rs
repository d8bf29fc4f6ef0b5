//! The trial group of `docs/cluster/start`, with real Sentinels and cluster clients; and Redis Cluster.

use std::net::TcpListener;
use std::process::Command;

use redis::Commands;

use super::envoy::shipped;
use super::{redis_cli, script};
use crate::harness::*;

struct Trial {
    starter: Process,
    /// The first of eight.
    port: u16,
    data: TempDir,
}

impl Trial {
    fn start() -> Self {
        // Above the ports that other tests count through.
        let is_free = |&first: &u16| {
            (first..first + 8).all(|it| TcpListener::bind(("127.0.0.1", it)).is_ok())
        };
        let port =
            std::iter::repeat_with(|| rand::random_range(3900..4090) * 8).find(is_free).unwrap();
        let data = folder();
        let mut command = Command::new(shipped("docs/cluster/start"));
        command
            .arg(port.to_string())
            .current_dir(data.path())
            .env("REDIS_SET", Program::Ours.path());
        let trial = Self { starter: Process::spawn(&mut command, port), port, data };
        for sentinel in 5..8 {
            let knows_all = |mut it: Client| {
                ["master0", "master1"]
                    .iter()
                    .all(|shard| it.info(shard).ends_with("slaves=1,sentinels=3"))
            };
            eventually("discovery", || {
                Client::try_connect(trial.address(sentinel)).is_ok_and(knows_all)
            });
        }
        (0..4)
            .for_each(|node| eventually("the reports", || trial.nodes(node).lines().count() == 4));
        trial
    }

    fn address(&self, index: u16) -> std::net::SocketAddr {
        ([127, 0, 0, 1], self.port + index).into()
    }

    fn connect(&self, index: u16) -> Client {
        Client::connect(self.address(index))
    }

    fn nodes(&self, index: u16) -> String {
        self.connect(index).run("CLUSTER NODES").text()
    }

    fn check(&self, index: u16) {
        let output =
            redis_cli(self.port, &["--cluster", "check", &self.address(index).to_string()]);
        assert!(
            output.contains("All nodes agree") && output.contains("All 16384 slots"),
            "{output}"
        );
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        self.starter.signal(libc::SIGTERM);
        self.starter.wait();
    }
}

#[test]
#[ignore = "needs redis-sentinel, redis-cli, redis-py, node-redis and ioredis"]
fn cluster_clients_need_no_proxy_and_follow_a_split_and_a_failover() {
    let trial = Trial::start();
    let port = trial.port.to_string();
    trial.check(0);
    assert_eq!(redis_cli(trial.port, &["-c", "SADDEX", "a", "600", "ann"]).trim(), "1");
    assert_eq!(redis_cli(trial.port, &["-c", "SQUERY", "1", "a", "$1"]).trim(), "ann");
    let client =
        redis::cluster::ClusterClient::new([format!("redis://{}", trial.address(0))]).unwrap();
    let mut rust = client.get_connection().unwrap();
    for key in (0..20).map(|tag| format!("rs{tag}")) {
        assert_eq!(rust.sadd(&key, &[1, 2]), Ok(2));
        assert_eq!(redis::cmd("SQUERYCARD").arg(1).arg(&key).arg("$1").query(&mut rust), Ok(2));
    }

    // Each writes until the key `stop` is there, and then looks for all that was confirmed.
    let mut writers = [("python3", "cluster.py"), ("node", "cluster.cjs")]
        .map(|(interpreter, name)| Process::spawn(script(interpreter, name).arg(&port), 0));
    eventually("load", || writers.iter().all(|it| it.output().contains("writing")));
    let mut split = Program::Ours.command();
    let (succeeded, output) = run_to_end(
        split.arg("split").args([0, 4].map(|it| trial.address(it).to_string())).arg("c"),
    );
    assert!(succeeded, "{output}");
    trial.check(4);
    assert!(writers.iter().all(|it| !it.output().contains("failed")), "the split failed a request");
    assert!(
        trial.connect(5).run("SENTINEL GET-MASTER-ADDR-BY-NAME c").texts()[1]
            == (trial.port + 4).to_string()
    );

    let old = trial.connect(1).number("process_id") as i32;
    // SAFETY: it is a process of the group that this test started.
    assert_eq!(unsafe { libc::kill(old, libc::SIGKILL) }, 0);
    eventually("the failover", || {
        trial.connect(0).run("SCARD a").text().ends_with(&format!(":{}", trial.port + 3))
    });
    let home = trial.data.path().join((trial.port + 1).to_string());
    let returned =
        Process::spawn(Program::Ours.command().arg("node.conf").current_dir(home), trial.port + 1)
            .ready();
    returned.connect().expect("SADD a lost", error(&format!("MOVED 15495 {}", trial.address(3))));
    let writes = || trial.connect(3).number("total_commands_processed");
    let before = writes();
    eventually("clients at the new primary", || writes() > before + 600);
    redis_cli(trial.port, &["-c", "SET", "stop", "1"]);
    for writer in &mut writers {
        assert!(
            writer.wait().success() && writer.output().contains("passed"),
            "{}",
            writer.output()
        );
    }
    assert_eq!(trial.connect(4).info("role"), "master");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_node_refuses_and_redirects_as_one_of_redis_cluster_does() {
    let start = || {
        Program::Redis8.start(&[
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            &free_port().to_string(),
        ])
    };
    let theirs = [start(), start()];
    let [mut first, mut second] = theirs.each_ref().map(Process::connect);
    first.expect("CLUSTER ADDSLOTSRANGE 0 8191", OK);
    second.expect("CLUSTER ADDSLOTSRANGE 8192 16383", OK);
    let bus = second.run("CONFIG GET cluster-port").texts().remove(1);
    first.expect(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", theirs[1].port), OK);
    eventually("the cluster", || first.run("CLUSTER INFO").text().contains("state:ok"));
    let map = format!("a 0-8191 {} b 8192-16383 {}", theirs[0].addr(), theirs[1].addr());
    let ours = Server::with(&[
        ("cluster-enabled", "static"),
        ("cluster-shards", &map),
        ("cluster-shard", "a"),
    ]);
    let mut redis = ours.connect();
    let commands = "SADD b 1; SADD a 1; SELECT 1; SELECT 0; MOVE b 1; SWAPDB 0 1; COPY b {b}x DB 1; COPY b {b}x DB 0;
        MGET a b; MGET b c; SMOVE b c 1; SORT b BY x*; SORT b GET x*; SORT b GET {b}* GET #; SPUBLISH a x; SPUBLISH b x;
        SSUBSCRIBE a; SSUBSCRIBE b c; PUBLISH a x; WATCH a; WATCH b c; MULTI; SET b 1; SET c 1; EXEC; MULTI; SET a 1; EXEC;
        MULTI; SPUBLISH c x; SCARD b; EXEC; EVAL 'return 1' 1 a; EVAL 'return 1' 2 b c; BITOP OR b c;
        EVAL 'return redis.call([[get]], [[a]])' 0; EVAL 'return redis.call([[mget]], [[b]], [[c]])' 0;
        EVAL 'return redis.call([[exists]], [[c]])' 1 b; EVAL 'return redis.call([[select]], 1)' 0;
        EVAL \"#!lua\\nreturn redis.call('get', 'c')\" 1 b; EVAL 'return redis.call([[spublish]], [[a]], 1)' 0;
        EVAL \"#!lua flags=allow-cross-slot-keys\\nreturn redis.call('get', 'c')\" 1 b; CLUSTER KEYSLOT x{y}z";
    for command in commands.split(';').map(str::trim) {
        assert_eq!(redis.run(command), first.run(command), "{command}");
    }
}
