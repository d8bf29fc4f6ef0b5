//! What sharding costs: the same load straight to one node, from a cluster client, and through the shipped
//! Envoy. Also how long a split holds a writer up.

use std::process::{Child, Command, Stdio};

use crate::Options;
use crate::client::{Client, Pipeline};
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores, Server, until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const PASSWORD: &str = "benchmark";
const RUNS: usize = 3;
const SPARE: &str = "cluster-enabled static\nappendonly yes\n";

struct Envoy(Child);

impl Drop for Envoy {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn free_port() -> u16 {
    let socket = std::net::TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr());
    socket.expect("a free port").port()
}

/// With its RESP2 port. It shares its core with the nodes.
fn start(nodes: &[Server; 2]) -> (Envoy, u16) {
    let mut config =
        std::fs::read_to_string(format!("{ROOT}/docs/envoy/envoy.yaml")).expect("it ships");
    let ports = [free_port(), free_port(), nodes[0].port, nodes[1].port];
    for (old, new) in [6379, 6380, 7001, 7002].into_iter().zip(ports) {
        config = config.replace(&format!("port_value: {old} "), &format!("port_value: {new} "));
    }
    let mut command = Command::new(format!("{ROOT}/target/peers/envoy"));
    command.args(["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]);
    command.args(["--config-yaml", &config]).env("REDIS_SET_PASSWORD", PASSWORD);
    Cores::One.enter();
    let child = command.stdout(Stdio::null()).spawn();
    Cores::Other.enter();
    let envoy = Envoy(child.expect("benches/install-envoy has run"));
    // It answers with errors until it has the map.
    let probe = Pipeline::of([format!("AUTH {PASSWORD}"), "SCARD a".into(), "SCARD b".into()]);
    until(|| Client::connect(ports[1]).and_then(|mut client| client.try_send(&probe)).is_ok());
    (envoy, ports[1])
}

fn assign(node: &Server, map: &str, shard: &str) {
    let mut request = Pipeline::default();
    request.push(&["CLUSTER", "ASSIGN", map, shard, ""].map(str::as_bytes));
    node.connect().send(&request);
}

/// Requests a second. `target` is the flags that say where they go.
fn rate(target: &[String], clients: usize, pipeline: usize, requests: usize) -> f64 {
    let numbers = [("-c", clients), ("-P", pipeline), ("-n", requests)];
    let run = |_| {
        let mut program = Command::new("redis-benchmark");
        program
            .args(numbers.iter().flat_map(|(flag, number)| [flag.to_string(), number.to_string()]));
        program.args(["-h", "127.0.0.1", "-a", PASSWORD, "-r", "1000", "--csv"]).args(target);
        crate::requests::per_second(&program.output().expect("redis-benchmark is installed"))
    };
    median((0..RUNS).map(run).collect())
}

fn routes(options: &Options, contender: &Contender, figures: &mut Figures) {
    let alone = contender.start(Cores::One, &[]);
    let nodes = [(); 2].map(|()| contender.start_from_file(Cores::One, "cluster-enabled static"));
    let [a, b] = [nodes[0].port, nodes[1].port];
    let map = format!("a 0-8191 127.0.0.1:{a} b 8192-16383 127.0.0.1:{b}");
    assign(&nodes[0], &map, "a");
    assign(&nodes[1], &map, "b");
    for node in nodes.iter().chain([&alone]) {
        node.connect().run(&format!("CONFIG SET requirepass {PASSWORD}"));
    }
    let (_envoy, proxy) = start(&nodes);
    // The cluster client puts a tag of the right node in place of `{tag}`.
    let ways = [
        ("one node", format!("-p {} SADD key:__rand_int__", alone.port)),
        ("cluster client", format!("-p {a} --cluster --threads 1 SADD {{tag}}:__rand_int__")),
        ("through Envoy", format!("-p {proxy} SADD key:__rand_int__")),
    ];
    for (way, target) in ways {
        let target: Vec<String> =
            target.split(' ').chain(["__rand_int__"]).map(Into::into).collect();
        let trip = 1.0 / rate(&target, 1, 1, options.scaled(60_000));
        figures.add(format!("Round trip of SADD, {way}"), Unit::Seconds, trip);
        for (pipeline, requests) in [(1, 300_000), (64, 3_200_000)] {
            let rate = rate(&target, 50, pipeline, options.scaled(requests).max(50 * pipeline));
            figures.add(format!("SADD, pipeline {pipeline}, {way}"), Unit::PerSecond, rate);
        }
    }
}

/// The writer's key stays on the old shard, whose writes are all paused alike.
fn split(options: &Options, contender: &Contender, figures: &mut Figures) {
    let [old, new] = [(); 2].map(|()| contender.start_from_file(Cores::All, SPARE));
    let [from, to] = [&old, &new].map(|node| format!("127.0.0.1:{}", node.port));
    assign(&old, &format!("a 0-16383 {from}"), "a");
    let keys = 0..options.scaled(1_000_000);
    old.drive(keys.map(|n| format!("SADD key:{n} ann bob cy")), 64);
    let mut program = Command::new(&options.server);
    program.args(["split", &from, &to, "b"]).stdout(Stdio::null());
    let mut child = program.spawn().expect("it starts");
    let (mut writer, write) = (old.connect(), Pipeline::of(["INCR {b}count"]));
    let mut longest = 0_f64;
    let took = until(|| {
        longest = longest.max(writer.time(&write).0);
        child.try_wait().expect("it is our child").is_some()
    });
    assert!(child.wait().is_ok_and(|status| status.success()), "the split failed");
    figures.add("Split of 1M keys", Unit::Seconds, took);
    figures.add("Split of 1M keys: a writer's longest wait", Unit::Seconds, longest);
}

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    if contender.is_ours {
        routes(options, contender, figures);
        split(options, contender, figures);
    }
}
