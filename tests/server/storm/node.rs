//! One server of a storm, and what must hold of it whatever has happened.

use std::time::{Duration, Instant};

use super::{clients, pause};
use crate::harness::*;

pub struct Node {
    pub process: Process,
    pub data: TempDir,
}

impl Node {
    /// Its number of threads and its policy for the log are drawn. `more` are further flags.
    pub fn start(data: TempDir, rng: &mut StdRng, more: &[&str]) -> Self {
        let threads = ["1", "2", "3"].choose(rng).unwrap();
        let policy = ["always", "everysec"].choose(rng).unwrap();
        eprintln!("Starting with {threads} threads and appendfsync {policy}");
        let fixed = "--appendonly yes --enable-debug-command yes --replica-read-only no";
        let mut flags: Vec<_> = fixed.split(' ').collect();
        flags.extend(["--threads", threads, "--appendfsync", policy]);
        flags.extend(more);
        let process = Program::Ours.start_in(data.path(), free_port(), &flags);
        Self { process, data }
    }

    /// So that small data takes the heavy paths, and its algebra goes parallel.
    pub fn with_low_thresholds(self) -> Self {
        self.connect().expect("DEBUG THRESHOLDS 7", OK);
        self
    }

    pub fn restart(mut self, rng: &mut StdRng, more: &[&str]) -> Self {
        self.process.crash();
        Self::start(self.data, rng, more)
    }

    pub fn connect(&self) -> Client {
        clients::connect(self.process.addr()).unwrap()
    }

    pub fn assert_no_panic(&self) {
        let output = self.process.output();
        let mut panics = output.lines().filter(|line| line.contains("panicked"));
        assert_eq!(panics.find(|line| !line.contains("DEBUG PANIC")), None);
    }

    /// Once its clients are gone, it uses next to no processor time and its accounts are empty.
    pub fn assert_at_rest(&self) {
        let deadline = Instant::now() + Duration::from_secs(20);
        loop {
            let before = self.process.ticks();
            pause(200);
            if self.process.ticks() - before <= 2 {
                break;
            }
            assert!(Instant::now() < deadline, "the server is busy with no clients");
        }
        let mut redis = self.connect();
        let deadline = Instant::now() + Duration::from_secs(30);
        loop {
            redis.expect("MEMORY PURGE", OK);
            let fields = ["used_memory_clients", "used_memory_retained", "heavy_commands"];
            let figures = fields.map(|field| redis.number(field));
            // This client is still there, and perhaps a replica.
            if figures[0] < 128 * 1024 && figures[1..] == [0, 0] {
                return;
            }
            let late = Instant::now() > deadline;
            assert!(!late, "the accounts do not empty: {}", redis.run("INFO").text());
            pause(5);
        }
    }

    /// A debug build asserts, as it stops, that all has been given back.
    pub fn stop(mut self) {
        self.process.signal(libc::SIGTERM);
        assert!(self.process.wait().success());
        self.assert_no_panic();
    }
}
