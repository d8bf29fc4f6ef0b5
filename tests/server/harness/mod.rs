//! Servers to test, and a client that reads like a conversation.

mod client;
mod process;
mod relay;
mod reply;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

pub use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use redis_set::{Clock, Config, Surroundings};
pub use tempfile::TempDir;

pub use self::client::{Client, encode};
pub use self::process::{Process, Program, free_port, run_to_end};
pub use self::relay::Relay;
pub use self::reply::{NIL, OK, Reply, array, error, set, status};

/// Where a manual clock starts: a whole second in 2033.
pub const EPOCH: u64 = 2_000_000_000_000;

pub type Settings<'a> = &'a [(&'a str, &'a str)];

/// A server inside the test's process.
pub struct Server {
    inner: redis_set::Server,
    pub clock: Clock,
}

pub fn config(settings: Settings) -> Config {
    let base = [("threads", "3"), ("enable-debug-command", "yes")];
    base.iter()
        .chain(settings)
        .fold(Config::ephemeral(), |it, (name, value)| it.with(name, value).unwrap())
}

impl Server {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(settings: Settings) -> Self {
        Self::try_start(config(settings), Surroundings::default()).unwrap()
    }

    pub fn in_folder(folder: &Path, settings: Settings) -> Self {
        Self::try_in_folder(folder, settings).unwrap()
    }

    pub fn try_in_folder(folder: &Path, settings: Settings) -> Result<Self, String> {
        Self::try_start(
            config(settings).with("dir", folder.to_str().unwrap()).unwrap(),
            Surroundings::default(),
        )
    }

    /// Its time stands at `EPOCH` until the test moves `clock`.
    pub fn with_manual_clock(settings: Settings) -> Self {
        let surroundings = Surroundings { clock: Clock::manual(EPOCH), ..Surroundings::default() };
        Self::try_start(config(settings), surroundings).unwrap()
    }

    pub fn try_start(config: Config, surroundings: Surroundings) -> Result<Self, String> {
        let clock = surroundings.clock.clone();
        let inner =
            redis_set::Server::start_in(config, surroundings).map_err(|error| error.to_string())?;
        Ok(Self { inner, clock })
    }

    pub fn addr(&self) -> SocketAddr {
        self.inner.addr()
    }

    pub fn port(&self) -> u16 {
        self.addr().port()
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.addr())
    }
}

/// A client with a server of its own.
pub fn connect() -> Client {
    let server = Server::start();
    server.connect().owning(server)
}

pub fn folder() -> TempDir {
    TempDir::new().unwrap()
}

/// Waits for something that happens in the background. The deadline only ends a test that hangs.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Every file of a folder but the lock, with its bytes.
pub fn files_in(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let named = paths
        .filter(|path| path.is_file())
        .map(|path| (path.file_name().unwrap().to_str().unwrap().to_owned(), path));
    named
        .filter(|(name, _)| !name.ends_with(".lock"))
        .map(|(name, path)| (name, std::fs::read(path).unwrap()))
        .collect()
}

pub fn folder_of(files: &BTreeMap<String, Vec<u8>>) -> TempDir {
    let copy = folder();
    files.iter().for_each(|(name, bytes)| std::fs::write(copy.path().join(name), bytes).unwrap());
    copy
}

/// By database and key: the deadline, and the string or the members with their deadlines.
pub type Contents = BTreeMap<(usize, Vec<u8>), (i64, Reply)>;

impl Client {
    /// All sets and strings, in a form that compares across servers.
    pub fn contents(&mut self) -> Contents {
        let (mut contents, is_ours) =
            (Contents::new(), self.run("INFO server").text().contains("redis_set_version"));
        for db in 0..16 {
            self.expect(&format!("SELECT {db}"), OK);
            for key in self.run("KEYS *").members() {
                let value = match &*self.call(&[b"TYPE", &key]).text() {
                    "string" => self.call(&[b"GET", &key]),
                    "set" => {
                        let members: BTreeSet<_> = self.call(&[b"SMEMBERS", &key]).members();
                        let count = members.len().to_string();
                        let mut request =
                            vec![b"SPEXPIRETIME", &key[..], b"MEMBERS", count.as_bytes()];
                        request.extend(members.iter().map(Vec::as_slice));
                        let deadlines = if is_ours && !members.is_empty() {
                            self.call(&request).items()
                        } else {
                            Vec::new()
                        };
                        let deadlines =
                            deadlines.into_iter().chain(std::iter::repeat(Reply::Int(-1)));
                        array(
                            members
                                .into_iter()
                                .zip(deadlines)
                                .map(|(member, at)| array([Reply::Bulk(member), at])),
                        )
                    }
                    _ => continue,
                };
                let deadline = self.call(&[b"PEXPIRETIME", &key]).int();
                contents.insert((db, key), (deadline, value));
            }
        }
        self.expect("SELECT 0", OK);
        contents
    }

    /// Keys of every layout, in several databases. It uses only commands that Redis has.
    pub fn load_samples(&mut self) {
        self.add("small-ints", [1, -5, 70_000, 1i64 << 40]);
        self.add("tiny-ints", [1, 2, -3]);
        self.add("mid-ints", [1, -70_000]);
        self.add("dense", (0..200_000).filter(|n| n % 3 != 0));
        self.add("sparse", (0..3000i64).map(|n| n.wrapping_mul(0x1E37_79B9_7F4A_7C15)));
        self.add(
            "few-strings",
            ["a", "", "07", "12", "-300", "5000", "-9000", "70000", "9000000", "-3000000000"],
        );
        self.add("strings", (0..3000).map(|n| format!("user:{n}")));
        self.add(
            "mixed",
            (0..2000).map(|n| if n % 2 == 0 { n.to_string() } else { format!("m{n}") }),
        );
        self.add("long", (0..5).map(|n| "abc".repeat(10 + n * 2000)));
        self.call(&[b"SADD", b"bin\0\xFF\r\n", b"\0", b"\xFF\xFE"]);
        self.expect("MSET text hello number 12 wide -70000 huge 9007199254740993 empty ''", OK);
        self.call(&[b"SET", b"repeats", &[b'x'; 100_000]]);
        self.expect("PEXPIREAT strings 4102444800123", 1);
        self.expect("SET timed v PXAT 4102444800456", OK);
        self.expect("COPY mixed other DB 9", 1);
    }
}

/// As Redis would hold them.
pub fn without_member_deadlines(mut contents: Contents) -> Contents {
    for (_, value) in contents.values_mut() {
        if let Reply::Array(members) = value {
            for member in members {
                *member = array([member.clone().items().remove(0), Reply::Int(-1)]);
            }
        }
    }
    contents
}

/// Compares without printing millions of members.
#[track_caller]
pub fn assert_same(left: &Contents, right: &Contents) {
    let name = |(db, key): &(usize, Vec<u8>)| format!("{db}:{}", key.escape_ascii());
    assert_eq!(
        left.keys().map(name).collect::<Vec<_>>(),
        right.keys().map(name).collect::<Vec<_>>()
    );
    for (key, value) in left {
        assert!(
            *value == right[key],
            "{} differs:\n{:.400}\n{:.400}",
            name(key),
            format!("{value:?}"),
            format!("{:?}", right[key])
        );
    }
}
