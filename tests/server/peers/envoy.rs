//! The files of `docs/envoy`, with the real Envoy.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;

use super::script;
use crate::audiences::payload;
use crate::harness::*;
use crate::manual::code_blocks;

const PASSWORD: &str = r#"a"b\c$d"#;

pub fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn log_in(port: u16, protocol: &str) -> Client {
    let address = ([127, 0, 0, 1], port).into();
    eventually("the port", || Client::try_connect(address).is_ok());
    let mut client = Client::connect(address);
    let hello = ["HELLO", protocol, "AUTH", "default", PASSWORD];
    assert!(!client.call(&hello.map(str::as_bytes)).is_error());
    client
}

/// Waits until each of many keys gets an answer.
fn reach_all(redis: &mut Client) {
    let probes: Vec<_> = (0..60).map(|n| format!("SCARD probe{n}")).collect();
    eventually("the nodes", || !redis.pipeline(&probes).iter().any(Reply::is_error));
}

/// What `docs/envoy/start` runs.
struct Group {
    starter: Process,
    /// RESP3, RESP2, and the two nodes.
    ports: [u16; 4],
    data: Rc<TempDir>,
}

impl Group {
    fn start() -> Self {
        Self::start_with("docs/envoy/start", folder().into())
    }

    fn start_with(script: &str, data: Rc<TempDir>) -> Self {
        let ports = [(); 4].map(|()| free_port());
        let mut command = Command::new(shipped(script));
        command.args(ports.map(|port| port.to_string())).current_dir(data.path());
        command.env("REDIS_SET_PASSWORD", PASSWORD).env("REDIS_SET", Program::Ours.path());
        command.env("ENVOY", shipped("target/peers/envoy"));
        let group = Self { starter: Process::spawn(&mut command, ports[0]), ports, data };
        reach_all(&mut group.connect());
        group
    }

    fn connect(&self) -> Client {
        log_in(self.ports[0], "3")
    }

    fn nodes(&self) -> [Client; 2] {
        [self.ports[2], self.ports[3]].map(|port| log_in(port, "2"))
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.starter.signal(libc::SIGTERM);
        self.starter.wait();
    }
}

#[test]
#[ignore = "needs Envoy, redis-py and node-redis"]
fn default_clients_get_every_feature_and_the_buckets_add_up() {
    let (group, single) = (Group::start(), Server::start());
    let recipe =
        code_blocks("docs/sharding.md").into_iter().find(|it| it.contains("BUCKETS")).unwrap();
    let ports = [group.ports[0], single.port()].map(|port| port.to_string());
    for (interpreter, name, runs) in [("python3", "proxied.py", 2), ("node", "proxied.cjs", 1)] {
        let mut command = script(interpreter, name);
        let (succeeded, output) = run_to_end(command.args(&ports).args([PASSWORD, &recipe]));
        assert!(succeeded && output.matches(" passed").count() == runs, "{output}");
    }
    assert!(group.nodes().iter_mut().all(|node| node.run("DBSIZE").int() > 10));

    let mut old = log_in(group.ports[1], "2");
    let large = payload((0..40_000_000).step_by(7));
    assert_eq!(old.call(&[b"SIMPORT", b"{t}a", b"ROARING32", &large]), 5_714_286.into());
    assert_eq!(old.run("VIA t SQUERY 1 {t}a $1 AS ROARING32").bytes(), large);
    old.expect("SINTER {t}a {u}a", error("CROSSSLOT"));
    old.expect("SELECT 1", error(""));
    let mut stranger = Client::connect(([127, 0, 0, 1], group.ports[1]).into());
    stranger.expect("SCARD {t}a", error("NOAUTH"));
}

#[test]
#[ignore = "needs Envoy"]
fn it_passes_exactly_the_commands_that_the_manual_says() {
    let group = Group::start();
    let mut passed = Vec::new();
    for row in group.nodes()[0].run("COMMAND").items().into_iter().map(Reply::items) {
        let (name, words) = (row[0].text().to_uppercase(), row[1].int().unsigned_abs() as usize);
        let reply = group.connect().run(&format!("{name}{}", " ping".repeat(words - 1)));
        if !["ERR unknown command", "Fault"].iter().any(|text| reply.satisfies(&error(text))) {
            passed.push(name);
        }
    }
    passed.sort();
    let listed = code_blocks("docs/sharding.md").into_iter().find(|it| it.contains("SPEXPIRETIME"));
    assert_eq!(passed.join(" "), listed.unwrap().split_whitespace().collect::<Vec<_>>().join(" "));
}

#[test]
#[ignore = "needs Envoy"]
fn bitmaps_and_hyperloglogs_are_combined_on_the_node_of_their_tag() {
    let group = Group::start();
    let mut redis = group.connect();
    for tag in 0..20 {
        redis.pipeline(&[format!("SETBIT {{{tag}}}a 9 1"), format!("PFADD {{{tag}}}h x")]);
        redis.expect(&format!("PFMERGE {{{tag}}}out {{{tag}}}h"), OK);
        redis.expect(&format!("PFCOUNT {{{tag}}}out {{{tag}}}missing"), 1);
        redis.expect(&format!("VIA {tag} BITOP NOT {{{tag}}}c {{{tag}}}a"), 2);
        redis.expect(&format!("BITOP NOT {{{tag}}}b {{{tag}}}a"), 2);
        redis.expect(&format!("BITCOUNT {{{tag}}}c"), 15);
    }
}

#[test]
#[ignore = "needs Envoy"]
fn a_dead_node_gives_errors_and_its_keys_stay_its_own() {
    let group = Group::start();
    let mut redis = group.connect();
    redis.pipeline(&(0..200).map(|n| format!("SADD k{n} 1")).collect::<Vec<_>>());
    let [mut first, mut second] = group.nodes();
    let living = first.run("DBSIZE").int() as usize;
    assert!((40..160).contains(&living));
    second.send("SHUTDOWN");
    second.rest();
    let requests: Vec<_> = (0..200).map(|n| format!("SADD k{n} 1")).collect();
    let mut check = || {
        let (failed, served): (Vec<_>, Vec<_>) =
            redis.pipeline(&requests).into_iter().partition(Reply::is_error);
        assert!(failed.len() == 200 - living && served.iter().all(|it| *it == 0.into()));
    };
    check();
    // Envoy has asked for the slots again by now.
    std::thread::sleep(std::time::Duration::from_millis(2500));
    check();
}

#[test]
#[ignore = "needs Envoy and redis-py"]
fn the_released_files_still_add_a_node() {
    let group = Group::start_with("tests/fixtures/envoy/start", folder().into());
    let mut redis = group.connect();
    for n in 0..300 {
        redis.pipeline(&[
            format!("SADD {{{n}}}:a 1 2 x"),
            format!("SADDEX {{{n}}}:b 9000 2 x y"),
            format!("SET text{n} v EX 9000"),
        ]);
    }
    let census: Vec<_> = (0..300)
        .flat_map(|n| {
            [
                format!("VIA {n} SQUERY 2 {{{n}}}:a {{{n}}}:b $1&$2 ASC"),
                format!("SPEXPIRETIME {{{n}}}:b MEMBERS 2 2 y"),
                format!("PEXPIRETIME text{n}"),
            ]
        })
        .collect();
    let before = redis.pipeline(&census);

    let third = Server::with(&[("requirepass", PASSWORD), ("require-hash-tags", "yes")]);
    let ports = [free_port(), free_port(), group.ports[2], group.ports[3], third.port()];
    let mut config = std::fs::read_to_string(shipped("tests/fixtures/envoy/envoy.yaml")).unwrap();
    config += &config[config.rfind("              - endpoint").unwrap()..]
        .replace("7002", "7003")
        .replace("node2-16360", "node3-35965");
    for (old, new) in [6379, 6380, 7001, 7002, 7003].into_iter().zip(ports) {
        config = config.replace(&format!("port_value: {old} "), &format!("port_value: {new} "));
    }
    let mut command = Command::new(shipped("target/peers/envoy"));
    command
        .args(["--disable-hot-restart", "--config-yaml", &config])
        .env("REDIS_SET_PASSWORD", PASSWORD);
    let _proxy = Process::spawn(&mut command, ports[0]);
    let mut redis = log_in(ports[0], "3");
    reach_all(&mut redis);
    assert!(redis.pipeline(&census) != before);

    let mut command = script("python3", "../fixtures/envoy/rebalance.py");
    command.args([0, 2, 3, 4].map(|index| format!("127.0.0.1:{}", ports[index])));
    let (succeeded, output) = run_to_end(command.env("REDIS_SET_PASSWORD", PASSWORD));
    assert!(succeeded, "{output}");
    assert!(redis.pipeline(&census) == before);
    let sizes = [2, 3, 4].map(|index| log_in(ports[index], "2").run("DBSIZE").int());
    assert!(sizes.iter().sum::<i64>() == 900 && sizes[2] > 150, "{sizes:?}");
    assert_eq!(run_to_end(&mut command).1.matches("moved 0 keys").count(), 3);
    // What Envoy sends to every node must reach the new one too.
    assert_eq!(redis.run("KEYS *").items().len(), 900);
    redis.expect("FLUSHALL", OK);
    assert_eq!([2, 3, 4].map(|index| log_in(ports[index], "2").run("DBSIZE").int()), [0; 3]);
}

#[test]
#[ignore = "needs Envoy and redis-cli"]
fn data_of_the_released_layout_is_still_served_and_can_be_imported() {
    let old = Group::start_with("tests/fixtures/envoy/start", folder().into());
    let counts: Vec<_> = (0..64).map(|n| format!("SPEXPIRETIME k{n} MEMBERS 1 x")).collect();
    old.connect().pipeline(&Vec::from_iter((0..64).map(|n| format!("SADDEX k{n} 9000 x"))));
    let (before, data) = (old.connect().pipeline(&counts), old.data.clone());
    drop(old);
    let (old, new) = (Group::start_with("docs/envoy/start", data), Group::start());
    assert_eq!(old.connect().pipeline(&counts), before);
    for port in &old.ports[2..] {
        let [to, from] = [new.ports[2], *port].map(|port| format!("127.0.0.1:{port}"));
        let import = ["--cluster", "import", &to, "--cluster-from", &from, "--cluster-copy"];
        super::redis_cli(
            0,
            &[&import[..], &["-a", PASSWORD, "--cluster-from-pass", PASSWORD]].concat(),
        );
    }
    let data = new.data.clone();
    drop(new);
    assert_eq!(Group::start_with("docs/envoy/start", data).connect().pipeline(&counts), before);
}

#[test]
#[ignore = "needs Envoy"]
fn what_envoy_misroutes_is_right_or_refused_whole() {
    let group = Group::start();
    let mut redis = group.connect();
    let in_turn = |commands: &[&str]| {
        let mut redis = group.connect();
        commands.iter().map(|command| redis.run(command)).last().unwrap()
    };
    redis.expect("WATCH k", error("Fault"));
    let misrouted: [&[&str]; 3] = [
        &["WATCH {a}x", "MULTI", "SADD {b}s m", "EXEC"],
        &["MULTI", "PUBLISH {a}news hi", "SADD {b}s m", "EXEC"],
        &["EVAL \"return redis.call('SADD', ARGV[2], ARGV[1])\" 0 {a}m {b}s"],
    ];
    for commands in misrouted {
        let reply = in_turn(commands);
        assert_eq!(
            redis.run("SCARD {b}s").int(),
            i64::from(!reply.is_error()),
            "{commands:?}: {reply:?}"
        );
        redis.run("DEL {b}s");
        assert!(group.nodes().iter_mut().all(|node| node.run("DBSIZE") == 0.into()));
    }
    redis.expect("VIA a WAIT 1 3000", error("ERR 'wait' would keep waiting"));
}

#[test]
#[ignore = "needs Envoy"]
fn counts_are_right_while_a_node_joins() {
    let (group, data, port) = (Group::start(), folder(), free_port());
    let mut redis = group.connect();
    redis.pipeline(&Vec::from_iter((0..64).map(|n| format!("SADD k{n} 1 2"))));
    let settings = format!(
        "bind 127.0.0.1\nport {port}\nappendonly yes\ncluster-enabled static\nrequirepass '{PASSWORD}'"
    );
    std::fs::write(data.path().join("node.conf"), settings).unwrap();
    let _spare =
        Process::spawn(Program::Ours.command().arg("node.conf").current_dir(data.path()), port)
            .ready();
    let mut command = Program::Ours.command();
    command.arg("split").args([group.ports[2], port].map(|port| format!("127.0.0.1:{port}")));
    let mut split = Process::spawn(command.arg("third").env("REDIS_SET_PASSWORD", PASSWORD), 0);
    let counts: Vec<_> = (0..64).map(|n| format!("SCARD k{n}")).collect();
    eventually("the split", || {
        let has_ended =
            ["cluster-shards", "redis-set:"].iter().any(|it| split.output().contains(it));
        assert_eq!(redis.pipeline(&counts), vec![Reply::Int(2); 64]);
        has_ended
    });
    assert!(split.wait().success(), "{}", split.output());
    assert!(log_in(port, "2").run("DBSIZE").int() > 5);
    // What Envoy sends to every node must reach the new one too.
    eventually("Envoy's map", || redis.run("KEYS *").items().len() == 64);
}
