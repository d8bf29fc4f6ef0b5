//! The bit commands and HyperLogLog: server CPU for each request.

use crate::Options;
use crate::client::Pipeline;
use crate::data::{self, scatter};
use crate::everyday::DEPTH;
use crate::report::{Figures, Unit, median};
use crate::rivals::{cpu_of, load_bits};
use crate::server::{Contender, Cores};

const RUNS: usize = 3;

/// How a bitmap was made.
#[derive(Clone, Copy)]
enum Making {
    Shuffled,
    Ascending,
}

const BITMAPS: [(&str, usize, usize, Making); 3] = [
    ("1 bit in 10, of 10M, set at random", 1_000_000, 10_000_000, Making::Shuffled),
    ("1 bit in 10, of 10M, set in order", 1_000_000, 10_000_000, Making::Ascending),
    ("1 bit in 1,000, of 100M", 100_000, 100_000_000, Making::Shuffled),
];

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    let count = options.scaled(320_000);
    for (name, ones, length, making) in BITMAPS {
        let (server, length) = (contender.start(Cores::One, &[]), options.scaled(length));
        let mut client = server.connect();
        for key in 0..4 {
            let drawn = data::drawn(options.scaled(ones), length, key);
            let mut offsets: Vec<u32> = drawn.filter_map(|offset| offset.parse().ok()).collect();
            if let Making::Ascending = making {
                offsets.sort_unstable();
            }
            load_bits(&mut client, &format!("b{key}"), offsets.into_iter());
        }
        let commands = [
            "BITOP AND out b0 b1",
            "BITOP OR out b0 b1",
            "BITOP OR out b0 b1 b2 b3",
            "BITOP ONE out b0 b1 b2 b3",
            "BITOP NOT out b0",
            "BITCOUNT b0",
        ];
        for command in commands {
            // Valkey lacks that operator.
            if command.contains("ONE") && contender.name.starts_with("Valkey") {
                continue;
            }
            let seconds = cpu_of(&server, &mut client, &Pipeline::of([command]));
            figures.add(format!("{name}: {command}"), Unit::Seconds, seconds);
        }
        figures.agree(name, client.run("GET out"));
        let offset = |n: usize| scatter(n, 40) as usize % length;
        let requests: [(&str, &dyn Fn(usize) -> String); 2] = [
            ("GETBIT", &|n| format!("GETBIT b{} {}", n % 4, offset(n))),
            ("SETBIT", &|n| {
                format!("SETBIT b{} {} {}", n / 64 % 4, offset(n / 64 * 32 + n % 32), !n >> 5 & 1)
            }),
        ];
        for (command, request) in requests {
            let run = |_| server.drive((0..count).map(request), DEPTH).0;
            let seconds = median((0..RUNS).map(run).collect());
            figures.add(format!("{name}: {command}"), Unit::Seconds, seconds);
        }
    }
    hyperloglogs(count, contender, figures);
}

fn hyperloglogs(count: usize, contender: &Contender, figures: &mut Figures) {
    for (name, each) in [("sparse, up to 1,000 elements", 1000), ("dense", 40_000)] {
        let (server, keys) = (contender.start(Cores::One, &[]), count.div_ceil(each));
        let adding = |run: usize| {
            let request = |n: usize| format!("PFADD h{run}:{} {}", n % keys, data::string(n));
            server.drive((0..count).map(request), DEPTH).0
        };
        let seconds = median((0..RUNS).map(adding).collect());
        figures.add(format!("PFADD, {name}"), Unit::Seconds, seconds);
        for (command, rest) in [("PFCOUNT of one, unchanged", ""), ("PFCOUNT of two", " h1:0")] {
            let requests = || (0..count / 50).map(|n| format!("PFCOUNT h0:{}{rest}", n % keys));
            let (seconds, digest) = server.drive(requests(), DEPTH);
            figures.agree(command, digest);
            figures.add(format!("{command}, {name}"), Unit::Seconds, seconds);
        }
    }
}
