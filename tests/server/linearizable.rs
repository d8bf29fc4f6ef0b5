//! Concurrent histories must have an order that respects real time and satisfies the model.

use std::collections::HashSet;
use std::sync::Barrier;
use std::time::Instant;

use crate::harness::*;
use crate::model::Model;

/// Enough strings that any algebra over them leaves the lock for the pool.
const BALLAST: i64 = 40_000;

struct Operation {
    /// In the model's terms. More than one is a transaction.
    commands: Vec<String>,
    replies: Vec<Reply>,
    called: Instant,
    returned: Instant,
}

/// A command for the server, and the same for the model, which has no ballast.
fn random_command(rng: &mut StdRng) -> (String, String) {
    let [a, b, c] = [(); 3].map(|()| *["a", "b", "c"].choose(rng).unwrap());
    let member = rng.random_range(0..4);
    let same = |command: String| (command.clone(), command);
    match rng.random_range(0..14) {
        0..3 => same(format!("SADD {a} {member}")),
        3 => same(format!("SREM {a} {member}")),
        4 => same(format!("SMOVE {a} {b} {member}")),
        5 | 6 => same(format!("SMEMBERS {a}")),
        7 => same(format!("SUNION {a} {b}")),
        8 => same(
            [format!("RENAME {a} {b}"), format!("DEL {a} {b}"), format!("SDIFFSTORE {c} {a} {b}")]
                .choose(rng)
                .unwrap()
                .clone(),
        ),
        9 => same(format!("EXISTS {a} {b} {c}")),
        10 => (format!("SQUERY 4 {a} {b} x y $1|$2|$3^$4"), format!("SUNION {a} {b}")),
        _ => (
            format!("SQUERYSTORE {c} 4 {a} {b} x y $1|$2|$3^$4"),
            format!("SUNIONSTORE {c} {a} {b}"),
        ),
    }
}

fn act(redis: &mut Client, rng: &mut StdRng) -> Operation {
    let length = *[1, 1, 1, 2, 3].choose(rng).unwrap();
    let (sent, commands): (Vec<_>, Vec<_>) = (0..length).map(|_| random_command(rng)).unzip();
    let called = Instant::now();
    let replies = match &sent[..] {
        [command] => vec![redis.run(command)],
        _ => redis.transaction(&sent.iter().map(|it| &**it).collect::<Vec<_>>()).items(),
    };
    Operation { commands, replies, called, returned: Instant::now() }
}

/// Searches the orders depth first, and never visits one state twice.
fn is_linearizable(clients: &[Vec<Operation>]) -> bool {
    let (mut open, mut seen) = (vec![(vec![0; clients.len()], Model::default())], HashSet::new());
    while let Some((done, model)) = open.pop() {
        let heads = || {
            clients
                .iter()
                .zip(&done)
                .enumerate()
                .filter_map(|(index, (all, &at))| Some((index, all.get(at)?)))
        };
        let Some(first_return) = heads().map(|(_, operation)| operation.returned).min() else {
            return true;
        };
        for (index, operation) in heads().filter(|(_, operation)| operation.called <= first_return)
        {
            let (mut done, mut model) = (done.clone(), model.clone());
            done[index] += 1;
            let fits = operation
                .commands
                .iter()
                .zip(&operation.replies)
                .all(|(command, reply)| reply.satisfies(&model.apply(command)));
            if fits && seen.insert((done.clone(), model.clone())) {
                open.push((done, model));
            }
        }
    }
    false
}

fn check(server: &Server) {
    let mut redis = server.connect();
    for key in ["x", "y"] {
        redis.add(key, (0..BALLAST).map(|n| format!("ballast{n}:")));
    }
    for round in 0..6 {
        redis.run("DEL a b c");
        let start = Barrier::new(5);
        let run = |seed: u64| {
            let (mut redis, mut rng) = (server.connect(), StdRng::seed_from_u64(round * 10 + seed));
            start.wait();
            (0..80).map(|_| act(&mut redis, &mut rng)).collect()
        };
        let history: Vec<_> = std::thread::scope(|scope| {
            let threads = [0, 1, 2, 3, 4].map(|seed| scope.spawn(move || run(seed)));
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        assert!(is_linearizable(&history), "round {round}");
    }
}

#[test]
fn multi_key_commands_heavy_stores_and_transactions_are_linearizable() {
    check(&Server::start());
}

#[test]
fn they_are_with_a_log_too_and_the_log_has_the_same_order() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[("appendonly", "yes")]);
    check(&server);
    let before = server.connect().contents();
    drop(server);
    assert_same(&Server::in_folder(data.path(), &[]).connect().contents(), &before);
}

#[test]
fn the_checker_rejects_a_store_that_reads_early_and_writes_late() {
    let start = Instant::now();
    let operation = |command: &str, reply: Reply, called, returned| {
        let [called, returned] =
            [called, returned].map(|at| start + std::time::Duration::from_secs(at));
        Operation { commands: vec![command.into()], replies: vec![reply], called, returned }
    };
    let history = |stored| {
        let watcher =
            vec![operation("SADD a 2", 1.into(), 3, 4), operation("SCARD c", 0.into(), 5, 6)];
        [
            vec![
                operation("SADD a 1", 1.into(), 0, 1),
                operation("SUNIONSTORE c a", Reply::Int(stored), 2, 9),
            ],
            watcher,
        ]
    };
    assert!(is_linearizable(&history(2)));
    assert!(!is_linearizable(&history(1)));
}
