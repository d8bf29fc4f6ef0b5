//! Strings that spell a number or a UUID, and small sets that overlap.

use crate::Options;
use crate::algebra::timed;
use crate::client::{Client, Pipeline};
use crate::data::{self, drawn, scatter};
use crate::everyday::DEPTH;
use crate::memory::{fresh, load_sets};
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Server};
use crate::shared::{settle, stores};

const FACETS: usize = 200;
const BUCKETS: usize = 64;
const RUNS: usize = 3;

struct Bench<'a> {
    options: &'a Options,
    contender: &'a Contender,
    figures: &'a mut Figures,
}

fn user(id: impl std::fmt::Display) -> String {
    format!("user:{id}")
}

fn numbers(count: usize, universe: usize, seed: usize) -> impl Iterator<Item = usize> {
    drawn(count, universe, seed).map(|id| id.parse().expect("a number"))
}

impl Bench<'_> {
    /// A new server that `fill` has given so many members.
    fn memory(&mut self, name: &str, members: usize, fill: impl FnOnce(&mut Client)) -> Server {
        let (server, before) = fresh(self.contender, &[]);
        fill(&mut server.connect());
        let each = (server.resident(self.options) - before) / members as f64;
        self.figures.add(format!("Memory a member, {name}"), Unit::Bytes, each);
        server
    }

    fn requests(&mut self, server: &Server, name: &str, request: impl Fn(usize) -> String) {
        let count = self.options.scaled(160_000);
        let run =
            |run: usize| server.drive((run * count..(run + 1) * count).map(&request), DEPTH).0;
        let cpu = median((0..RUNS).map(run).collect());
        self.figures.add(format!("CPU for {name}"), Unit::Seconds, cpu);
    }

    fn counts(&mut self, server: &Server, name: &str, work: &Pipeline) {
        let (seconds, sum) = timed(&mut server.connect(), work, &Pipeline::default());
        self.figures.agree(name, sum);
        self.figures.add(name, Unit::Seconds, seconds);
    }

    fn large_users(&mut self) {
        let count = self.options.scaled(1_000_000);
        let fill = |client: &mut Client| {
            client.load(&["SADD", "a"], drawn(count, 10 * count, 0).map(user));
            client.load(&["SADD", "b"], drawn(count, 10 * count, 1).map(user));
        };
        let server = self.memory("two sets of 1M user:N", 2 * count, fill);
        let mut client = server.connect();
        client.run("DEL a b");
        fill(&mut client);
        stores(&mut client, "1M user:N, straight after loading", self.figures);
        let member = |n: usize| user(scatter(n, 40) as usize % (10 * count));
        self.requests(&server, "SISMEMBER, 1M user:N", |n| format!("SISMEMBER a {}", member(n)));
        self.requests(&server, "SADD, 1M user:N", |n| format!("SADD a {}", member(n)));
    }

    fn small(&mut self, name: &str, member: fn(usize) -> String) {
        let sets = self.options.scaled(100_000);
        let name = format!("100,000 sets of ten {name}");
        let server = self.memory(&name, 10 * sets, |client| {
            load_sets(client, "s", sets, |at| (10 * at..10 * at + 10).map(member));
        });
        self.figures.agree(&name, server.connect().run("SMEMBERS s:7"));
        let pick = |n: usize| scatter(n, 40) as usize % (10 * sets);
        let lookup = |n: usize| format!("SISMEMBER s:{} {}", pick(n) / 10, member(pick(n)));
        self.requests(&server, &format!("SISMEMBER, {name}"), lookup);
        let listing = |n: usize| format!("SMEMBERS s:{}", pick(n) / 10);
        self.requests(&server, &format!("SMEMBERS, {name}"), listing);
    }

    fn large_uuids(&mut self) {
        let count = self.options.scaled(1_000_000);
        let fill = |client: &mut Client| client.load(&["SADD", "s"], (0..count).map(data::uuid));
        let server = self.memory("1M UUIDs", count, fill);
        self.figures.agree("1M UUIDs", server.connect().run("SMEMBERS s"));
    }

    fn facets(&mut self) {
        let (size, universe) = (self.options.scaled(8000), self.options.scaled(60_000));
        let name = "200 facets, each 8,000 of the same 60,000 strings";
        let server = self.memory(name, FACETS * size, |client| {
            for facet in 0..FACETS {
                let members = numbers(size, universe, facet).map(data::string);
                client.load(&["SADD", &format!("f{facet}")], members);
            }
            settle(client);
        });
        let pairs = (1..FACETS).map(|facet| format!("SINTERCARD 2 f{} f{facet}", facet - 1));
        self.counts(&server, "SINTERCARD of each facet with the next", &Pipeline::of(pairs));
    }

    /// As the manual splits an audience.
    fn buckets(&mut self) {
        let count = self.options.scaled(1_000_000);
        let server = self.memory("two sets of 1M strings in 64 buckets", 2 * count, |client| {
            for (name, first) in [("a", 0), ("b", count / 2)] {
                for bucket in 0..BUCKETS {
                    let members = (first..first + count).filter(|n| n % BUCKETS == bucket);
                    client.load(
                        &["SADD", &format!("{{{bucket}}}:{name}")],
                        members.map(data::string),
                    );
                }
            }
            settle(client);
        });
        let each = (0..BUCKETS).map(|at| format!("SINTERCARD 2 {{{at}}}:a {{{at}}}:b"));
        let work = Pipeline::of(each);
        server.connect().send(&work);
        settle(&mut server.connect());
        self.counts(&server, "SINTERCARD of all the buckets", &work);
    }
}

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    let mut bench = Bench { options, contender, figures };
    bench.large_users();
    bench.small("user:N", |n| user(scatter(n, 23)));
    bench.small("UUIDs", data::uuid);
    bench.large_uuids();
    bench.facets();
    bench.buckets();
}
