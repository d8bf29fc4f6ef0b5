//! A client that does as little as it can, so that the server is what is measured.

use std::hash::{DefaultHasher, Hasher};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use redis_set::resp::{push_bulk, push_header, push_request};

/// Members in one `SADD` of a bulk load.
pub const BATCH: usize = 1000;

/// A reply in brief. Two with the same items in any order are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    /// The sum of its integers, and the number of its strings.
    pub count: i64,
    pub hash: u64,
}

/// Commands, encoded ahead of the time that is measured.
#[derive(Default)]
pub struct Pipeline {
    bytes: Vec<u8>,
    commands: usize,
}

impl Pipeline {
    pub fn push(&mut self, words: &[&[u8]]) {
        push_request(&mut self.bytes, words);
        self.commands += 1;
    }

    pub fn of(commands: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut pipeline = Self::default();
        for command in commands {
            pipeline.push(&command.as_ref().split(' ').map(str::as_bytes).collect::<Vec<_>>());
        }
        pipeline
    }

    /// Adds consecutive integers to the set `s`, with no allocation for each.
    pub fn add_range(&mut self, members: std::ops::Range<usize>) {
        push_header(&mut self.bytes, b'*', members.len() + 2);
        [&b"SADD"[..], b"s"].iter().for_each(|word| push_bulk(&mut self.bytes, word));
        members
            .for_each(|it| push_bulk(&mut self.bytes, itoa::Buffer::new().format(it).as_bytes()));
        self.commands += 1;
    }

    /// `head` with the members after it, a batch at a time.
    pub fn extend(&mut self, head: &[&str], members: impl IntoIterator<Item = impl AsRef<str>>) {
        let mut members = members.into_iter().peekable();
        while members.peek().is_some() {
            let batch: Vec<_> = members.by_ref().take(BATCH).collect();
            let words = head.iter().copied().chain(batch.iter().map(AsRef::as_ref));
            self.push(&words.map(str::as_bytes).collect::<Vec<_>>());
        }
    }
}

pub struct Client {
    socket: BufReader<TcpStream>,
    /// The latest line or string.
    text: Vec<u8>,
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        Ok(Self { socket: BufReader::with_capacity(1 << 16, socket), text: Vec::new() })
    }

    fn read_into(&mut self, digest: &mut Digest) -> io::Result<()> {
        self.text.clear();
        self.socket.read_until(b'\n', &mut self.text)?;
        let (&kind, line) = self.text.split_first().ok_or(io::ErrorKind::UnexpectedEof)?;
        let line = String::from_utf8_lossy(line.trim_ascii_end());
        match (kind, line.parse::<i64>()) {
            (b'-', _) => return Err(io::Error::other(line)),
            (b':', Ok(number)) => digest.count += number,
            (b'*', Ok(count)) => (0..count).try_for_each(|_| self.read_into(digest))?,
            (b'$', Ok(length @ 0..)) => {
                self.text.resize(length as usize + 2, 0);
                self.socket.read_exact(&mut self.text)?;
                let mut hasher = DefaultHasher::new();
                hasher.write(&self.text);
                *digest = Digest {
                    count: digest.count + 1,
                    hash: digest.hash.wrapping_add(hasher.finish()),
                };
            }
            _ => {}
        }
        Ok(())
    }

    pub fn try_send(&mut self, pipeline: &Pipeline) -> io::Result<Digest> {
        self.write(pipeline)?;
        self.read(pipeline)
    }

    pub fn write(&mut self, pipeline: &Pipeline) -> io::Result<()> {
        self.socket.get_mut().write_all(&pipeline.bytes)
    }

    pub fn read(&mut self, pipeline: &Pipeline) -> io::Result<Digest> {
        let mut digest = Digest::default();
        (0..pipeline.commands).try_for_each(|_| self.read_into(&mut digest))?;
        Ok(digest)
    }

    pub fn send(&mut self, pipeline: &Pipeline) -> Digest {
        self.try_send(pipeline).expect("the server answers")
    }

    pub fn run(&mut self, command: &str) -> Digest {
        self.send(&Pipeline::of([command]))
    }

    /// The seconds from sending the pipeline to its last reply.
    pub fn time(&mut self, pipeline: &Pipeline) -> (f64, Digest) {
        let started = Instant::now();
        let digest = self.send(pipeline);
        (started.elapsed().as_secs_f64(), digest)
    }

    pub fn load(&mut self, head: &[&str], members: impl IntoIterator<Item = impl AsRef<str>>) {
        let mut members = members.into_iter().peekable();
        while members.peek().is_some() {
            let mut pipeline = Pipeline::default();
            pipeline.extend(head, members.by_ref().take(BATCH * 4));
            self.send(&pipeline);
        }
    }

    /// The string that a command answers.
    pub fn text(&mut self, command: &str) -> String {
        self.run(command);
        self.last_text()
    }

    pub fn bytes(&mut self, command: &str) -> Vec<u8> {
        self.run(command);
        self.text[..self.text.len() - 2].to_vec()
    }

    pub fn last_text(&self) -> String {
        String::from_utf8_lossy(&self.text).trim_end().into()
    }

    pub fn info(&mut self, field: &str) -> String {
        let (info, start) = (self.text("INFO"), format!("{field}:"));
        info.lines().find_map(|line| line.strip_prefix(&start)).unwrap_or_default().into()
    }
}
