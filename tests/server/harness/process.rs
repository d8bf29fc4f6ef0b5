//! Programs that a test starts on loopback, and that end with it.

use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};

use super::{Client, TempDir, eventually, folder};

/// Below the range from which the system picks, so that no other test's socket takes it.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> =
        LazyLock::new(|| AtomicU16::new(rand::random_range(11_000..29_000)));
    let ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    ports.take(1000).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Ours,
    Redis7,
    Redis8,
    Valkey,
}

impl Program {
    pub const PEERS: [Program; 3] = [Program::Redis7, Program::Redis8, Program::Valkey];

    pub fn path(self) -> PathBuf {
        let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/peers");
        match self {
            Program::Ours => env!("CARGO_BIN_EXE_redis-set").into(),
            Program::Redis7 => "redis-server".into(),
            Program::Redis8 => installed.join("redis-server"),
            Program::Valkey => installed.join("valkey-server"),
        }
    }

    pub fn command(self) -> Command {
        Command::new(self.path())
    }

    /// In a folder of its own, without snapshots unless `flags` ask for them.
    pub fn start(self, flags: &[&str]) -> Process {
        let own = folder();
        let mut process = self.start_in(own.path(), free_port(), flags);
        process.folder = Some(own);
        process
    }

    pub fn start_in(self, folder: &Path, port: u16, flags: &[&str]) -> Process {
        let mut command = self.command();
        command
            .args(["--port", &port.to_string(), "--bind", "127.0.0.1", "--save", ""])
            .args(flags);
        Process::spawn(command.current_dir(folder), port).ready()
    }
}

pub struct Process {
    child: Child,
    pub port: u16,
    output: tempfile::NamedTempFile,
    folder: Option<TempDir>,
}

impl Process {
    pub fn spawn(command: &mut Command, port: u16) -> Self {
        let output = tempfile::NamedTempFile::new().unwrap();
        let open = || File::options().append(true).open(output.path()).unwrap();
        let child = command.stdin(Stdio::null()).stdout(open()).stderr(open()).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, port, output, folder: None }
    }

    /// Waits until it answers with anything but `LOADING`.
    pub fn ready(mut self) -> Self {
        eventually("the server to start", || {
            assert!(self.child.try_wait().unwrap().is_none(), "it ended: {}", self.output());
            let reply =
                Client::try_connect(self.addr()).and_then(|mut client| client.try_run("PING"));
            reply.is_ok_and(|reply| !reply.bytes().starts_with(b"LOADING"))
        });
        self
    }

    pub fn addr(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.port).into()
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.addr())
    }

    pub fn folder(&self) -> &Path {
        self.folder.as_ref().unwrap().path()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The processor time that it has used, in the system's ticks of 10 ms.
    pub fn ticks(&self) -> u64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
        fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path()).unwrap()).into()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the child has not been waited for, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    /// As `kill -9`.
    pub fn crash(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process to end", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.crash();
        if std::thread::panicking() {
            eprintln!("--- output of the process on port {}\n{:.3000}", self.port, self.output());
        }
    }
}

/// Whether the program succeeded, and all that it printed.
pub fn run_to_end(command: &mut Command) -> (bool, String) {
    let mut process = Process::spawn(command, 0);
    (process.wait().success(), process.output())
}
