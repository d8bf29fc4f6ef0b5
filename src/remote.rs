//! This server as a client of another: of its primary, or of the target of `MIGRATE`. It blocks.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;
use socket2::{Domain, Socket, Type};

use crate::clients::{Client, Clients, Peer};
use crate::config::{Config, Endpoint};
use crate::resp::push_request;
use crate::set::parse_int;
use crate::tls;

/// A blocked read looks this often at whether it should give up.
const POLL: Duration = Duration::from_millis(100);
const READ_BYTES: usize = 64 * 1024;
const MAX_LINE: u64 = 4096;
/// No reply that is asked for here is deeper, or longer, than this.
const MAX_DEPTH: usize = 16;
const MAX_REPLY: usize = 256 << 20;
/// Connections that are kept for another use, and for how long.
const MAX_IDLE: usize = 4;
const IDLE_TIME: Duration = Duration::from_secs(10);

pub trait Stream: Read + Write + Send {}
impl<S: Read + Write + Send> Stream for S {}

/// A connection that fails once its client is killed, or the other end has been silent too long.
pub struct Wire {
    /// Shared, so that another thread can keep the link alive.
    pub stream: Arc<Mutex<dyn Stream>>,
    pub client: Arc<Client>,
    clients: Arc<Clients>,
    pub patience: Duration,
    heard: Instant,
    /// A read that finds nothing for a moment returns `WouldBlock`.
    pub polls: bool,
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.clients.remove(&self.client);
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_quiet = |error: &io::Error| {
            matches!(
                error.kind(),
                ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted
            )
        };
        loop {
            if self.client.is_killed() {
                return Err(io::Error::other("the link was closed here"));
            }
            match self.stream.lock().read(buffer) {
                Err(error) if is_quiet(&error) => {}
                outcome => return outcome.inspect(|_| self.heard = Instant::now()),
            }
            if self.heard.elapsed() > self.patience {
                let why = format!("it has been silent for {:?}", self.patience);
                return Err(io::Error::new(ErrorKind::TimedOut, why));
            }
            if self.polls {
                return Err(ErrorKind::WouldBlock.into());
            }
        }
    }
}

pub struct Remote(pub BufReader<Wire>);

fn senseless() -> io::Error {
    io::Error::other("it does not speak the Redis protocol")
}

fn open_socket(to: SocketAddr, from: Option<IpAddr>, patience: Duration) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
    if let Some(from) = from {
        socket.bind(&SocketAddr::new(from, 0).into())?;
    }
    socket.connect_timeout(&to.into(), patience)?;
    Ok(socket.into())
}

impl Remote {
    /// `patience` is for connecting, for each write, and for each silence.
    pub fn connect(
        endpoint: &Endpoint,
        uses_tls: bool,
        patience: Duration,
        config: &Config,
        clients: &Arc<Clients>,
    ) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("the host has no address"));
        for address in (&*endpoint.host, endpoint.port).to_socket_addrs()? {
            outcome = outcome.or_else(|_| open_socket(address, config.source_address, patience));
        }
        let socket = outcome?;
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(patience))?;
        socket.set_read_timeout(Some(patience))?;
        let client = clients.create(Peer {
            address: socket.peer_addr()?.to_string(),
            local_address: socket.local_addr()?.to_string(),
            fd: socket.as_raw_fd(),
            ..Peer::default()
        });
        let stream: Arc<Mutex<dyn Stream>> = if uses_tls {
            let stream = tls::connect(config, &endpoint.host, socket)?;
            stream.get_ref().set_read_timeout(Some(POLL.min(patience)))?;
            Arc::new(Mutex::new(stream))
        } else {
            socket.set_read_timeout(Some(POLL.min(patience)))?;
            Arc::new(Mutex::new(socket))
        };
        let clients = clients.clone();
        let wire = Wire { stream, client, clients, patience, heard: Instant::now(), polls: false };
        Ok(Self(BufReader::with_capacity(READ_BYTES, wire)))
    }

    pub fn wire(&mut self) -> &mut Wire {
        self.0.get_mut()
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let wire = self.wire();
        wire.stream.lock().write_all(bytes)?;
        if !wire.polls {
            wire.heard = Instant::now();
        }
        Ok(())
    }

    pub fn send(&mut self, words: &[&[u8]]) -> io::Result<()> {
        let mut request = Vec::new();
        push_request(&mut request, words);
        self.write(&request)
    }

    /// The next line that is not one of the empty ones that keep a link alive.
    pub fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            line.clear();
            if self.0.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
        }
        Ok(line)
    }

    /// Gathers one reply, within bounds that the decoder lacks.
    fn gather(&mut self, reply: &mut Vec<u8>, depth: usize) -> io::Result<()> {
        let line = self.line()?;
        reply.extend_from_slice(&line);
        let len = parse_int(line[1..].trim_ascii()).and_then(|len| usize::try_from(len).ok());
        match (line[0], len) {
            _ if depth == MAX_DEPTH || reply.len() > MAX_REPLY => Err(senseless()),
            (b'*', Some(len)) => (0..len).try_for_each(|_| self.gather(reply, depth + 1)),
            (b'$', Some(len)) => {
                self.0.by_ref().take(len.min(MAX_REPLY) as u64 + 2).read_to_end(reply).map(drop)
            }
            _ => Ok(()),
        }
    }

    pub fn receive(&mut self) -> io::Result<OwnedFrame> {
        let mut reply = Vec::new();
        self.gather(&mut reply, 0)?;
        decode(&reply).ok().flatten().map(|(frame, _)| frame).ok_or_else(senseless)
    }

    /// The reply, or the text of an error reply.
    pub fn ask(&mut self, words: &[&[u8]]) -> io::Result<Result<OwnedFrame, String>> {
        self.send(words)?;
        Ok(match self.receive()? {
            OwnedFrame::Error(text) => Err(text),
            frame => Ok(frame),
        })
    }

    /// An empty user is the default one.
    pub fn log_in(
        &mut self,
        user: &[u8],
        password: &[u8],
    ) -> io::Result<Result<OwnedFrame, String>> {
        let words: &[&[u8]] =
            if user.is_empty() { &[b"AUTH", password] } else { &[b"AUTH", user, password] };
        self.ask(words)
    }
}

/// Spares a run of `MIGRATE` commands a connection each.
#[derive(Default)]
pub struct IdleRemotes(Mutex<Vec<(Vec<u8>, Instant, Remote)>>);

impl IdleRemotes {
    /// `purpose` tells apart connections that may not stand in for each other.
    pub fn take(&self, purpose: &[u8]) -> Option<Remote> {
        let mut idle = self.0.lock();
        let index = idle.iter().position(|(own, ..)| own == purpose)?;
        Some(idle.remove(index).2)
    }

    pub fn keep(&self, purpose: Vec<u8>, remote: Remote) {
        let mut idle = self.0.lock();
        if idle.len() == MAX_IDLE {
            idle.remove(0);
        }
        idle.push((purpose, Instant::now(), remote));
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn close_old(&self) {
        self.0.lock().retain(|(_, since, _)| since.elapsed() < IDLE_TIME);
    }
}
