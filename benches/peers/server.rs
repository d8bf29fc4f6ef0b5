//! Starts a server, holds it to its cores, and reads what it costs from the system.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Options;
use crate::client::{Client, Digest, Pipeline};

/// Long enough for every contender's allocator to give back what a load left over.
const SETTLE_MILLIS: usize = 1500;
/// Linux tells a virtual machine's host of freed memory in bursts, two seconds apart.
const CALM_MILLIS: usize = 3000;
/// A sleep of a millisecond that takes this long was held up by the host.
const HOLD_UP: Duration = Duration::from_millis(8);

/// The cores that the benchmark was started with.
static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    // SAFETY: all zeroes is an empty set, and the call writes only to that set.
    unsafe {
        let mut allowed: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&allowed), &mut allowed);
        (0..libc::CPU_SETSIZE as usize).filter(|&core| libc::CPU_ISSET(core, &allowed)).collect()
    }
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cores {
    /// The last, which the load stays off.
    One,
    /// The load's.
    Other,
    All,
}

impl Cores {
    /// Holds the calling thread, and what it starts, to these cores.
    pub fn enter(self) {
        let last = CORES.len() - 1;
        let chosen = match self {
            Cores::One => &CORES[last..],
            Cores::Other => &CORES[..last.max(1)],
            Cores::All => &CORES[..],
        };
        // SAFETY: all zeroes is an empty set, and the call only reads that set.
        unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            chosen.iter().for_each(|&core| libc::CPU_SET(core, &mut set));
            libc::sched_setaffinity(0, size_of_val(&set), &set);
        }
    }
}

pub struct Contender {
    pub name: String,
    pub is_ours: bool,
    path: PathBuf,
    flags: Vec<String>,
}

impl Contender {
    pub fn ours(path: &Path, instruction_set: &str) -> Self {
        Self {
            name: "redis-set".into(),
            is_ours: true,
            path: path.canonicalize().expect("the server is there"),
            flags: vec!["--max-instruction-set".into(), instruction_set.into()],
        }
    }

    /// Valgrind has no AVX-512, so the counts are those of AVX2 on any x86.
    pub fn under_callgrind(path: &Path) -> Self {
        let ours = Self::ours(path, "avx2");
        let launcher = [
            "--quiet",
            "--tool=callgrind",
            "--separate-threads=yes",
            "--callgrind-out-file=callgrind.out",
        ];
        let mut flags = launcher.map(String::from).to_vec();
        flags.push(ours.path.display().to_string());
        flags.extend(ours.flags);
        Self { path: "valgrind".into(), flags, ..ours }
    }

    /// The floor is measured in the turn of our own server.
    pub fn floor(&self) -> Option<Server> {
        let empty = Self {
            name: "the empty server".into(),
            is_ours: false,
            path: std::env::current_exe().expect("the program has a path"),
            flags: vec![crate::empty::FLAG.into()],
        };
        self.is_ours.then(|| empty.start(Cores::One, &[]))
    }

    pub fn peer(path: &Path) -> Self {
        let output = Command::new(path).arg("--version").output();
        let output =
            output.unwrap_or_else(|error| panic!("cannot run {}: {error}", path.display()));
        let version = String::from_utf8_lossy(&output.stdout).replace("server v=", "");
        let name = version.split(' ').take(2).collect::<Vec<_>>().join(" ");
        Self {
            name,
            is_ours: false,
            path: path.canonicalize().unwrap_or(path.into()),
            flags: Vec::new(),
        }
    }

    /// The processor, the kernels that this contender uses on it, and the huge-page mode.
    pub fn describe_machine(&self) -> String {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let processors = read("/proc/cpuinfo");
        let model = processors.lines().find_map(|line| line.strip_prefix("model name"));
        let model = model.unwrap_or("An unnamed processor").trim_start_matches(['\t', ':', ' ']);
        let kernels = self.start(Cores::One, &[]).connect().info("instruction_set");
        let modes = read("/sys/kernel/mm/transparent_hugepage/enabled");
        let mode = modes.split(['[', ']']).nth(1).unwrap_or("unknown");
        format!("{model}, {kernels} kernels, huge pages at {mode}")
    }

    /// With persistence off, unless `flags` turn it on.
    pub fn start(&self, cores: Cores, flags: &[&str]) -> Server {
        // Not the system's temporary folder, which may be in memory.
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).expect("a folder for the data");
        self.start_in(Arc::new(folder), cores, flags)
    }

    /// From a configuration file of its own, which it may rewrite.
    pub fn start_from_file(&self, cores: Cores, text: &str) -> Server {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).expect("a folder for the data");
        std::fs::write(folder.path().join("node.conf"), text).expect("the folder takes a file");
        let flags = [&["node.conf".to_owned()], &self.flags[..]].concat();
        let (name, path) = (self.name.clone(), self.path.clone());
        Self { name, path, flags, ..*self }.start_in(Arc::new(folder), cores, &[])
    }

    /// Returns at the first answer that is not `LOADING`.
    pub fn start_in(&self, folder: Arc<TempDir>, cores: Cores, flags: &[&str]) -> Server {
        let free = std::net::TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr());
        let port = free.expect("a free port").port();
        if cores == Cores::All { Cores::All } else { Cores::Other }.enter();
        let mut command = Command::new(&self.path);
        command
            .args(&self.flags)
            .args(["--port", &port.to_string(), "--bind", "127.0.0.1", "--save", ""])
            .args(flags);
        let pin = move || {
            cores.enter();
            Ok(())
        };
        // SAFETY: `CORES` is set by now, so between fork and exec this makes one system call.
        unsafe { command.pre_exec(pin) };
        let child =
            command.current_dir(folder.path()).stdout(Stdio::null()).spawn().expect("it starts");
        let (mut server, ping) = (Server { child, port, folder }, Pipeline::of(["PING"]));
        let mut client = None;
        until(|| {
            assert!(matches!(server.child.try_wait(), Ok(None)), "{} has ended", self.name);
            client = client.take().or_else(|| Client::connect(port).ok());
            client.as_mut().is_some_and(|client| client.try_send(&ping).is_ok())
        });
        server
    }
}

/// Returns the seconds that it took for `condition` to hold.
pub fn until(mut condition: impl FnMut() -> bool) -> f64 {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(600), "gave up waiting");
        std::thread::sleep(Duration::from_millis(1));
    }
    started.elapsed().as_secs_f64()
}

/// Waits until the host has taken back the memory of the server before. While it does, it stops the
/// whole machine for tens of milliseconds at a time, which would count as the next server's pause.
pub fn wait_for_calm(options: &Options) {
    let calm = Duration::from_millis(options.scaled(CALM_MILLIS) as u64);
    let started = Instant::now();
    let (mut woke, mut held_up) = (started, started);
    while woke - held_up < calm && woke - started < calm * 10 {
        std::thread::sleep(Duration::from_millis(1));
        let before = std::mem::replace(&mut woke, Instant::now());
        if woke - before > HOLD_UP {
            held_up = woke;
        }
    }
}

pub struct Server {
    child: Child,
    pub port: u16,
    pub folder: Arc<TempDir>,
}

/// A field of a file in `/proc` that counts kilobytes, in bytes.
fn kilobytes(path: &str, field: &str) -> f64 {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok());
    value.unwrap_or(0.0) * 1024.0
}

impl Server {
    pub fn connect(&self) -> Client {
        Client::connect(self.port).expect("the server listens")
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    fn cpu_seconds(&self) -> f64 {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: each call writes only to the variable that it is given.
        unsafe {
            libc::clock_getcpuclockid(self.child.id() as i32, &mut clock);
            libc::clock_gettime(clock, &mut time);
        }
        time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
    }

    /// The processor seconds, of all the server's threads, that `work` takes.
    pub fn cpu<R>(&self, work: impl FnOnce() -> R) -> (f64, R) {
        let (before, result) = (self.cpu_seconds(), work());
        (self.cpu_seconds() - before, result)
    }

    /// Sends the requests over sixteen connections, `depth` at a time on each. Gives the processor
    /// seconds for each request, and the sum of the replies.
    pub fn drive(&self, requests: impl Iterator<Item = String>, depth: usize) -> (f64, Digest) {
        self.drive_through(&mut self.crowd(), requests, depth)
    }

    pub fn crowd(&self) -> [Client; 16] {
        std::array::from_fn(|_| self.connect())
    }

    pub fn drive_through(
        &self,
        clients: &mut [Client; 16],
        requests: impl Iterator<Item = String>,
        depth: usize,
    ) -> (f64, Digest) {
        let requests: Vec<String> = requests.collect();
        let batches: Vec<Pipeline> = requests.chunks(depth).map(Pipeline::of).collect();
        let mut total = Digest::default();
        let (cpu, ()) = self.cpu(|| {
            for turn in 0..batches.len() + clients.len() {
                let earlier = turn.checked_sub(clients.len());
                let client = &mut clients[turn % 16];
                if let Some(earlier) = earlier {
                    let digest = client.read(&batches[earlier]).expect("the server answers");
                    total = Digest {
                        count: total.count + digest.count,
                        hash: total.hash.wrapping_add(digest.hash),
                    };
                }
                if let Some(batch) = batches.get(turn) {
                    client.write(batch).expect("the server listens");
                }
            }
        });
        (cpu / requests.len() as f64, total)
    }

    /// Resident bytes of data, without the program's own pages, once the server has settled.
    pub fn resident(&self, options: &Options) -> f64 {
        std::thread::sleep(Duration::from_millis(options.scaled(SETTLE_MILLIS) as u64));
        self.resident_now()
    }

    pub fn resident_now(&self) -> f64 {
        kilobytes(&format!("/proc/{}/status", self.child.id()), "RssAnon:")
    }

    /// The same with the processes that it has forked, each shared page counted once.
    pub fn footprint(&self) -> f64 {
        let id = self.child.id().to_string();
        let children =
            std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap_or_default();
        let of = |id: &str| kilobytes(&format!("/proc/{id}/smaps_rollup"), "Pss_Anon:");
        children.split_whitespace().chain([&*id]).map(of).sum()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
