//! Sets of IDs against what people leave Redis's sets for: its bitmaps, and Roaring.
//!
//! A figure is the CPU to store a result in place of the last one, and to count it.

use rand::{SeedableRng, rngs::StdRng};

use crate::Options;
use crate::algebra::read_collection;
use crate::client::{Client, Pipeline};
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores, Server};

const RUN_LENGTH: usize = 2000;
/// A figure is the median of so many samples, each of about so many seconds.
const SAMPLES: usize = 7;
const SAMPLE_SECONDS: f64 = 0.03;

struct Collection {
    name: String,
    sets: Vec<Vec<u32>>,
}

#[derive(Clone, Copy)]
enum Work {
    And,
    Or,
    OrOfAll,
}

impl Work {
    const ALL: [(Work, &str); 3] =
        [(Work::And, "AND of two"), (Work::Or, "OR of two"), (Work::OrOfAll, "OR of all")];

    /// The operands of each command of one pipeline.
    fn operands(self, sets: usize) -> Vec<std::ops::Range<usize>> {
        let width = if let Work::OrOfAll = self { sets } else { 2 };
        (0..=sets - width).map(|first| first..first + width).collect()
    }
}

fn collections(options: &Options) -> Vec<Collection> {
    let made = |name: &str, sets: u64, count: usize, universe: usize, length: usize| {
        let set = |seed: u64| {
            let mut rng = StdRng::seed_from_u64(seed);
            let starts = rand::seq::index::sample(
                &mut rng,
                options.scaled(universe) - length,
                options.scaled(count),
            );
            let runs = starts.into_iter().flat_map(|start| start as u32..(start + length) as u32);
            runs.collect()
        };
        Collection { name: name.into(), sets: (0..sets).map(set).collect() }
    };
    let mut all = vec![
        made("Eight of 1M in 10M", 8, 1_000_000, 10_000_000, 1),
        made("Four of 1M in 100M", 4, 1_000_000, 100_000_000, 1),
        made("Four of 1M in 2^32", 4, 1_000_000, 1 << 32, 1),
        made("Four of 500 runs of 2,000 in 100M", 4, 500, 100_000_000, RUN_LENGTH),
    ];
    for path in &options.collection {
        let ids = |text: &str| text.split(',').filter_map(|id| id.trim().parse().ok()).collect();
        let sets = read_collection(path).expect("the collection is a zip of text files");
        let name = path.file_stem().unwrap_or_default().display().to_string();
        all.push(Collection { name, sets: sets.iter().map(|(_, text)| ids(text)).collect() });
    }
    all
}

/// `measure` gives the seconds that so many repeats take. This gives those of one.
fn sampled(mut measure: impl FnMut(usize) -> f64) -> f64 {
    let repeats = (SAMPLE_SECONDS / measure(1)).clamp(1.0, 2000.0) as usize;
    median((0..SAMPLES).map(|_| measure(repeats) / repeats as f64).collect())
}

pub fn cpu_of(server: &Server, client: &mut Client, pipeline: &Pipeline) -> f64 {
    sampled(|repeats| server.cpu(|| (0..repeats).for_each(|_| _ = client.send(pipeline))).0)
}

pub fn load_bits(client: &mut Client, key: &str, offsets: impl Iterator<Item = u32>) {
    let commands: Vec<String> = offsets.map(|offset| format!("SETBIT {key} {offset} 1")).collect();
    commands.chunks(4000).for_each(|commands| _ = client.send(&Pipeline::of(commands)));
}

impl Collection {
    fn add_memory(&self, bytes: usize, figures: &mut Figures) {
        let members: usize = self.sets.iter().map(Vec::len).sum();
        let each = bytes as f64 / members as f64;
        figures.add(format!("{}: memory a member", self.name), Unit::Bytes, each);
    }
}

fn add_times(all: &[Collection], times: Vec<[f64; 3]>, figures: &mut Figures) {
    for (collection, times) in all.iter().zip(times) {
        for ((_, work), seconds) in Work::ALL.into_iter().zip(times) {
            figures.add(format!("{}: {work}", collection.name), Unit::Seconds, seconds);
        }
    }
    figures.add_mean("All the algebra", 3 * all.len());
}

/// We hold sets, and a peer holds bitmaps.
fn in_server(collection: &Collection, contender: &Contender, figures: &mut Figures) -> [f64; 3] {
    let server = contender.start(Cores::One, &[]);
    let (mut client, mut bytes) = (server.connect(), 0);
    for (index, ids) in collection.sets.iter().enumerate() {
        let key = format!("s{index}");
        if contender.is_ours {
            client.load(&["SADD", &key], ids.iter().map(u32::to_string));
        } else {
            // The largest first, or else the string would have room to spare.
            load_bits(&mut client, &key, ids.iter().max().into_iter().chain(ids).copied());
        }
        bytes += client.run(&format!("MEMORY USAGE {key}")).count as usize;
    }
    collection.add_memory(bytes, figures);
    Work::ALL.map(|(work, name)| {
        let operands = work.operands(collection.sets.len());
        let commands = |range: &std::ops::Range<usize>| {
            let keys: String = range.clone().map(|index| format!(" s{index}")).collect();
            match (contender.is_ours, work) {
                (true, Work::And) => vec![format!("SINTERSTORE out{keys}")],
                (true, _) => vec![format!("SUNIONSTORE out{keys}")],
                (false, Work::And) => vec![format!("BITOP AND out{keys}"), "BITCOUNT out".into()],
                (false, _) => vec![format!("BITOP OR out{keys}"), "BITCOUNT out".into()],
            }
        };
        let seconds =
            cpu_of(&server, &mut client, &Pipeline::of(operands.iter().flat_map(commands)));
        let last = client.run(if contender.is_ours { "SCARD out" } else { "BITCOUNT out" });
        figures.agree(format!("{}: {name}", collection.name), last);
        seconds / operands.len() as f64
    })
}

/// The crate in this process, with what `host` takes for an empty command added to each result.
#[cfg(feature = "croaring")]
fn in_process(collection: &Collection, host: &Contender, figures: &mut Figures) -> [f64; 3] {
    use croaring::Bitmap;
    // SAFETY: it only reads the counters of the C library's allocator, which CRoaring uses.
    let allocated = || unsafe { libc::mallinfo2().uordblks + libc::mallinfo2().hblkhd };
    let tightest = |ids: &Vec<u32>| {
        let mut bitmap = Bitmap::of(ids);
        bitmap.run_optimize();
        bitmap.shrink_to_fit();
        bitmap
    };
    let before = allocated();
    let bitmaps: Vec<Bitmap> = collection.sets.iter().map(tightest).collect();
    collection.add_memory(allocated().saturating_sub(before), figures);
    let server = host.start(Cores::One, &[]);
    Work::ALL.map(|(work, name)| {
        let operands = work.operands(bitmaps.len());
        let pings = Pipeline::of(operands.iter().map(|_| "PING"));
        let empty = cpu_of(&server, &mut server.connect(), &pings);
        let (mut out, mut count) = (Bitmap::new(), 0);
        let seconds = sampled(|repeats| {
            let started = std::time::Instant::now();
            for range in operands.iter().cycle().take(repeats * operands.len()) {
                out = match (work, &bitmaps[range.clone()]) {
                    (Work::And, [left, right]) => left.and(right),
                    (_, [left, right]) => left.or(right),
                    (_, all) => Bitmap::fast_or(&all.iter().collect::<Vec<_>>()),
                };
                count = std::hint::black_box(out.cardinality());
            }
            started.elapsed().as_secs_f64()
        });
        let last = crate::client::Digest { count: count as i64, hash: 0 };
        figures.agree(format!("{}: {name}", collection.name), last);
        (seconds + empty) / operands.len() as f64
    })
}

/// The name of each column, and its figures.
pub fn round(options: &Options, contenders: &[Contender]) -> Vec<(String, Figures)> {
    let all = collections(options);
    let column = |name: String, run: &dyn Fn(&Collection, &mut Figures) -> [f64; 3]| {
        eprintln!("rivals: {name}");
        let mut figures = Figures::default();
        let times = all.iter().map(|collection| run(collection, &mut figures)).collect();
        add_times(&all, times, &mut figures);
        (name, figures)
    };
    let servers = contenders.iter().map(|it| {
        let name = if it.is_ours { it.name.clone() } else { format!("BITOP of {}", it.name) };
        column(name, &|collection, figures| in_server(collection, it, figures))
    });
    #[cfg(feature = "croaring")]
    let servers = servers.chain(std::iter::once_with(|| {
        let host = contenders.get(1).unwrap_or(&contenders[0]);
        let name = "CRoaring in process, plus an empty command".into();
        column(name, &|collection, figures| in_process(collection, host, figures))
    }));
    servers.collect()
}
