//! Pages, thresholds, overlaps and imports. A peer gets the quickest way that it has.

use roaring::RoaringBitmap;

use crate::Options;
use crate::algebra::timed;
use crate::client::{Client, Digest, Pipeline};
use crate::data::Kind;
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores};

const FACETS: usize = 100;
const DAYS: usize = 30;
/// The facets are this many different sets, over and over, which spares a peer most of 4 GB. Here
/// each has memory of its own.
const DISTINCT: usize = DAYS;

/// The smallest hundred past `ARGV[1]`, with no stored result to sort.
const PAGE_SCRIPT: &str = "local page, id = {}, tonumber(ARGV[1])
while #page < 100 and id < tonumber(ARGV[2]) do
  local ids = {}
  for i = 1, 2000 do ids[i] = id + i end
  local found = {}
  for i, is in ipairs(redis.call('smismember', KEYS[1], unpack(ids))) do
    if is == 1 then found[#found + 1] = ids[i] end
  end
  for i, is in ipairs(#found > 0 and redis.call('smismember', KEYS[2], unpack(found)) or {}) do
    if is == 1 and #page < 100 then page[#page + 1] = tostring(found[i]) end
  end
  id = id + 2000
end
return page";

pub fn keys(count: usize) -> String {
    (0..count).map(|index| format!("s{index}")).collect::<Vec<_>>().join(" ")
}

/// Pages at nine places, one after another.
fn pages(client: &mut Client, range: usize, request: impl Fn(usize) -> Pipeline) -> (f64, Digest) {
    let all: Vec<_> = (1..10).map(|tenth| client.time(&request(range * tenth / 10))).collect();
    (median(all.iter().map(|it| it.0).collect()), all[0].1)
}

fn page(range: usize, contender: &Contender, client: &mut Client, figures: &mut Figures) {
    let names =
        ["by AFTER (peers: store and sort)", "by AFTER (peers: a script that tries each ID)"];
    if contender.is_ours {
        let request =
            |after| Pipeline::of([format!("SQUERY 2 s0 s1 $1&$2 ASC AFTER {after} LIMIT 100")]);
        let (seconds, digest) = pages(client, range, request);
        figures.agree("a page", digest);
        names
            .iter()
            .for_each(|it| _ = figures.add(format!("A page of 100 {it}"), Unit::Seconds, seconds));
        return;
    }
    let sorting = Pipeline::of(["SINTERSTORE t s0 s1", "SORT t LIMIT 50 100", "UNLINK t"]);
    let sorted = timed(client, &sorting, &Pipeline::default()).0;
    let (tried, digest) = pages(client, range, |after| {
        let (mut request, after, end) = (Pipeline::default(), after.to_string(), range.to_string());
        request.push(&["EVAL", PAGE_SCRIPT, "2", "s0", "s1", &after, &end].map(str::as_bytes));
        request
    });
    figures.agree("a page", digest);
    for (name, seconds) in names.iter().zip([sorted, tried]) {
        figures.add(format!("A page of 100 {name}"), Unit::Seconds, seconds);
    }
}

/// A peer takes many seconds, and runs once.
fn measure(contender: &Contender, client: &mut Client, work: &Pipeline) -> (f64, Digest) {
    if contender.is_ours { timed(client, work, &Pipeline::default()) } else { client.time(work) }
}

fn threshold(contender: &Contender, client: &mut Client, figures: &mut Figures) {
    let days = keys(DAYS);
    let (seconds, count) = if contender.is_ours {
        let work = Pipeline::of([format!("SQUERYCARD {DAYS} {days} atleast(3,$1..${DAYS})")]);
        measure(contender, client, &work)
    } else {
        let summing = client.time(&Pipeline::of([format!("ZUNIONSTORE t {DAYS} {days}")])).0;
        let (counting, count) = client.time(&Pipeline::of(["ZCOUNT t 3 +inf"]));
        client.run("DEL t");
        (summing + counting, count)
    };
    figures.agree("atleast", count);
    figures.add("Count atleast(3, ...) over 30 sets (peers: ZUNIONSTORE)", Unit::Seconds, seconds);
}

fn overlap(contender: &Contender, client: &mut Client, figures: &mut Figures) {
    let work = if contender.is_ours {
        for index in DISTINCT..FACETS {
            let bitmap = client.bytes(&format!("SQUERY 1 s{} $1 AS ROARING32", index % DISTINCT));
            let mut copy = Pipeline::default();
            copy.push(&[b"SIMPORT", format!("s{index}").as_bytes(), b"ROARING32", &bitmap]);
            client.send(&copy);
        }
        Pipeline::of([format!("SOVERLAP {} audience {} $1", FACETS + 1, keys(FACETS))])
    } else {
        let both = |index| [format!("SINTERCARD 2 audience s{index}"), format!("SCARD s{index}")];
        Pipeline::of((0..FACETS).flat_map(|index| both(index % DISTINCT)))
    };
    let (seconds, mut digest) = measure(contender, client, &work);
    // Only the numbers compare. Ours also has each key and each similarity.
    digest.count -= if contender.is_ours { 2 * FACETS as i64 } else { 0 };
    figures.agree("overlaps", Digest { hash: 0, ..digest });
    figures.add("SOVERLAP of one set with 100 (peers: SINTERCARD)", Unit::Seconds, seconds);
}

fn import(options: &Options, contender: &Contender, figures: &mut Figures) {
    let server = contender.start(Cores::One, &[]);
    let mut client = server.connect();
    let ids = Kind::Ids.members(0, options.scaled(20_000_000));
    let bitmap: RoaringBitmap = ids.map(|id| id.parse::<u32>().expect("a number")).collect();
    let mut work = Pipeline::default();
    let (seconds, added) = if contender.is_ours {
        let mut bytes = Vec::new();
        bitmap.serialize_into(&mut bytes).expect("it fits");
        work.push(&[b"SIMPORT", b"s", b"ROARING32", &bytes]);
        timed(&mut client, &work, &Pipeline::of(["DEL s"]))
    } else {
        work.extend(&["SADD", "s"], bitmap.iter().map(|id| id.to_string()));
        client.time(&work)
    };
    figures.agree("an import", added);
    figures.add("SIMPORT of 20M IDs (peers: pipelined SADD)", Unit::Seconds, seconds);
}

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    let (server, count) = (contender.start(Cores::One, &[]), options.scaled(1_000_000));
    let mut client = server.connect();
    for index in 0..DISTINCT {
        client.load(&["SADD", &format!("s{index}")], Kind::Ids.members(index, count));
    }
    client.load(&["SADD", "audience"], Kind::Ids.members(FACETS, count));
    server.resident(options);
    page(10 * count, contender, &mut client, figures);
    overlap(contender, &mut client, figures);
    threshold(contender, &mut client, figures);
    drop(server);
    import(options, contender, figures);
}
