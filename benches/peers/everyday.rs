//! What most users do all day: small commands on random keys, sixteen connections, pipeline 32.

use crate::Options;
use crate::client::{Client, Pipeline};
use crate::data::{self, scatter};
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores, Server};

pub const DEPTH: usize = 32;
const RUNS: usize = 3;

/// What is loaded first, with the number of its keys or members.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Data {
    Nothing,
    /// Sets of four to eight tags.
    Tags,
    /// Sets of 200 IDs.
    Ids,
    /// One set of strings.
    Large,
    /// Strings of 32 bytes.
    Strings,
}

pub struct Shape {
    pub name: &'static str,
    pub data: Data,
    pub requests: usize,
    /// The request of this number, given the size of the data.
    pub request: fn(usize, usize) -> String,
}

fn pick(number: usize, size: usize) -> usize {
    scatter(number, 40) as usize % size
}

fn tag(number: usize) -> String {
    format!("tag{}:", scatter(number, 30) % 60)
}

impl Data {
    pub fn size(self, options: &Options) -> usize {
        options.scaled(match self {
            Data::Nothing => 50_000,
            Data::Tags | Data::Strings => 300_000,
            Data::Ids => 20_000,
            Data::Large => 1_000_000,
        })
    }

    pub fn load(self, size: usize, client: &mut Client) {
        let command = |key: usize| match self {
            Data::Tags => (0..4 + key % 5)
                .fold(format!("SADD item:{key}"), |text, n| text + " " + &tag(key * 8 + n)),
            Data::Ids => data::drawn(200, 5000, key)
                .fold(format!("SADD item:{key}"), |text, id| text + " " + &id),
            _ => format!("SET item:{key} {key:032}"),
        };
        match self {
            Data::Nothing => {}
            Data::Large => client.load(&["SADD", "large"], (0..size).map(data::string)),
            _ => (0..size).step_by(100).for_each(|start| {
                _ = client.send(&Pipeline::of((start..size.min(start + 100)).map(command)))
            }),
        }
    }
}

const fn shape(
    name: &'static str,
    data: Data,
    requests: usize,
    request: fn(usize, usize) -> String,
) -> Shape {
    Shape { name, data, requests, request }
}

fn smembers(n: usize, size: usize) -> String {
    format!("SMEMBERS item:{}", pick(n, size))
}

fn sinter(n: usize, size: usize) -> String {
    format!("SINTER item:{} item:{}", pick(2 * n, size), pick(2 * n + 1, size))
}

fn transaction(n: usize, size: usize) -> String {
    match n % 4 {
        0 => "MULTI".into(),
        1 => format!("SADD item:{} {}", pick(n / 4, size), tag(n)),
        2 => format!("EXPIRE item:{} 9000", pick(n / 4, size)),
        _ => "EXEC".into(),
    }
}

fn smismember(n: usize, size: usize) -> String {
    let members = (20 * n..20 * n + 20).map(|n| data::string(pick(n, 2 * size)));
    members.fold("SMISMEMBER large".into(), |text, member| text + " " + &member)
}

pub const SHAPES: [Shape; 13] = [
    shape("Small sets: SISMEMBER", Data::Tags, 320_000, |n, size| {
        format!("SISMEMBER item:{} {}", pick(n, size), tag(n))
    }),
    shape("Small sets: SMEMBERS", Data::Tags, 160_000, smembers),
    shape("Small sets: SADD, then SREM", Data::Tags, 320_000, |n, size| {
        format!("{} item:{} new{}:", ["SADD", "SREM"][n % 2], pick(n / 2, size), n / 2)
    }),
    shape("Small sets: SINTER of two", Data::Tags, 160_000, sinter),
    shape("Sets of 200 IDs: SINTER of two", Data::Ids, 32_000, sinter),
    shape("Sets of 200 IDs: SMEMBERS", Data::Ids, 6400, smembers),
    shape("MULTI, SADD, EXPIRE, EXEC", Data::Nothing, 320_000, transaction),
    shape("SADD of new UUIDs", Data::Nothing, 320_000, |n, _| {
        format!("SADD uuids {}", data::uuid(n))
    }),
    shape("SADD of new 62-bit IDs", Data::Nothing, 320_000, |n, _| {
        format!("SADD ids {}", data::wide_id(n))
    }),
    shape("1M strings: SMISMEMBER of 20", Data::Large, 32_000, smismember),
    shape("1M strings: SPOP, then SADD", Data::Large, 160_000, |n, size| {
        if n % 2 == 0 {
            "SPOP large".into()
        } else {
            format!("SADD large {}", data::string(size + n))
        }
    }),
    shape("Strings: GET", Data::Strings, 320_000, |n, size| format!("GET item:{}", pick(n, size))),
    shape("Strings: SET with EX", Data::Strings, 320_000, |n, size| {
        format!("SET item:{} {n:032} EX 9000", pick(n, size))
    }),
];

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    let empty = contender.floor();
    for shapes in SHAPES.chunk_by(|a, b| a.data == b.data) {
        let (server, data) = (contender.start(Cores::One, &[]), shapes[0].data);
        let size = data.size(options);
        data.load(size, &mut server.connect());
        server.resident(options);
        for shape in shapes {
            let count = options.scaled(shape.requests).next_multiple_of(DEPTH);
            let requests =
                |run: usize| (run * count..(run + 1) * count).map(|n| (shape.request)(n, size));
            let run = |run: usize| {
                let (cpu, digest) = server.drive(requests(run), DEPTH);
                // Those replies depend on the order of the connections, or on chance.
                if !shape.name.contains("SPOP") && !shape.name.contains("MULTI") {
                    figures.agree(shape.name, digest);
                }
                cpu
            };
            let cpu = median((0..RUNS).map(run).collect());
            let floor = |empty: &Server| {
                median((0..RUNS).map(|run| empty.drive(requests(run), DEPTH).0).collect())
            };
            figures.add(shape.name, Unit::Seconds, cpu).floor = empty.as_ref().map(floor);
        }
    }
    figures.add_mean("CPU for an everyday request", SHAPES.len()).is_headline = true;
}

type Argument<'a> = &'a dyn Fn(usize) -> String;

/// One set of integers and strings that every client uses.
pub fn hot_sets(options: &Options, contender: &Contender, figures: &mut Figures) {
    let member = |n: usize| if n.is_multiple_of(2) { n.to_string() } else { data::string(n) };
    let server = contender.start(Cores::One, &[]);
    for size in [10, 100, 1000] {
        server.connect().load(&["SADD", &format!("hot{size}")], (0..size).map(member));
        let commands: [(&str, usize, Argument); 3] = [
            ("SISMEMBER", 320_000, &|n| member(pick(n, 2 * size))),
            ("SADD", 320_000, &|n| member(pick(n, size))),
            ("SSCAN", 16_000, &|_| "0".into()),
        ];
        for (name, count, argument) in commands {
            let requests =
                || (0..options.scaled(count)).map(|n| format!("{name} hot{size} {}", argument(n)));
            let cpu = median((0..RUNS).map(|_| server.drive(requests(), DEPTH).0).collect());
            figures.add(format!("One set of {size}: {name}"), Unit::Seconds, cpu);
        }
    }
    let fill = |n: usize| {
        data::drawn(100, 10_000, n).fold(format!("SADD new:{n}"), |text, id| text + " " + &id)
    };
    let count = options.scaled(16_000);
    let run = |run: usize| server.drive((run * count..(run + 1) * count).map(fill), DEPTH).0;
    let cpu = median((0..RUNS).map(run).collect());
    figures.add("SADD of 100 small integers to a new key", Unit::Seconds, cpu);
}
