//! Runs this server and each peer in turn, over TCP on loopback, and compares them.

mod algebra;
mod audiences;
mod bits;
mod chart;
mod client;
mod cliffs;
mod data;
mod durability;
mod empty;
mod everyday;
mod eviction;
mod instructions;
mod memory;
mod proxy;
mod questions;
mod report;
mod requests;
mod rivals;
mod server;
mod shapes;
mod shared;
mod stalls;

use std::path::PathBuf;

use clap::Parser;

use self::report::{Figures, Row};
use self::server::Contender;

#[derive(Parser)]
pub struct Options {
    /// A redis-server or valkey-server to compare with; may be repeated
    #[arg(long)]
    peer: Vec<PathBuf>,
    /// A zip of text files, each one set of comma-separated members; may be repeated
    #[arg(long)]
    collection: Vec<PathBuf>,
    /// Names from the list below, or all, which leaves out only maximum
    #[arg(long, value_delimiter = ',', default_value = "algebra,collections,days,everyday,requests,memory,stalls",
        long_help = format!("Any of: {}, {RIVALS}; or all, which leaves out only maximum", SUITES.map(|suite| suite.0).join(", ")))]
    suite: Vec<String>,
    /// A redis-set to measure, in place of the one that is built with the benchmark
    #[arg(long, default_value = env!("CARGO_BIN_EXE_redis-set"), hide_default_value = true)]
    server: PathBuf,
    /// Hold this server to an instruction set, as its max-instruction-set does
    #[arg(long, default_value = "auto")]
    instruction_set: String,
    /// Run each suite so many times, the servers in turn, and report each figure's median
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Divide every size by a thousand, only to see that the benchmark works
    #[arg(long)]
    tiny: bool,
    /// The largest set of the cliffs suite
    #[arg(long, default_value_t = 10_000_000)]
    largest: usize,
    /// Draw the headline rows into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    /// Count instructions for each everyday request under callgrind, and fail if one has grown by
    /// 3% since the run that this file holds, if that had the same compiler. A missing file is written
    #[arg(long)]
    instructions: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    pub fn scaled(&self, count: usize) -> usize {
        if self.tiny { count.div_ceil(1000) } else { count }
    }
}

type Suite = fn(&Options, &Contender, &mut Figures);

const SUITES: [(&str, Suite); 28] = [
    ("algebra", algebra::generated),
    ("collections", algebra::collections),
    ("expressions", algebra::expressions),
    ("churn", shared::algebra),
    ("days", shared::days),
    ("shapes", shapes::suite),
    ("audiences", audiences::suite),
    ("questions", questions::suite),
    ("bits", bits::suite),
    ("cores", algebra::cores),
    ("everyday", everyday::suite),
    ("hot", everyday::hot_sets),
    ("requests", requests::points),
    ("transactions", requests::transactions),
    ("scripts", requests::scripts),
    ("eviction", eviction::suite),
    ("memory", memory::members),
    ("idle", memory::idle),
    ("connections", memory::connections),
    ("expiry", memory::expiry),
    ("stalls", stalls::suite),
    ("snapshots", durability::snapshots),
    ("log", durability::log),
    ("replicas", durability::replicas),
    ("proxy", proxy::suite),
    ("growth", cliffs::growth),
    ("cliffs", cliffs::sweep),
    ("maximum", cliffs::maximum),
];

/// A suite with columns of its own.
const RIVALS: &str = "rivals";

fn main() -> std::io::Result<()> {
    if std::env::args().nth(1).is_some_and(|first| first == empty::FLAG) {
        return empty::serve(std::env::args());
    }
    let options = Options::parse();
    if let Some(saved) = &options.instructions {
        return instructions::compare(&options, saved);
    }
    let is_known = |name: &&String| {
        ["all", RIVALS].contains(&name.as_str()) || SUITES.iter().any(|suite| suite.0 == *name)
    };
    if let Some(name) = options.suite.iter().find(|name| !is_known(name)) {
        return Err(std::io::Error::other(format!("there is no suite called {name}; try --help")));
    }
    let contenders: Vec<Contender> = [Contender::ours(&options.server, &options.instruction_set)]
        .into_iter()
        .chain(options.peer.iter().map(|path| Contender::peer(path)))
        .collect();
    let is_wanted = |name: &str| {
        options.suite.iter().any(|it| it == name || (it == "all" && name != "maximum"))
    };
    let mut rows: Vec<Row> = Vec::new();
    for (name, suite) in SUITES.into_iter().filter(|suite| is_wanted(suite.0)) {
        let run = |contender: &Contender| {
            eprintln!("{name}: {}", contender.name);
            let mut figures = Figures::default();
            suite(&options, contender, &mut figures);
            figures
        };
        let round = |_| report::join(contenders.iter().map(run).collect());
        rows.extend(report::medians((0..options.rounds).map(round).collect()));
    }
    println!("{}\n", contenders[0].describe_machine());
    let names: Vec<String> = contenders.iter().map(|it| it.name.clone()).collect();
    report::print(&names, &rows);
    if is_wanted(RIVALS) {
        let round = |_| rivals::round(&options, &contenders).into_iter().unzip();
        let (names, rounds): (Vec<Vec<String>>, Vec<_>) = (0..options.rounds).map(round).unzip();
        report::print(&names[0], &report::medians(rounds.into_iter().map(report::join).collect()));
    }
    options.chart.map_or(Ok(()), |path| std::fs::write(path, chart::draw(&contenders, &rows)))
}
