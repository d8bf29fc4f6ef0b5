//! Snapshots, the log and replicas.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::Options;
use crate::client::{Client, Pipeline};
use crate::data::Kind;
use crate::report::{Figures, Unit, median};
use crate::requests::{SADD, load, load_strings};
use crate::server::{Contender, Cores, Server, until};
use crate::stalls::longest_wait;

const RUNS: usize = 3;

fn background_save(client: &mut Client) {
    client.run("BGSAVE");
    until(|| client.info("rdb_bgsave_in_progress") == "0");
}

/// The most that the server and its children take beyond what it had, while `work` runs.
fn extra_memory(server: &Server, work: impl FnOnce()) -> f64 {
    let (before, done) = (server.footprint(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut most: f64 = 0.0;
            while !done.load(Ordering::Relaxed) {
                std::thread::sleep(Duration::from_millis(10));
                most = most.max(server.footprint());
            }
            most
        });
        work();
        done.store(true, Ordering::Relaxed);
        watcher.join().expect("the watcher finishes").max(server.footprint()) - before
    })
}

/// A file with two names counts once.
fn bytes_in(folder: &Path) -> u64 {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let files = entries.filter_map(|entry| entry.metadata().ok());
    let sizes: HashMap<u64, u64> = files.map(|file| (file.ino(), file.len())).collect();
    sizes.values().sum()
}

pub fn snapshots(options: &Options, contender: &Contender, figures: &mut Figures) {
    for (kind, millions) in [(Kind::Ids, 20), (Kind::Strings, 5)] {
        let (mut server, name) =
            (contender.start(Cores::One, &[]), format!("{millions}M {}", kind.name()));
        let (mut client, folder) = (server.connect(), server.folder.clone());
        client.load(&["SADD", "s"], kind.members(0, options.scaled(millions * 1_000_000)));
        let saves = (0..RUNS).map(|_| client.time(&Pipeline::of(["SAVE"])).0);
        figures.add(format!("Save, {name}"), Unit::Seconds, median(saves.collect()));
        figures.add(format!("File, {name}"), Unit::Bytes, bytes_in(folder.path()) as f64);
        let mut restarts = Vec::new();
        for _ in 0..RUNS {
            drop(server);
            let started = Instant::now();
            server = contender.start_in(folder.clone(), Cores::One, &[]);
            restarts.push(started.elapsed().as_secs_f64());
        }
        figures.add(format!("Restart to first answer, {name}"), Unit::Seconds, median(restarts));
        let mut client = server.connect();
        figures.agree(&name, client.run("SCARD s"));
        if matches!(kind, Kind::Strings) {
            // Memory that the load has freed would hide what a snapshot takes.
            server.resident(options);
            let extra = extra_memory(&server, || {
                _ = longest_wait(&server, "s", || background_save(&mut client))
            });
            figures.add(
                format!("Extra memory of a snapshot under writes, {name}"),
                Unit::Bytes,
                extra,
            );
            let waits =
                (0..RUNS).map(|_| longest_wait(&server, "s", || background_save(&mut client)));
            figures.add(
                format!("Longest wait during a snapshot, {name}"),
                Unit::Seconds,
                median(waits.collect()),
            );
        }
    }
}

pub fn log(options: &Options, contender: &Contender, figures: &mut Figures) {
    for (policy, requests, pipeline) in [("everysec", 1_000_000, 64), ("always", 60_000, 1)] {
        let flags =
            ["--appendonly", "yes", "--appendfsync", policy, "--auto-aof-rewrite-percentage", "0"];
        let server = contender.start(Cores::One, &flags);
        load_strings(options, &server);
        let runs = (0..RUNS).map(|_| load(options, &server, SADD, requests, pipeline).per_second);
        figures.add(
            format!("SADD, {policy}, pipeline {pipeline}"),
            Unit::PerSecond,
            median(runs.collect()),
        );
    }
}

/// Returns a new replica, and the seconds until it had everything.
fn replicate(contender: &Contender, primary: &Server) -> (Server, f64) {
    let flags = ["--repl-diskless-load", "swapdb"];
    let replica = contender.start(Cores::Other, &flags);
    let mut client = replica.connect();
    let (asking, _) = client.time(&Pipeline::of([format!("REPLICAOF 127.0.0.1 {}", primary.port)]));
    let copying = until(|| client.info("master_link_status") == "up");
    (replica, asking + copying)
}

pub fn replicas(options: &Options, contender: &Contender, figures: &mut Figures) {
    let start = || contender.start(Cores::One, &["--repl-diskless-sync-delay", "0"]);
    let primary = start();
    primary.connect().load(&["SADD", "s"], Kind::Ids.members(0, options.scaled(20_000_000)));
    let mut copy = |_| {
        let (replica, seconds) = replicate(contender, &primary);
        figures.agree("the copy", replica.connect().run("SCARD s"));
        seconds
    };
    let seconds = median((0..RUNS).map(&mut copy).collect());
    figures.add("First copy to a replica, 20M IDs", Unit::Seconds, seconds);
    let primary = start();
    load_strings(options, &primary);
    let (replica, _) = replicate(contender, &primary);
    let runs = (0..RUNS).map(|_| load(options, &primary, SADD, 400_000, 64).cpu);
    figures.add("CPU for SADD with a replica, pipeline 64", Unit::Seconds, median(runs.collect()));
    until(|| replica.connect().run("SCARD big") == primary.connect().run("SCARD big"));
}
