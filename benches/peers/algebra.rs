//! Set algebra on large sets: the time from a request to its reply.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use crate::Options;
use crate::client::{Client, Digest, Pipeline};
use crate::data::Kind;
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores};
use crate::shared::settle;

pub const STORES: [&str; 3] = ["SINTERSTORE", "SUNIONSTORE", "SDIFFSTORE"];
/// A figure is the median of at least this many runs, and of more while they take under a second.
const RUNS: std::ops::Range<usize> = 3..41;

/// Freeing may go on in the background, so a run waits this long. It then finds the caches cold.
const PAUSE: Duration = Duration::from_millis(10);

/// Runs `work` again and again, with `reset` outside the time.
pub fn timed(client: &mut Client, work: &Pipeline, reset: &Pipeline) -> (f64, Digest) {
    timed_after(PAUSE, client, work, reset)
}

fn timed_after(
    pause: Duration,
    client: &mut Client,
    work: &Pipeline,
    reset: &Pipeline,
) -> (f64, Digest) {
    let mut times = Vec::new();
    loop {
        client.send(reset);
        std::thread::sleep(pause);
        let (seconds, digest) = client.time(work);
        times.push(seconds);
        if times.len() == RUNS.end || (times.len() >= RUNS.start && times.iter().sum::<f64>() > 1.0)
        {
            return (median(times), digest);
        }
    }
}

fn stores(options: &Options, client: &mut Client, kind: Kind, suffix: &str, figures: &mut Figures) {
    client.load(&["SADD", "a"], kind.members(0, options.scaled(1_000_000)));
    client.load(&["SADD", "b"], kind.members(1, options.scaled(1_000_000)));
    if matches!(kind, Kind::Strings) {
        settle(client);
    }
    for store in STORES {
        let name = format!("{store}, 1M {}{suffix}", kind.name());
        let (seconds, _) =
            timed(client, &Pipeline::of([format!("{store} out a b")]), &Pipeline::of(["DEL out"]));
        figures.agree(&name, client.run("SMEMBERS out"));
        figures.add(name, Unit::Seconds, seconds);
    }
    figures.add_mean(format!("The three STOREs, 1M {}{suffix}", kind.name()), 3).is_headline =
        suffix.is_empty();
}

/// On IDs, waking from the pause takes as long as the work does. A busy server has no pause.
fn stores_back_to_back(client: &mut Client, figures: &mut Figures) {
    let reset = Pipeline::of(["DEL out"]);
    for store in STORES {
        let work = Pipeline::of([format!("{store} out a b")]);
        let (seconds, _) = timed_after(Duration::ZERO, client, &work, &reset);
        figures.add(format!("{store}, 1M IDs, back to back"), Unit::Seconds, seconds);
    }
    figures.add_mean("The three STOREs, 1M IDs, back to back", 3);
    let (seconds, _) = timed(client, &Pipeline::of(["PING"]), &reset);
    figures.add("PING after the pause", Unit::Seconds, seconds);
}

pub fn generated(options: &Options, contender: &Contender, figures: &mut Figures) {
    for kind in [Kind::Ids, Kind::WideIds, Kind::Strings] {
        let server = contender.start(Cores::One, &[]);
        let mut client = server.connect();
        stores(options, &mut client, kind, "", figures);
        if matches!(kind, Kind::Ids) {
            stores_back_to_back(&mut client, figures);
        }
    }
}

pub fn cores(options: &Options, contender: &Contender, figures: &mut Figures) {
    for (cores, suffix) in [(Cores::One, " as text, one core"), (Cores::All, " as text, all cores")]
    {
        if contender.is_ours {
            stores(
                options,
                // As text, which is long work.
                &mut contender.start(cores, &["--dictionary-min-members", "0"]).connect(),
                Kind::Strings,
                suffix,
                figures,
            );
        }
    }
}

/// The sets of a collection, in the order of their names.
pub fn read_collection(path: &Path) -> zip::result::ZipResult<Vec<(String, String)>> {
    let (mut archive, mut sets) = (zip::ZipArchive::new(std::fs::File::open(path)?)?, Vec::new());
    for index in 0..archive.len() {
        let (mut file, mut text) = (archive.by_index(index)?, String::new());
        file.read_to_string(&mut text)?;
        sets.extend(
            file.is_file().then(|| (String::from_utf8_lossy(file.name_raw()).into(), text)),
        );
    }
    sets.sort();
    Ok(sets)
}

pub fn collections(options: &Options, contender: &Contender, figures: &mut Figures) {
    for path in &options.collection {
        let sets =
            read_collection(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let (server, name) =
            (contender.start(Cores::One, &[]), path.file_stem().unwrap_or_default().display());
        let (mut client, mut total) = (server.connect(), 0.0);
        for (index, (_, text)) in sets.iter().enumerate() {
            client.load(
                &["SADD", &format!("s{index}")],
                text.split(',').map(str::trim).filter(|it| !it.is_empty()),
            );
        }
        let each = |command: &dyn Fn(usize) -> String| Pipeline::of((1..sets.len()).map(command));
        for store in STORES {
            let work = each(&|at| format!("{store} out{at} s{} s{at}", at - 1));
            let (seconds, sizes) = timed(&mut client, &work, &each(&|at| format!("DEL out{at}")));
            eprintln!(
                "    {store} over {name}: {} members, {}",
                sizes.count,
                Unit::Seconds.show(seconds)
            );
            figures.agree(
                format!("{store}, {name}"),
                client.send(&each(&|at| format!("SMEMBERS out{at}"))),
            );
            total += seconds;
        }
        figures
            .add(format!("The three STOREs over neighbours, {name}"), Unit::Seconds, total)
            .is_headline = true;
    }
}

/// A peer is given whichever of these is quickest for it.
const SEQUENCES: [&[&str]; 3] = [
    &["SINTERSTORE t phone case", "SDIFFSTORE t2 t optout mailed", "UNLINK t t2"],
    &["SINTERSTORE t phone case", "SDIFFSTORE t t optout mailed", "UNLINK t"],
    &["SDIFFSTORE t phone optout mailed", "SINTERCARD 2 t case", "UNLINK t"],
];

pub fn expressions(options: &Options, contender: &Contender, figures: &mut Figures) {
    for kind in [Kind::Ids, Kind::Strings] {
        let (server, count) = (contender.start(Cores::One, &[]), options.scaled(1_000_000));
        let mut client = server.connect();
        for (index, key) in ["phone", "case", "optout", "mailed"].into_iter().enumerate() {
            match kind {
                Kind::Ids => client.load(&["SADD", key], kind.members(index, count)),
                // Each is half of one population, so that every operator has work to do.
                _ => {
                    let chosen = crate::data::drawn(count, count * 2, index);
                    client.load(&["SADD", key], chosen.map(|id| format!("user{id:0>11}:")));
                }
            }
        }
        if matches!(kind, Kind::Strings) {
            settle(&mut client);
        }
        let (nothing, name) =
            (Pipeline::default(), format!("Count ($1 & $2) - ($3 or $4), 1M {}", kind.name()));
        let (seconds, result) = if contender.is_ours {
            timed(
                &mut client,
                &Pipeline::of(["SQUERYCARD 4 phone case optout mailed ($1&$2)-($3|$4)"]),
                &nothing,
            )
        } else {
            let times =
                SEQUENCES.map(|sequence| timed(&mut client, &Pipeline::of(sequence), &nothing).0);
            client.run(SEQUENCES[0][0]);
            (times.into_iter().fold(f64::MAX, f64::min), client.run(SEQUENCES[0][1]))
        };
        figures.agree(&name, result);
        figures.add(name, Unit::Seconds, seconds);
    }
}
