//! The replica as a client: connects to its primary, and asks for the data.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;

use super::OWN_FORMAT;
use crate::clients::{Client, Clients, Peer};
use crate::config::{Config, Endpoint};
use crate::resp::push_request;
use crate::tls;

/// A blocked read looks this often at whether it should give up.
const POLL: Duration = Duration::from_millis(100);
const CONNECT_TIME: Duration = Duration::from_secs(2);
const READ_BYTES: usize = 64 * 1024;
const MAX_LINE: u64 = 4096;

trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

/// A connection that fails once its client is killed, or the primary has been silent too long.
pub struct Wire {
    stream: Box<dyn Stream>,
    pub client: Arc<Client>,
    clients: Arc<Clients>,
    pub patience: Duration,
    pub heard: Instant,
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
        loop {
            if self.client.is_killed() {
                return Err(io::Error::other("the link was closed here"));
            }
            match self.stream.read(buffer) {
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted
                    ) =>
                {
                    if self.heard.elapsed() > self.patience {
                        return Err(io::Error::other(
                            "the primary has been silent for repl-timeout",
                        ));
                    } else if self.polls {
                        return Err(ErrorKind::WouldBlock.into());
                    }
                }
                outcome => return outcome.inspect(|_| self.heard = Instant::now()),
            }
        }
    }
}

pub enum Answer {
    /// The stream goes on, perhaps under a new id.
    Resume(Option<String>),
    Copy {
        id: String,
        offset: u64,
    },
}

pub struct Primary(pub BufReader<Wire>);

impl Primary {
    pub fn connect(
        endpoint: &Endpoint,
        config: &Config,
        clients: &Arc<Clients>,
    ) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("the host has no address"));
        for address in (&*endpoint.host, endpoint.port).to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIME));
        }
        let (mut socket, patience) = (outcome?, Duration::from_secs(config.repl_timeout));
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(CONNECT_TIME))?;
        socket.set_read_timeout(Some(CONNECT_TIME))?;
        let session = config
            .tls_replication
            .then(|| tls::connect(config, &endpoint.host, &mut socket))
            .transpose()?;
        socket.set_read_timeout(Some(POLL))?;
        let client = clients.create(Peer {
            address: socket.peer_addr()?.to_string(),
            local_address: socket.local_addr()?.to_string(),
            fd: std::os::fd::AsRawFd::as_raw_fd(&socket),
            ..Peer::default()
        });
        let stream: Box<dyn Stream> = match session {
            Some(session) => Box::new(tokio_rustls::rustls::StreamOwned::new(session, socket)),
            None => Box::new(socket),
        };
        let wire = Wire {
            stream,
            client,
            clients: clients.clone(),
            patience,
            heard: Instant::now(),
            polls: false,
        };
        Ok(Self(BufReader::with_capacity(READ_BYTES, wire)))
    }

    pub fn wire(&mut self) -> &mut Wire {
        self.0.get_mut()
    }

    pub fn send(&mut self, words: &[&[u8]]) -> io::Result<()> {
        let mut request = Vec::new();
        push_request(&mut request, words);
        self.wire().stream.write_all(&request)?;
        self.wire().stream.flush()
    }

    /// The next line that is not one of the empty ones that keep a link alive.
    pub fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            line.clear();
            if self.0.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? == 0 {
                return Err(io::Error::other("the primary closed the connection"));
            }
        }
        Ok(line)
    }

    /// The primary's status reply, or its error.
    fn ask(&mut self, words: &[&[u8]]) -> io::Result<Result<String, io::Error>> {
        self.send(words)?;
        let line = self.line()?;
        // Only these two kinds are decoded: an array could make the decoder recurse.
        let frame = matches!(line[0], b'+' | b'-').then(|| decode(&line).ok().flatten()).flatten();
        match frame {
            Some((OwnedFrame::SimpleString(text), _)) => {
                Ok(Ok(String::from_utf8_lossy(&text).into()))
            }
            Some((OwnedFrame::Error(text), _)) => {
                let command = words[0].escape_ascii();
                // An error may repeat its request, and so a password.
                let shown =
                    if words[0] == b"AUTH" { text.split(' ').next().unwrap_or("") } else { &text };
                Ok(Err(io::Error::other(format!(
                    "the primary refused {command}: {}",
                    shown.escape_debug()
                ))))
            }
            _ => Err(io::Error::other("the primary does not speak the Redis protocol")),
        }
    }

    /// `history` is the id and offset that this server has, if any.
    pub fn greet(&mut self, config: &Config, history: Option<(String, u64)>) -> io::Result<Answer> {
        match (&config.masteruser[..], &config.masterauth[..]) {
            (_, []) => self.ask(&[b"PING"])??,
            ([], password) => self.ask(&[b"AUTH", password])??,
            (user, password) => self.ask(&[b"AUTH", user, password])??,
        };
        let own_port = if config.tls_replication && config.tls_port != 0 {
            config.tls_port
        } else {
            config.port
        };
        let port = if config.announce_port == 0 { own_port } else { config.announce_port };
        // A primary may refuse any of these, and still serve.
        _ = self.ask(&[b"REPLCONF", b"listening-port", port.to_string().as_bytes()])?;
        if !config.announce_ip.is_empty() {
            _ = self.ask(&[b"REPLCONF", b"ip-address", config.announce_ip.as_bytes()])?;
        }
        _ = self.ask(&[
            b"REPLCONF",
            b"capa",
            b"eof",
            b"capa",
            b"psync2",
            b"capa",
            OWN_FORMAT.as_bytes(),
        ])?;
        let (id, next) =
            history.map_or(("?".into(), "-1".into()), |(id, at)| (id, (at + 1).to_string()));
        let reply = self.ask(&[b"PSYNC", id.as_bytes(), next.as_bytes()])??;
        let is_id = |id: &str| id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        let answer = match reply.split(' ').collect::<Vec<_>>()[..] {
            ["CONTINUE"] if id != "?" => Some(Answer::Resume(None)),
            ["CONTINUE", new] if id != "?" && is_id(new) => Some(Answer::Resume(Some(new.into()))),
            ["FULLRESYNC", id, offset] if is_id(id) => {
                let offset = offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok());
                offset.map(|offset| Answer::Copy { id: id.into(), offset })
            }
            _ => None,
        };
        answer.ok_or_else(|| io::Error::other("the primary's answer to PSYNC makes no sense"))
    }
}
