//! The members that most sets hold, and the sets most like one. A peer gets the quickest way that it has.

use crate::Options;
use crate::algebra::timed;
use crate::audiences::keys;
use crate::client::{Client, Digest, Pipeline};
use crate::data::drawn;
use crate::memory::load_sets;
use crate::report::{Figures, Unit};
use crate::server::{Contender, Cores};

/// The best ten overlaps with the first key, as a script finds them.
const BEST_SCRIPT: &str = "\
local overlaps = {}
for i = 2, #KEYS do overlaps[i - 1] = redis.call('sintercard', 2, KEYS[1], KEYS[i]) end
table.sort(overlaps, function(a, b) return a > b end)
return {unpack(overlaps, 1, 10)}";

fn tally(
    contender: &Contender,
    name: &str,
    sets: usize,
    size: usize,
    universe: usize,
    figures: &mut Figures,
) {
    let server = contender.start(Cores::One, &[]);
    let mut client = server.connect();
    for index in 0..sets {
        client.load(&["SADD", &format!("s{index}")], drawn(size, universe, index));
    }
    let keys = keys(sets);
    let (seconds, sum) = if contender.is_ours {
        let work = Pipeline::of([format!("STALLY {sets} {keys} TOP 10")]);
        let (seconds, rows) = timed(&mut client, &work, &Pipeline::default());
        // Each member counts as one.
        (seconds, rows.count - 10)
    } else {
        let work = Pipeline::of([format!("ZUNIONSTORE t {sets} {keys}"), "ZREVRANGE t 0 9".into()]);
        let is_long = sets * size > 10_000_000;
        let reset = Pipeline::of(["DEL t"]);
        let seconds =
            if is_long { client.time(&work).0 } else { timed(&mut client, &work, &reset).0 };
        (seconds, best_scores(&mut client))
    };
    // A sorted set breaks ties in another order, so only the counts compare.
    figures.agree(name, Digest { count: sum, hash: 0 });
    figures.add(format!("STALLY TOP 10 over {name} (peers: ZUNIONSTORE)"), Unit::Seconds, seconds);
}

fn best_scores(client: &mut Client) -> i64 {
    let score = |rank: usize| client.text(&format!("ZREVRANGE t {rank} {rank} WITHSCORES"));
    (0..10).map(score).map(|score| score.parse::<i64>().expect("a count")).sum()
}

fn best_overlaps(options: &Options, contender: &Contender, figures: &mut Figures) {
    let (server, sets) = (contender.start(Cores::One, &[]), options.scaled(10_000));
    let mut client = server.connect();
    load_sets(&mut client, "s", sets + 1, |index| drawn(1000, 1_000_000, index));
    let names: Vec<String> = (0..=sets).map(|index| format!("s:{index}")).collect();
    let none = Pipeline::default();
    let (seconds, sum) = if contender.is_ours {
        let work = Pipeline::of([format!("SOVERLAP {} {} $1 TOP 10", sets + 1, names.join(" "))]);
        let (seconds, rows) = timed(&mut client, &work, &none);
        // Each row also has its key, its size and its similarity.
        (seconds, rows.count - 10 * 1002)
    } else {
        let (mut script, count) = (Pipeline::default(), names.len().to_string());
        let words =
            ["EVAL", BEST_SCRIPT, &count].into_iter().chain(names.iter().map(String::as_str));
        script.push(&words.map(str::as_bytes).collect::<Vec<_>>());
        let (scripted, best) = timed(&mut client, &script, &none);
        let each = Pipeline::of(names[1..].iter().map(|name| format!("SINTERCARD 2 s:0 {name}")));
        (scripted.min(timed(&mut client, &each, &none).0), best.count)
    };
    let name = "SOVERLAP TOP 10 of one set with 10,000 of 1,000 IDs (peers: SINTERCARD)";
    figures.agree(name, Digest { count: sum, hash: 0 });
    figures.add(name, Unit::Seconds, seconds);
}

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    tally(contender, "500 sets of 500 IDs", 500, 500, 1_000_000, figures);
    let size = options.scaled(1_000_000);
    tally(contender, "30 sets of 1M IDs", 30, size, 10 * size, figures);
    best_overlaps(options, contender, figures);
}
