//! What members, connections and deadlines take: the growth of resident memory in a new server.

use std::time::Duration;

use crate::Options;
use crate::client::{BATCH, Client, Pipeline};
use crate::data::{self, Kind};
use crate::report::{Figures, Unit};
use crate::requests::load;
use crate::server::{Contender, Cores, Server};

/// A new server, and its resident bytes once it has served a little.
pub fn fresh(contender: &Contender, flags: &[&str]) -> (Server, f64) {
    let server = contender.start(Cores::One, flags);
    server.connect().send(&Pipeline::of(["SADD warm a", "DEL warm"]));
    let resident = server.resident_now();
    (server, resident)
}

/// Fills `count` sets, with many small ones to a pipeline.
pub fn load_sets<I: Iterator<Item = String>>(
    client: &mut Client,
    prefix: &str,
    count: usize,
    members: impl Fn(usize) -> I,
) {
    for start in (0..count).step_by(BATCH / 10) {
        let mut pipeline = Pipeline::default();
        for index in start..count.min(start + BATCH / 10) {
            pipeline.extend(&["SADD", &format!("{prefix}:{index}")], members(index));
        }
        client.send(&pipeline);
    }
}

pub fn members(options: &Options, contender: &Contender, figures: &mut Figures) {
    let mut measure =
        |name: &str, members: usize, is_headline: bool, fill: &dyn Fn(&mut Client)| {
            let (server, before) = fresh(contender, &[]);
            fill(&mut server.connect());
            let each = (server.resident(options) - before) / members as f64;
            figures.agree(
                name,
                server.connect().send(&Pipeline::of(["SCARD s", "SMEMBERS s:7", "DBSIZE"])),
            );
            figures.add(format!("Memory a member, {name}"), Unit::Bytes, each).is_headline =
                is_headline;
        };
    for (kind, millions) in [(Kind::Ids, 2), (Kind::WideIds, 1), (Kind::Strings, 1)] {
        let count = options.scaled(millions * 1_000_000);
        let fill = |client: &mut Client| client.load(&["SADD", "s"], kind.members(0, count));
        measure(
            &format!("{millions}M {}", kind.name()),
            count,
            !matches!(kind, Kind::WideIds),
            &fill,
        );
    }
    let sets = options.scaled(200_000);
    let strings = |client: &mut Client| {
        load_sets(client, "s", sets, |at| (at * 10..at * 10 + 10).map(data::string))
    };
    measure("200,000 sets of ten strings", sets * 10, false, &strings);
    let sets = options.scaled(30_000);
    let ids =
        |client: &mut Client| load_sets(client, "s", sets, |at| data::drawn(100, 1_000_000, at));
    measure("30,000 sets of 100 IDs", sets * 100, false, &ids);
}

/// The system gathers small pages into huge ones every ten seconds, whether or not they are full.
pub fn idle(options: &Options, contender: &Contender, figures: &mut Figures) {
    let ((server, before), count) = (fresh(contender, &[]), options.scaled(1_000_000));
    let mut client = server.connect();
    client.load(&["SADD", "a"], Kind::WideIds.members(0, count));
    client.load(&["SADD", "b"], Kind::WideIds.members(1, count));
    client.send(&Pipeline::of(["SUNIONSTORE out a b", "DEL out"]));
    for (when, millis) in [("at first", 0), ("after 30 s idle", 30_000)] {
        std::thread::sleep(Duration::from_millis(options.scaled(millis) as u64));
        let each = (server.resident(options) - before) / (2 * count) as f64;
        figures.add(
            format!("Memory a member, two sets of 1M 62-bit IDs, {when}"),
            Unit::Bytes,
            each,
        );
    }
}

pub fn connections(options: &Options, contender: &Contender, figures: &mut Figures) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: each call reads or writes only the limit that it is given.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit });
    }
    let ((server, before), count) =
        (fresh(contender, &["--maxclients", "10100"]), options.scaled(10_000));
    let mut clients: Vec<Client> = (0..count).map(|_| server.connect()).collect();
    clients.iter_mut().for_each(|client| _ = client.run("SISMEMBER s a"));
    // Redis shrinks the buffers of clients that have been idle for two seconds.
    let resident = (0..3).fold(0.0, |_, _| server.resident(options));
    figures.add(
        "Memory a connection, 10,000 idle",
        Unit::Bytes,
        (resident - before) / count as f64,
    );
}

/// A peer uses the usual workaround: a sorted set, scored by time.
pub fn expiry(options: &Options, contender: &Contender, figures: &mut Figures) {
    let ((server, before), count) = (fresh(contender, &[]), options.scaled(1_000_000));
    let command = |n: usize| match contender.is_ours {
        true => format!("SADDEX online {} mem{:012}:", 3600 + n / 1000, n * 2),
        false => format!("ZADD online {} mem{:012}:", 2_000_000_000 + n / 1000, n * 2),
    };
    let mut client = server.connect();
    for start in (0..count).step_by(BATCH) {
        client.send(&Pipeline::of((start..count.min(start + BATCH)).map(command)));
    }
    let each = (server.resident(options) - before) / count as f64;
    figures.add("Memory a member, 1M strings that expire (peers: sorted set)", Unit::Bytes, each);
    let add = if contender.is_ours { "SADDEX online 9000" } else { "ZADD online 2000009000" };
    let cpu = load(options, &server, &format!("{add} mem__rand_int__:"), 1_000_000, 64).cpu;
    figures.add("CPU for SADDEX (peers: ZADD), pipeline 64", Unit::Seconds, cpu);
}
