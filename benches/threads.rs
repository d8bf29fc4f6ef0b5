//! How the rate of small commands grows with the server's threads. The clients are in the same
//! process and have no sockets, so every core is the server's.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use clap::Parser;
use crossbeam_utils::CachePadded;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use redis_set::resp::push_request;
use redis_set::{Config, Server};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

#[global_allocator]
static ALLOCATOR: redis_set::memory::Allocator = redis_set::memory::Allocator;

const DEPTH: usize = 32;
const CLIENTS_A_THREAD: usize = 16;

#[derive(Parser)]
struct Options {
    /// The numbers of threads to compare with one
    #[arg(long, value_delimiter = ',', default_value = "2")]
    threads: Vec<usize>,
    /// Each figure is the median of so many
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Cargo passes this. Without it, the run is only long enough to see that it works
    #[arg(long, hide = true)]
    bench: bool,
}

struct Workload {
    name: &'static str,
    has_log: bool,
    /// Two requests, given one of the client's own keys and a member.
    requests: fn(&str, &str) -> [String; 2],
}

fn add_and_remove(key: &str, member: &str) -> [String; 2] {
    [format!("SADD {key} new{member}:"), format!("SREM {key} new{member}:")]
}

const WORKLOADS: [Workload; 4] = [
    Workload {
        name: "Reads of different keys",
        has_log: false,
        requests: |key, member| [format!("SISMEMBER {key} {member}"), format!("GET text:{key}")],
    },
    Workload { name: "Writes of different keys", has_log: false, requests: add_and_remove },
    Workload { name: "The same writes with the log on", has_log: true, requests: add_and_remove },
    Workload {
        name: "Reads of one hot set",
        has_log: false,
        requests: |_, member| [format!("SISMEMBER hot {member}"), "SCARD hot".into()],
    },
];

#[derive(Default)]
struct Progress {
    pipelines: AtomicUsize,
    is_over: AtomicBool,
    has_failed: AtomicBool,
}

/// Sends its pipelines in turn, again and again.
struct Client {
    pipelines: Arc<Vec<Vec<u8>>>,
    sent: usize,
    progress: Arc<CachePadded<Progress>>,
}

impl AsyncRead for Client {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if !self.progress.is_over.load(Relaxed) {
            buffer.put_slice(&self.pipelines[self.sent % self.pipelines.len()]);
            self.sent += 1;
            self.progress.pipelines.store(self.sent, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Client {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        // No reply but an error has a minus sign.
        if bytes.contains(&b'-') {
            self.progress.has_failed.store(true, Relaxed);
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

struct Run {
    clients: usize,
    keys_a_client: usize,
    duration: Duration,
}

impl Run {
    fn pipelines(&self, workload: &Workload, client: usize) -> Arc<Vec<Vec<u8>>> {
        let mut rng = StdRng::seed_from_u64(client as u64);
        let mut pipelines = vec![Vec::new(); self.keys_a_client.div_ceil(DEPTH / 2)];
        for pipeline in &mut pipelines {
            for _ in 0..DEPTH / 2 {
                let key = format!("{client}:{}", rng.random_range(0..self.keys_a_client));
                let member = format!("tag{}:", rng.random_range(0..12));
                for request in (workload.requests)(&key, &member) {
                    push_request(pipeline, &Vec::from_iter(request.split(' ').map(str::as_bytes)));
                }
            }
        }
        Arc::new(pipelines)
    }

    fn start(&self, workload: &Workload, threads: usize) -> Result<(Server, TempDir), Failure> {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let config = Config::ephemeral()
            .with("threads", &threads.to_string())?
            .with("dir", &folder.path().to_string_lossy())?
            .with("appendonly", if workload.has_log { "yes" } else { "no" })?
            .with("auto-aof-rewrite-percentage", "0")?;
        let server = Server::start(config)?;
        let mut redis =
            redis::Client::open(format!("redis://{}", server.addr()))?.get_connection()?;
        let tags = Vec::from_iter((0..6).map(|tag| format!("tag{tag}:")));
        for client in 0..self.clients {
            let mut pipeline = redis::pipe();
            pipeline.sadd("hot", &tags);
            for key in (0..self.keys_a_client).map(|key| format!("{client}:{key}")) {
                pipeline.sadd(&key, &tags).set(format!("text:{key}"), format!("{key:>32}"));
            }
            pipeline.exec(&mut redis)?;
        }
        Ok((server, folder))
    }

    /// Requests a second, of so many servers with so many threads each.
    fn rate(&self, workload: &Workload, servers: usize, threads: usize) -> Result<f64, Failure> {
        let servers: Vec<_> =
            (0..servers).map(|_| self.start(workload, threads)).collect::<Result<_, _>>()?;
        let pipelines = Vec::from_iter((0..self.clients).map(|it| self.pipelines(workload, it)));
        let mut all = Vec::new();
        for (pipelines, (server, _)) in pipelines.into_iter().zip(servers.iter().cycle()) {
            let progress = Arc::<CachePadded<Progress>>::default();
            server.serve(Client { pipelines, sent: 0, progress: progress.clone() });
            all.push(progress);
        }
        let count = || all.iter().map(|it| it.pipelines.load(Relaxed) * DEPTH).sum::<usize>();
        std::thread::sleep(self.duration / 4);
        let (started, before) = (Instant::now(), count());
        std::thread::sleep(self.duration);
        let rate = (count() - before) as f64 / started.elapsed().as_secs_f64();
        all.iter().for_each(|it| it.is_over.store(true, Relaxed));
        if all.iter().any(|it| it.has_failed.load(Relaxed)) {
            return Err("a request was answered with an error".into());
        }
        Ok(rate)
    }
}

type Failure = Box<dyn std::error::Error>;

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() -> Result<(), Failure> {
    let options = Options::parse();
    let clients = CLIENTS_A_THREAD * options.threads.iter().max().unwrap_or(&1);
    let (keys, millis, rounds) =
        if options.bench { (160_000, 600, options.rounds) } else { (1000, 20, 1) };
    let duration = Duration::from_millis(millis);
    let run = Run { clients, keys_a_client: usize::div_ceil(keys, clients), duration };
    println!("| workload | threads | one thread | gain | gain of separate servers |");
    println!("| --- | ---: | ---: | ---: | ---: |");
    for workload in &WORKLOADS {
        for &threads in &options.threads {
            let mut rates = Vec::new();
            for _ in 0..rounds {
                let rate = |servers, threads| run.rate(workload, servers, threads);
                rates.push([rate(1, 1)?, rate(1, threads)?, rate(threads, 1)?]);
            }
            let alone = median(rates.iter().map(|it| it[0])) / 1e6;
            let [shared, apart] = [1, 2].map(|way| median(rates.iter().map(|it| it[way] / it[0])));
            let name = workload.name;
            println!("| {name} | {threads} | {alone:.1}M/s | {shared:.2}x | {apart:.2}x |");
        }
    }
    Ok(())
}
