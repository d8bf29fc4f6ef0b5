//! Small commands, with the load from `redis-benchmark`.

use std::process::Command;

use crate::Options;
use crate::client::{Digest, Pipeline};
use crate::data;
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores, Server};

/// `redis-benchmark` puts twelve digits in place of the marker, which makes sixteen bytes.
pub const SADD: &str = "SADD big mem__rand_int__:";
const RUNS: usize = 3;

pub struct Load {
    pub per_second: f64,
    /// The server's processor seconds for each request.
    pub cpu: f64,
}

/// Fifty clients. Random members come from twice as many as `load_strings` adds.
pub fn load(
    options: &Options,
    server: &Server,
    command: &str,
    requests: usize,
    pipeline: usize,
) -> Load {
    let requests = options.scaled(requests).next_multiple_of(50 * pipeline);
    let numbers = [
        ("-p", server.port.into()),
        ("-n", requests),
        ("-P", pipeline),
        ("-r", options.scaled(2_000_000)),
    ];
    let mut program = Command::new("redis-benchmark");
    program.args(numbers.iter().flat_map(|(flag, number)| [flag.to_string(), number.to_string()]));
    program.args(["-h", "127.0.0.1", "-c", "50", "--csv"]).args(command.split(' '));
    let (cpu, output) = server.cpu(|| program.output().expect("redis-benchmark is installed"));
    Load { per_second: per_second(&output), cpu: cpu / requests as f64 }
}

/// From what `redis-benchmark --csv` has printed.
pub fn per_second(output: &std::process::Output) -> f64 {
    let text = String::from_utf8_lossy(&output.stdout);
    let rate = text.lines().last().and_then(|line| line.split('"').nth(3)?.parse().ok());
    rate.unwrap_or_else(|| panic!("redis-benchmark: {}", String::from_utf8_lossy(&output.stderr)))
}

pub fn load_strings(options: &Options, server: &Server) {
    let mut client = server.connect();
    client.run("DEL big");
    client.load(
        &["SADD", "big"],
        (0..options.scaled(1_000_000)).map(|n| format!("mem{:012}:", n * 2)),
    );
}

pub fn points(options: &Options, contender: &Contender, figures: &mut Figures) {
    let commands = [
        ("SISMEMBER", "SISMEMBER big mem__rand_int__:", 1_000_000),
        ("SRANDMEMBER", "SRANDMEMBER big", 1_000_000),
        ("SMEMBERS of 100", "SMEMBERS hundred", 60_000),
        ("SUNION of 100 and 10", "SUNION hundred ten", 40_000),
        ("SADD", SADD, 400_000),
    ];
    let server = contender.start(Cores::One, &[]);
    let mut client = server.connect();
    client.load(&["SADD", "hundred"], (0..100).map(data::string));
    client.load(&["SADD", "ten"], (95..105).map(data::string));
    figures.agree("SUNION", client.run("SUNION hundred ten"));
    load_strings(options, &server);
    let empty = contender.floor();
    for (name, command, requests) in commands {
        let cpu = |server: &Server| {
            median((0..RUNS).map(|_| load(options, server, command, requests, 64).cpu).collect())
        };
        let row = figures.add(format!("CPU for {name}, pipeline 64"), Unit::Seconds, cpu(&server));
        row.floor = empty.as_ref().map(cpu);
    }
    figures.add_mean("CPU for the five, pipeline 64", 5).is_headline = true;
    load_strings(options, &server);
    for (name, command, requests) in commands {
        let rate = |server: &Server| {
            let run = |_| load(options, server, command, requests.min(100_000), 1).per_second;
            median((0..RUNS).map(run).collect())
        };
        let row = figures.add(format!("{name}, unpipelined"), Unit::PerSecond, rate(&server));
        row.floor = empty.as_ref().map(rate);
    }
    figures.add_mean("The five, unpipelined", 5);
}

/// Fifty clients, each sending pipelines as redis-py does: ten writes to ten keys, inside `MULTI`.
pub fn transactions(options: &Options, contender: &Contender, figures: &mut Figures) {
    let (server, count) = (contender.start(Cores::One, &[]), options.scaled(100_000));
    let transaction = |n: usize| {
        let writes =
            (n * 10..n * 10 + 10).map(|n| format!("SADD tag:{} {}", n % 1009, data::string(n)));
        Pipeline::of(["MULTI".into()].into_iter().chain(writes).chain(["EXEC".into()]))
    };
    let all: Vec<Pipeline> = (0..count).map(transaction).collect();
    let send = |share: &[Pipeline]| {
        let mut client = server.connect();
        share.iter().for_each(|transaction| _ = client.send(transaction));
    };
    let (cpu, ()) = server.cpu(|| {
        std::thread::scope(|scope| {
            all.chunks(count / 50).for_each(|it| _ = scope.spawn(move || send(it)))
        });
    });
    let mut client = server.connect();
    figures.agree("transactions", client.run("SMEMBERS tag:7"));
    figures.add("CPU for a transaction of ten SADDs", Unit::Seconds, cpu / count as f64);
}

/// A lock's release, and a rate limiter's counter.
pub fn scripts(options: &Options, contender: &Contender, figures: &mut Figures) {
    let scripts = [
        (
            "compare-and-delete",
            "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
        ),
        (
            "a counter with a deadline",
            "local n = redis.call('incr', KEYS[1]) if n == 1 then redis.call('pexpire', KEYS[1], ARGV[1]) end return n",
        ),
    ];
    let server = contender.start(Cores::One, &[]);
    let mut client = server.connect();
    let (keys, mut total) = (options.scaled(320_000), Digest::default());
    for (index, (name, script)) in scripts.into_iter().enumerate() {
        let mut load = Pipeline::default();
        load.push(&[b"SCRIPT", b"LOAD", script.as_bytes()]);
        client.send(&load);
        let sha = client.last_text();
        let run = |_| {
            client.run("FLUSHALL");
            // Half of the locks are held, and each counter is hit twice.
            let locks =
                (0..keys).step_by(2).filter(|_| index == 0).map(|n| format!("SET key:{n} 900000"));
            client.send(&Pipeline::of(locks));
            let requests = (0..keys)
                .map(|n| format!("EVALSHA {sha} 1 key:{} 900000", n * 7919 % keys / (index + 1)));
            let (cpu, digest) = server.drive(requests, 32);
            total.count += digest.count;
            cpu
        };
        figures.add(
            format!("CPU for EVALSHA of {name}"),
            Unit::Seconds,
            median((0..RUNS).map(run).collect()),
        );
    }
    figures.agree("scripts", total);
}
