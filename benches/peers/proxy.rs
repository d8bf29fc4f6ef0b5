//! What Envoy costs: the same load straight to one node, and through the shipped configuration.

use std::process::{Child, Command, Stdio};

use crate::Options;
use crate::client::Client;
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores, Server, until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const PASSWORD: &str = "benchmark";
const RUNS: usize = 3;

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
    until(|| Client::connect(ports[1]).is_ok());
    (envoy, ports[1])
}

/// Requests a second.
fn rate(port: u16, clients: usize, pipeline: usize, requests: usize) -> f64 {
    let numbers = [("-p", port.into()), ("-c", clients), ("-P", pipeline), ("-n", requests)];
    let run = |_| {
        let mut program = Command::new("redis-benchmark");
        program
            .args(numbers.iter().flat_map(|(flag, number)| [flag.to_string(), number.to_string()]));
        program.args(["-h", "127.0.0.1", "-a", PASSWORD, "-r", "1000", "--csv"]);
        let output = program.args(["SADD", "key:__rand_int__", "__rand_int__"]).output();
        crate::requests::per_second(&output.expect("redis-benchmark is installed"))
    };
    median((0..RUNS).map(run).collect())
}

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    if !contender.is_ours {
        return;
    }
    let nodes = [(); 2].map(|()| contender.start(Cores::One, &["--require-hash-tags", "yes"]));
    for node in &nodes {
        node.connect().run(&format!("CONFIG SET requirepass {PASSWORD}"));
    }
    let (_envoy, proxy) = start(&nodes);
    for (way, port) in [("straight to a node", nodes[0].port), ("through Envoy", proxy)] {
        let trip = 1.0 / rate(port, 1, 1, options.scaled(20_000));
        figures.add(format!("Round trip of SADD, {way}"), Unit::Seconds, trip);
        for (pipeline, requests) in [(1, 100_000), (64, 640_000)] {
            let rate = rate(port, 50, pipeline, options.scaled(requests).max(50 * pipeline));
            figures.add(format!("SADD, pipeline {pipeline}, {way}"), Unit::PerSecond, rate);
        }
    }
}
