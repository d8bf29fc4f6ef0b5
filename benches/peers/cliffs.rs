//! A sweep of shapes and sizes, to find any on which a peer is ahead.

use std::time::Instant;

use crate::Options;
use crate::algebra::{STORES, timed};
use crate::client::{BATCH, Pipeline};
use crate::data::{self, scatter};
use crate::memory::{fresh, load_sets};
use crate::report::{Figures, Unit};
use crate::server::{Contender, Cores, wait_for_calm};

/// Small sets are measured in such numbers that they have this many members together.
const TOTAL: usize = 200_000;
/// Members of 1 KB stop at this many to a set.
const MOST_LONG: usize = 100_000;

type Shape = fn(usize) -> String;

const SHAPES: [(&str, Shape); 7] = [
    ("dense", |n| n.to_string()),
    ("sparse 32-bit", |n| scatter(n, 32).to_string()),
    ("64-bit", |n| (scatter(n, 64) as i64).to_string()),
    ("negative", |n| (-7 * n as i64 - 1).to_string()),
    ("UUID", data::uuid),
    ("1 KB", |n| data::string(n).repeat(64)),
    ("mixed", |n| if n % 2 == 0 { n.to_string() } else { data::string(n) }),
];

/// Each time is the server's processor time for one member.
fn cell(
    options: &Options,
    contender: &Contender,
    name: &str,
    shape: Shape,
    size: usize,
    figures: &mut Figures,
) {
    let total = options.scaled(TOTAL);
    let sets = (total / size).max(1);
    let (server, before) = fresh(contender, &[]);
    let (mut client, members) = (server.connect(), (sets * size) as f64);
    let mut fill = |prefix: &str, shift: usize| match sets {
        1 => client.load(&["SADD", &format!("{prefix}:0")], (shift..shift + size).map(shape)),
        _ => load_sets(&mut client, prefix, sets, |at| {
            (at * size + shift..(at + 1) * size + shift).map(shape)
        }),
    };
    let (cpu, ()) = server.cpu(|| fill("a", 0));
    figures.add(format!("{name}: add"), Unit::Seconds, cpu / members);
    figures.add(
        format!("{name}: memory"),
        Unit::Bytes,
        (server.resident(options) - before) / members,
    );
    fill("b", size / 2);
    let mut measure = |what: &str, commands: Vec<String>, units: f64, is_random: bool| {
        let pipelines: Vec<Pipeline> = commands.chunks(BATCH).map(Pipeline::of).collect();
        let (cpu, digests) =
            server.cpu(|| pipelines.iter().map(|it| client.send(it)).collect::<Vec<_>>());
        digests
            .into_iter()
            .filter(|_| !is_random)
            .for_each(|digest| figures.agree(format!("{name}: {what}"), digest));
        figures.add(format!("{name}: {what}"), Unit::Seconds, cpu / units);
    };
    let each = |command: &dyn Fn(usize) -> String| (0..sets).map(command).collect::<Vec<_>>();
    let lookup = |n| {
        format!(
            "SISMEMBER b:{} {}",
            n % sets,
            shape(n % sets * size + scatter(n, 40) as usize % size)
        )
    };
    measure("lookup", (0..total).map(lookup).collect(), total as f64, false);
    measure("list", each(&|at| format!("SMEMBERS a:{at}")), members, false);
    let stores =
        STORES.iter().flat_map(|store| each(&|at| format!("{store} {store}:{at} a:{at} b:{at}")));
    measure("algebra", stores.collect(), members, false);
    let pops = total.min(sets * size);
    measure(
        "drain",
        (0..pops).map(|n| format!("SPOP a:{}", n % sets)).collect(),
        pops as f64,
        true,
    );
}

fn orders(options: &Options, contender: &Contender, figures: &mut Figures) {
    let count = options.scaled(1 << 20).next_power_of_two();
    let orders: [(&str, &dyn Fn(usize) -> u64); 3] = [
        ("ascending", &|n| n as u64),
        ("descending", &|n| (count - n) as u64),
        ("random", &|n| scatter(n, count.ilog2())),
    ];
    for ((name, order), gap) in
        orders.into_iter().flat_map(|order| [1, 30, 4000, 1 << 40].map(|gap| (order, gap)))
    {
        let server = contender.start(Cores::One, &[]);
        let (cpu, ()) = server.cpu(|| {
            server.connect().load(&["SADD", "s"], (0..count).map(|n| (order(n) * gap).to_string()))
        });
        figures.add(
            format!("1M integers {gap} apart: add {name}"),
            Unit::Seconds,
            cpu / count as f64,
        );
    }
}

fn uneven(options: &Options, contender: &Contender, figures: &mut Figures) {
    for (name, shape) in [SHAPES[0], SHAPES[2], SHAPES[4]] {
        let (server, size) = (contender.start(Cores::One, &[]), options.scaled(1000));
        let mut client = server.connect();
        client.load(&["SADD", "huge"], (0..size * 1000).map(shape));
        client.load(&["SADD", "tiny"], (0..10).map(|n| shape(n * size * 200)));
        load_sets(&mut client, "s", 1000, |at| {
            (0..size).map(move |n| shape(scatter(at * size + n, 40) as usize % (size * 1000)))
        });
        let keys: String = (0..1000).map(|at| format!(" s:{at}")).collect();
        let cases = [
            ("1,000 intersections of 10 with 1M", Pipeline::of(["SINTER huge tiny"; 1000])),
            ("1,000 differences of 10 and 1M", Pipeline::of(["SDIFF tiny huge"; 1000])),
            ("union of 10 and 1M", Pipeline::of(["SUNIONSTORE out tiny huge"])),
            ("union of 1,000 sets of 1,000", Pipeline::of([format!("SUNIONSTORE out{keys}")])),
        ];
        for (what, work) in cases {
            let (seconds, digest) = timed(&mut client, &work, &Pipeline::of(["DEL out"]));
            figures.agree(what, digest);
            figures.add(format!("{name}: {what}"), Unit::Seconds, seconds);
        }
        let (cpu, _) = server
            .cpu(|| client.send(&Pipeline::of(vec![format!("SPOP huge {}", size * 10); 100])));
        figures.add(format!("{name}: drain 1M in 100 draws"), Unit::Seconds, cpu);
    }
}

pub fn growth(options: &Options, contender: &Contender, figures: &mut Figures) {
    for (what, head) in [("a set", "SADD s "), ("the keyspace", "INCR ")] {
        wait_for_calm(options);
        let server = contender.start(Cores::One, &[]);
        let (mut client, count) = (server.connect(), options.scaled(10_000_000));
        let batch = |start: usize| {
            client
                .time(&Pipeline::of(
                    (start..start + 100).map(|n| head.to_owned() + &data::string(n)),
                ))
                .0
        };
        let longest = (0..count).step_by(100).map(batch).fold(0.0, f64::max);
        figures.add(
            format!("Longest 100 writes while {what} grows to {count}"),
            Unit::Seconds,
            longest,
        );
    }
}

pub fn sweep(options: &Options, contender: &Contender, figures: &mut Figures) {
    let sizes = [1, 10, 100, 1000, 100_000, 10_000_000];
    for (name, shape) in SHAPES {
        let largest = options.scaled(if name == "1 KB" {
            MOST_LONG.min(options.largest)
        } else {
            options.largest
        });
        for size in
            sizes.into_iter().filter(|&size| size <= largest && (!options.tiny || size == 100))
        {
            cell(options, contender, &format!("{name}, {size}"), shape, size, figures);
        }
    }
    orders(options, contender, figures);
    uneven(options, contender, figures);
}

/// The most that a set is documented to hold. No peer has the memory for it.
pub fn maximum(options: &Options, contender: &Contender, figures: &mut Figures) {
    if !contender.is_ours {
        return;
    }
    let ((server, before), count) = (fresh(contender, &[]), options.scaled(u32::MAX as usize));
    let (mut client, started) = (server.connect(), Instant::now());
    for start in (0..count).step_by(BATCH * 16) {
        let mut pipeline = Pipeline::default();
        (start..count.min(start + BATCH * 16))
            .step_by(BATCH)
            .for_each(|from| pipeline.add_range(from..count.min(from + BATCH)));
        client.send(&pipeline);
        if start % (1 << 28) < BATCH * 16 {
            eprintln!("    {start} members");
        }
    }
    figures.add(format!("Load {count} members"), Unit::Seconds, started.elapsed().as_secs_f64());
    figures.add(
        format!("Memory of {count} members"),
        Unit::Bytes,
        server.resident(options) - before,
    );
    assert_eq!(client.run("SCARD s").count, count as i64);
    assert_eq!(client.run(&format!("SMISMEMBER s 0 {} {count} -1", count - 1)).count, 2);
    let draws: Vec<usize> =
        (0..1000).map(|_| client.text("SPOP s").parse().expect("a member")).collect();
    let upper = draws.iter().filter(|&&draw| (count / 2..count).contains(&draw)).count();
    assert!((400..600).contains(&upper), "{upper} of 1,000 draws are from the upper half");
    assert_eq!(client.run("SUNIONCARD 2 s s").count, count as i64 - 1000);
}
