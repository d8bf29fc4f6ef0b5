//! Large sets of strings that overlap, which this server numbers in the background.

use std::time::{Duration, Instant};

use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::Options;
use crate::algebra::{STORES, timed};
use crate::client::{Client, Pipeline};
use crate::data::{self, scatter};
use crate::everyday::DEPTH;
use crate::memory::fresh;
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores, Server, until};
use crate::stalls::longest_wait;

const DAYS: usize = 14;
const RUNS: usize = 3;

/// Waits until the dictionary has had nothing to do for a second. The server is not asked to hurry.
pub fn settle(client: &mut Client) {
    let mut last_busy = Instant::now();
    while last_busy.elapsed() < Duration::from_secs(1) {
        std::thread::sleep(Duration::from_millis(50));
        if client.text("INFO memory").contains("dictionary_pending:1") {
            last_busy = Instant::now();
        }
    }
}

fn shuffled(numbers: std::ops::Range<usize>, seed: u64) -> impl Iterator<Item = String> {
    let mut numbers: Vec<usize> = numbers.collect();
    numbers.shuffle(&mut StdRng::seed_from_u64(seed));
    numbers.into_iter().map(data::string)
}

pub fn stores(client: &mut Client, name: &str, figures: &mut Figures) {
    let mut product = 1.0;
    for store in STORES {
        let work = Pipeline::of([format!("{store} out a b")]);
        product *= timed(client, &work, &Pipeline::of(["DEL out"])).0;
        figures.agree(format!("{store}, {name}"), client.run("SMEMBERS out"));
    }
    client.run("DEL out");
    figures.add(format!("The three STOREs, {name}"), Unit::Seconds, product.cbrt());
}

/// Two sets that share half, each filled in an order of its own.
pub fn algebra(options: &Options, contender: &Contender, figures: &mut Figures) {
    let (server, count) = (contender.start(Cores::One, &[]), options.scaled(1_000_000));
    let mut client = server.connect();
    let window = |set: usize, step: usize| {
        let start = set * count / 2 + step * count / 10;
        start..start + count
    };
    for (set, key) in ["a", "b"].into_iter().enumerate() {
        client.load(&["SADD", key], shuffled(window(set, 0), set as u64));
    }
    if contender.is_ours && !options.tiny {
        let mut seconds = 0.0;
        let is_numbered = || {
            std::thread::sleep(Duration::from_millis(10));
            client.info("dictionary_sets") == "2"
        };
        let wait = longest_wait(&server, "a", || seconds = until(is_numbered));
        figures.add("From loading two sets to their numbers, under writes", Unit::Seconds, seconds);
        figures.add("Longest wait of those writes", Unit::Seconds, wait);
    }
    // The client that waited has left members behind.
    client.run("DEL a");
    client.load(&["SADD", "a"], shuffled(window(0, 0), 2));
    settle(&mut client);
    stores(&mut client, "1M strings, filled in different orders", figures);
    // Each set is replaced twice over, a tenth at a time.
    for step in 0..20 {
        for (set, key) in ["a", "b"].into_iter().enumerate() {
            let (old, new) = (window(set, step), window(set, step + 1));
            client.load(&["SADD", key], shuffled(old.end..new.end, 3));
            client.load(&["SREM", key], shuffled(old.start..new.start, 4));
        }
    }
    stores(&mut client, "1M strings, straight after long churn", figures);
    settle(&mut client);
    stores(&mut client, "1M strings, settled after long churn", figures);
}

fn visitors(options: &Options, day: usize) -> impl Iterator<Item = String> {
    let ids = data::drawn(options.scaled(330_000), options.scaled(1_000_000), day);
    ids.map(|id| data::uuid(id.parse().expect("a number")))
}

fn lookups(options: &Options, server: &Server, figures: &mut Figures) {
    let known = |n: usize| data::uuid(scatter(n, 40) as usize % options.scaled(1_000_000));
    let twenty = |n: usize| (20 * n..20 * n + 20).map(known).collect::<Vec<_>>().join(" ");
    let mut measure = |name: &str, count: usize, request: &dyn Fn(usize) -> String| {
        let count = options.scaled(count);
        let run = |run| server.drive((run * count..(run + 1) * count).map(request), DEPTH).0;
        let cpu = median((0..RUNS).map(run).collect());
        figures.add(format!("CPU for {name}, on the 14 sets"), Unit::Seconds, cpu);
    };
    measure("SISMEMBER", 160_000, &|n| format!("SISMEMBER day{} {}", n % DAYS, known(n)));
    measure("SMISMEMBER of 20", 16_000, &|n| format!("SMISMEMBER day{} {}", n % DAYS, twenty(n)));
    measure("SADD of known UUIDs", 160_000, &|n| format!("SADD day{} {}", n % DAYS, known(n)));
    measure("SADD of new UUIDs", 160_000, &|n| format!("SADD day0 {}", data::uuid(n + (1 << 30))));
}

pub fn days(options: &Options, contender: &Contender, figures: &mut Figures) {
    let (mut server, before) = fresh(contender, &[]);
    let mut client = server.connect();
    for day in 0..DAYS {
        client.load(&["SADD", &format!("day{day}")], visitors(options, day));
    }
    settle(&mut client);
    let full = server.resident(options) - before;
    let each = full / (DAYS * options.scaled(330_000)) as f64;
    let name = "Memory a member, 14 sets of the same 1M UUIDs";
    figures.add(name, Unit::Bytes, each).is_headline = true;
    client.run("SAVE");

    let kept = visitors(options, 0).step_by(16);
    client.load(&["SADD", "chosen"], kept);
    client.send(&Pipeline::of(["SINTERSTORE kept day0 chosen", "DEL chosen"]));
    client.send(&Pipeline::of((0..DAYS).map(|day| format!("DEL day{day}"))));
    std::thread::sleep(Duration::from_millis(options.scaled(20_000) as u64));
    let held = (server.resident_now() - before).max(1.0);
    figures.add("Memory before deleting them", Unit::Bytes, full);
    figures.add("Memory 20 s later, with a sixteenth of one kept", Unit::Bytes, held);
    figures.agree("kept", client.run("SMEMBERS kept"));

    let (folder, mut restarts) = (server.folder.clone(), Vec::new());
    for _ in 0..RUNS {
        drop(server);
        let started = Instant::now();
        server = contender.start_in(folder.clone(), Cores::One, &[]);
        restarts.push(started.elapsed().as_secs_f64());
    }
    figures.add("Restart to first answer, the 14 sets", Unit::Seconds, median(restarts));
    figures.agree("day 3", server.connect().run("SMEMBERS day3"));
    server.resident(options);
    lookups(options, &server, figures);
}
