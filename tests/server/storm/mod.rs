//! Every feature at once, on a primary and its replicas, while things go wrong.
//!
//! A round has three storms. After the first, all servers must be equal and at rest. The second ends
//! in a crash, a panic or a promotion, which must lose nothing acknowledged. The third is on a cache.
//!
//! `STORM_SECONDS` makes it run longer, and `STORM_SEED` picks the first round. A seed fixes what is
//! sent, though not how the threads meet.

mod cache;
mod clients;
mod history;
mod node;

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use self::clients::{Scene, WITNESSED};
use self::history::{Event, assert_linearizable};
use self::node::Node;
use crate::harness::*;
use crate::replication::{catch_up, follow};
use crate::seams::{MB, ids, wait_for_snapshot};

/// Above the ballast: room for a few of the large results.
const ROOM: u64 = 3 * MB;
/// As the manual has it: the data passes the limit by a margin and the largest transaction.
const DATA_EXCESS: u64 = MB + 3 * MB;
/// Work has a margin, two overdrafts and the interpreters. Then come views and buffers.
const OTHER_ACCOUNTS: u64 = MB + 2 * 3 * MB + 4 * MB + 6 * MB;

fn pause(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

/// Who makes things go wrong.
struct Weather<'a> {
    scene: &'a Scene,
    primary: &'a Node,
    relay: &'a Relay,
    admin: Client,
    rng: StdRng,
}

impl Weather<'_> {
    fn strike(&mut self) {
        match self.rng.random_range(0..10) {
            0 | 1 => self.fail_disk(),
            2 => self.check_backup(),
            3 => _ = self.admin.run("BGREWRITEAOF"),
            4 | 5 => (0..5).for_each(|_| self.kill_witness()),
            6 => self.kill_waiter(),
            7 | 8 => {
                self.relay.hold(true);
                pause(self.rng.random_range(50..250));
                self.relay.hold(false);
            }
            _ => _ = self.admin.run("CLIENT KILL TYPE replica"),
        }
        pause(self.rng.random_range(0..60));
    }

    /// Leaves the disk working, perhaps slowly, and perhaps with a snapshot under way.
    fn fail_disk(&mut self) {
        let fault = ["WRITE", "WRITE", "FULL", "SYNC", "RENAME"].choose(&mut self.rng).unwrap();
        self.admin.expect(&format!("DEBUG DISK {fault}"), OK);
        pause(self.rng.random_range(5..40));
        let recovery = ["OK", "SLOW"].choose(&mut self.rng).unwrap();
        let mut steps = [format!("DEBUG DISK {recovery}"), "BGSAVE".into()];
        steps.rotate_left(self.rng.random_ratio(1, 4).into());
        self.admin.pipeline(&steps);
    }

    fn kill_witness(&mut self) {
        let id = self.scene.witness_ids.choose(&mut self.rng).unwrap().load(Ordering::SeqCst);
        let mut kills = self.scene.kills.lock().unwrap();
        if self.admin.run(&format!("CLIENT KILL ID {id}")) == 1.into() {
            kills.insert(id, self.scene.now());
        }
        drop(kills);
        pause(15);
    }

    /// A witness's reads wait as its writes do. This one also writes a key that nobody reserves.
    fn kill_waiter(&mut self) {
        let (mut worker, mut victim) = (self.primary.connect(), self.primary.connect());
        let id = victim.run("CLIENT ID").int();
        let slow = clients::slow();
        worker.write(&["MULTI", "DEL busy", &slow, "EXEC"].map(encode).concat());
        pause(self.rng.random_range(0..5));
        victim.write(&["MULTI", "EXISTS busy", "INCR victims", "EXEC"].map(encode).concat());
        pause(self.rng.random_range(0..5));
        self.admin.expect(&format!("CLIENT KILL ID {id}"), 1);
        let at_death = self.admin.run("GET victims");
        (0..4).for_each(|_| _ = worker.read());
        pause(10);
        assert_eq!(self.admin.run("GET victims"), at_death, "a killed client wrote");
    }

    fn check_backup(&mut self) {
        self.admin.expect("DEBUG DISK OK", OK);
        let saves = self.admin.number("rdb_saves");
        let replies = self.admin.pipeline(&["INCR backups", "BGSAVE", "INCR backups"]);
        wait_for_snapshot(&mut self.admin);
        let snapshot = std::fs::read(self.primary.data.path().join("dump.rset"));
        wait_for_snapshot(&mut self.admin);
        if !replies.iter().any(Reply::is_error) && self.admin.number("rdb_saves") == saves + 1 {
            let backup = folder_of(&[("dump.rset".into(), snapshot.unwrap())].into());
            let held = Server::in_folder(backup.path(), &[]).connect().run("INCRBY backups 0");
            assert_eq!(held, replies[0], "a backup does not hold the instant of its reply");
        }
    }

    fn panic_in_a_transaction(&mut self) {
        self.clear();
        let commands =
            ["MULTI", "INCR first", &clients::slow(), "DEBUG PANIC", "INCR second", "EXEC"];
        // A full server refuses it, and one that has panicked closes the connection.
        eventually("the panic", || self.admin.try_pipeline(&commands).is_err());
        let answer =
            clients::connect(self.scene.primary).and_then(|mut it| it.try_run("GET first"));
        assert!(answer.is_err(), "the server goes on after a panic");
    }

    /// Leaves a server that takes writes.
    fn clear(&mut self) {
        self.admin.expect("DEBUG DISK OK", OK);
        eventually("a snapshot", || self.admin.run("SAVE") == OK);
    }
}

struct Group {
    primary: Node,
    replica: Node,
    redis: Option<Process>,
    relay: Relay,
}

impl Group {
    fn join(primary: Node, replica: Node, redis: Option<Process>) -> Self {
        let relay = Relay::to(primary.process.port);
        follow(&mut replica.connect(), relay.port);
        redis.iter().for_each(|redis| follow(&mut redis.connect(), primary.process.port));
        Self { primary, replica, redis, relay }
    }

    /// Returns the memory limit.
    fn prepare(&self) -> u64 {
        let mut admin = self.primary.connect();
        admin.expect("CONFIG SET maxmemory 0", OK);
        admin.run("DEL w0 w1 w2 large0 large1 large2 large3 large4 large5 large6 large7");
        if admin.run("EXISTS x") == 0.into() {
            for (key, members) in
                [("x", 0..600), ("y", 300..900), ("big1", 0..15_000), ("big2", 5000..20_000)]
            {
                // The small ones have a pattern, and the large ones need the dictionary.
                let end = if key.len() == 1 { "" } else { ":" };
                admin.add(key, members.map(|n| format!("m{n}{end}")));
            }
            admin.add("ids1", ids(20_000, 0));
            admin.add("ids2", ids(20_000, 10_000));
        }
        admin.expect("MEMORY PURGE", OK);
        assert!(admin.number("dictionary_sets") >= 2);
        let limit = admin.number("used_memory") + ROOM;
        admin.expect(&format!("CONFIG SET maxmemory {limit}"), OK);
        limit
    }

    /// Runs the clients through some strikes and then `ending`, and checks what they saw.
    fn storm(&self, rng: &mut StdRng, ending: impl FnOnce(&mut Weather)) -> (Scene, Vec<Event>) {
        let limit = self.prepare();
        let scene = Scene {
            primary: self.primary.process.addr(),
            replica: self.replica.process.addr(),
            is_over: false.into(),
            is_ending: false.into(),
            started: Instant::now(),
            witness_ids: [(); 3].map(|()| i64::MAX.into()),
            kills: Default::default(),
        };
        let mut fork = || StdRng::seed_from_u64(rng.random());
        let (events, most) = std::thread::scope(|scope| {
            let scene = &scene;
            let witnesses = [0, 1, 2]
                .map(|index| (index, fork()))
                .map(|(index, rng)| scope.spawn(move || clients::witness(scene, index, rng)));
            for rng in [fork(), fork()] {
                scope.spawn(move || scene.judge("churn", clients::churn(scene, rng)));
            }
            let rng = fork();
            scope.spawn(move || scene.judge("news", clients::news(scene, rng)));
            scope.spawn(move || scene.judge("lease", clients::lease(scene)));
            scope.spawn(move || scene.judge("twins", clients::twins(scene)));
            let whole = "EVAL 'return math.min(1, redis.call([[dbsize]]))' 0";
            for command in [clients::HEAVY_SCRIPT, clients::HEAVY_SCRIPT, whole] {
                scope.spawn(move || scene.judge(command, clients::script(scene, command)));
            }
            for server in [scene.primary, scene.replica] {
                scope.spawn(move || scene.judge("revise", clients::revise(server, scene)));
            }
            let gauge = scope.spawn(move || clients::gauge(scene));
            let calm = Calm(scene);
            let mut weather = Weather {
                scene,
                primary: &self.primary,
                relay: &self.relay,
                admin: self.primary.connect(),
                rng: fork(),
            };
            (0..6).for_each(|_| weather.strike());
            ending(&mut weather);
            drop(calm);
            let events: Vec<_> = witnesses.into_iter().flat_map(|it| it.join().unwrap()).collect();
            (events, gauge.join().unwrap())
        });
        self.primary.assert_no_panic();
        self.replica.assert_no_panic();
        assert_linearizable(&events, "a key's history is not linearizable");
        let bounds = [limit + DATA_EXCESS, limit + DATA_EXCESS + OTHER_ACCOUNTS];
        for (most, bound) in most.into_iter().zip(bounds) {
            assert!((1..bound).contains(&most), "{most} bytes under a limit of {limit}");
        }
        (scene, events)
    }

    fn assert_all_equal(&self) {
        let (mut primary, mut replica) = (self.primary.connect(), self.replica.connect());
        primary.expect("CONFIG SET maxmemory 0", OK);
        // Short lifetimes end.
        pause(150);
        let expected = primary.contents();
        catch_up(&mut primary, &mut replica);
        assert_same(&replica.contents(), &expected);
        for node in [&self.primary, &self.replica] {
            wait_for_snapshot(&mut node.connect());
            let restarted = folder_of(&files_in(node.data.path()));
            assert_same(&Server::in_folder(restarted.path(), &[]).connect().contents(), &expected);
        }
        if let Some(redis) = &self.redis {
            eventually("Redis to catch up", || primary.run("WAIT 2 100") == 2.into());
            assert_same(&redis.connect().contents(), &without_member_deadlines(expected));
        }
    }

    fn round(self, seed: u64) -> Self {
        eprintln!("STORM_SEED={seed}");
        let mut rng = StdRng::seed_from_u64(seed);
        self.storm(&mut rng, |weather| weather.clear());
        self.assert_all_equal();
        self.primary.assert_at_rest();
        self.replica.assert_at_rest();

        let promotes = seed % 3 == 2;
        let (scene, mut events) = self.storm(&mut rng, |weather| {
            if promotes {
                weather.admin.expect("CLIENT PAUSE 600000 WRITE", OK);
                catch_up(&mut weather.admin, &mut self.replica.connect());
                self.replica.connect().expect("REPLICAOF NO ONE", OK);
            } else {
                weather.fail_disk();
                pause(weather.rng.random_range(0..300));
            }
            weather.scene.is_ending.store(true, Ordering::SeqCst);
            if seed % 3 == 1 {
                weather.panic_in_a_transaction();
            }
            self.primary.process.signal(libc::SIGKILL);
        });
        let Self { primary, replica, redis, .. } = self;
        let restarted = primary.restart(&mut rng, &[]).with_low_thresholds();
        let counters = restarted.connect().run("MGET first second").items();
        assert_eq!(counters[0], counters[1], "a restart has half a transaction");
        let (primary, replica) = if promotes { (replica, restarted) } else { (restarted, replica) };
        // A read may have seen a write that was not safe yet.
        events.retain(|event| event.steps.iter().any(|step| step.writes()));
        events.extend((0..WITNESSED).map(|key| clients::list(&scene, &mut primary.connect(), key)));
        assert_linearizable(&events, "an acknowledged write is lost");
        cache::storm(&mut rng);
        Self::join(primary, replica, redis)
    }
}

/// Stops the clients, even after a failure.
struct Calm<'a>(&'a Scene);

impl Drop for Calm<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Ordering::SeqCst);
    }
}

fn run(redis: Option<Process>) {
    let number = |name| std::env::var(name).map_or(0, |text| text.parse().expect("a number"));
    let (first, seconds, started) = (number("STORM_SEED"), number("STORM_SECONDS"), Instant::now());
    let mut rng = StdRng::seed_from_u64(first);
    let [primary, replica] =
        [(); 2].map(|()| Node::start(folder(), &mut rng, &[]).with_low_thresholds());
    let mut group = Group::join(primary, replica, redis);
    for seed in
        (first..).take_while(|&seed| seed < first + 3 || started.elapsed().as_secs() < seconds)
    {
        group = group.round(seed);
    }
    group.replica.stop();
    group.primary.stop();
}

#[test]
fn with_a_replica_of_ours() {
    run(None);
}

#[test]
#[ignore = "needs Redis 8.8"]
fn with_redis_as_a_second_replica() {
    run(Some(Program::Redis8.start(&["--repl-diskless-load", "swapdb"])));
}
