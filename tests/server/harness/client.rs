use std::collections::BTreeSet;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use redis_set::resp::{push_request, split_words};

use super::{Reply, Server, status};

pub struct Client {
    pub socket: BufReader<TcpStream>,
    server: Option<Server>,
}

/// A command line, quoted as for `redis-cli`, as a request.
pub fn encode(command: &str) -> Vec<u8> {
    let (words, mut request) = (split_words(command.as_bytes()).unwrap(), Vec::new());
    push_request(&mut request, &words.args().collect::<Vec<_>>());
    request
}

impl Client {
    pub fn try_connect(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(40)))?;
        Ok(Self { socket: BufReader::new(socket), server: None })
    }

    pub fn connect(address: SocketAddr) -> Self {
        Self::try_connect(address).unwrap()
    }

    pub fn owning(self, server: Server) -> Self {
        Self { server: Some(server), ..self }
    }

    /// Another connection to the same server.
    pub fn another(&self) -> Self {
        Self::connect(
            self.server
                .as_ref()
                .map_or_else(|| self.socket.get_ref().peer_addr().unwrap(), Server::addr),
        )
    }

    pub fn try_write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.get_mut().write_all(bytes)
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.try_write(bytes).unwrap();
    }

    pub fn send(&mut self, command: &str) {
        self.write(&encode(command));
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.socket)
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().unwrap()
    }

    /// Whether any reply has arrived that is not read yet.
    pub fn is_answered(&mut self) -> bool {
        let socket = self.socket.get_ref();
        socket.set_nonblocking(true).unwrap();
        let has_bytes = socket.peek(&mut [0]).is_ok();
        socket.set_nonblocking(false).unwrap();
        has_bytes || !self.socket.buffer().is_empty()
    }

    pub fn try_run(&mut self, command: &str) -> io::Result<Reply> {
        self.try_write(&encode(command))?;
        self.try_read()
    }

    #[track_caller]
    pub fn run(&mut self, command: &str) -> Reply {
        self.try_run(command).unwrap_or_else(|error| panic!("{command:.200}: {error}"))
    }

    #[track_caller]
    pub fn call(&mut self, args: &[&[u8]]) -> Reply {
        let mut request = Vec::new();
        push_request(&mut request, args);
        self.write(&request);
        self.read()
    }

    /// `rest` is the number of keys and all after it.
    #[track_caller]
    pub fn eval(&mut self, script: &str, rest: &str) -> Reply {
        let words = ["EVAL", script].into_iter().chain(rest.split(' '));
        self.call(&words.map(str::as_bytes).collect::<Vec<_>>())
    }

    /// The messages that were due before now, for a subscriber or in RESP3.
    pub fn pushes(&mut self) -> Vec<Reply> {
        self.send("PING");
        let is_pong =
            |reply: &Reply| *reply == status("PONG") || *reply == super::array(["pong", ""]);
        std::iter::repeat_with(|| self.read()).take_while(|reply| !is_pong(reply)).collect()
    }

    /// Sends all the commands before it reads any reply.
    pub fn try_pipeline(&mut self, commands: &[impl AsRef<str>]) -> io::Result<Vec<Reply>> {
        self.try_write(
            &commands.iter().flat_map(|command| encode(command.as_ref())).collect::<Vec<_>>(),
        )?;
        commands.iter().map(|_| self.try_read()).collect()
    }

    pub fn pipeline(&mut self, commands: &[impl AsRef<str>]) -> Vec<Reply> {
        self.try_pipeline(commands).unwrap()
    }

    /// Runs the commands in `MULTI`, and returns the reply to `EXEC`.
    pub fn transaction(&mut self, commands: &[&str]) -> Reply {
        self.pipeline(&[&["MULTI"], commands, &["EXEC"]].concat()).pop().unwrap()
    }

    #[track_caller]
    pub fn expect(&mut self, command: &str, expected: impl Into<Reply>) {
        let (reply, expected) = (self.run(command), expected.into());
        assert!(
            reply.satisfies(&expected),
            "{command:.200}\n     got: {reply:?}\nexpected: {expected:?}"
        );
    }

    #[track_caller]
    pub fn expect_next(&mut self, expected: impl Into<Reply>) {
        let (reply, expected) = (self.read(), expected.into());
        assert!(reply.satisfies(&expected), "     got: {reply:?}\nexpected: {expected:?}");
    }

    /// The server closes the connection with nothing more to say.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        assert_eq!(self.rest().escape_ascii().to_string(), "");
    }

    /// Everything up to the end of the connection.
    #[track_caller]
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.socket.read_to_end(&mut rest) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
        }
        rest
    }

    /// Runs `head` with the items after it, in batches, and sums the integer replies.
    pub fn batched<T: ToString>(
        &mut self,
        head: &[&str],
        items: impl IntoIterator<Item = T>,
    ) -> i64 {
        let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
        let request = |batch: &[String]| {
            self.call(
                &head
                    .iter()
                    .copied()
                    .chain(batch.iter().map(|it| &**it))
                    .map(str::as_bytes)
                    .collect::<Vec<_>>(),
            )
            .int()
        };
        items.chunks(20_000).map(request).sum()
    }

    pub fn add<T: ToString>(&mut self, key: &str, members: impl IntoIterator<Item = T>) -> i64 {
        self.batched(&["SADD", key], members)
    }

    /// Follows a scan to its end. `between` runs after each call but the last, with its number.
    pub fn scan(
        &mut self,
        command: impl Fn(u64) -> String,
        longest_page: usize,
        mut between: impl FnMut(&mut Self, i64),
    ) -> BTreeSet<String> {
        let (mut cursor, mut seen, mut calls) = (0, BTreeSet::new(), 0);
        loop {
            let mut reply = self.run(&command(cursor)).items();
            let page = reply.remove(1).texts();
            assert!(page.len() <= longest_page, "a call returned {}", page.len());
            seen.extend(page);
            cursor = reply[0].text().parse().unwrap();
            assert!(cursor < 1 << 53);
            if cursor == 0 {
                return seen;
            }
            calls += 1;
            between(self, calls);
        }
    }

    /// One field of `INFO`; empty if it is missing.
    pub fn info(&mut self, field: &str) -> String {
        let (info, start) = (self.run("INFO all").text(), format!("{field}:"));
        info.lines().find_map(|line| line.strip_prefix(&start)).unwrap_or_default().into()
    }

    #[track_caller]
    pub fn number(&mut self, field: &str) -> u64 {
        self.info(field).parse().unwrap()
    }
}
