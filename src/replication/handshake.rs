//! What a replica says to its primary before the data comes, and while it is too busy to report.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use super::{OWN_FORMATS, SPARE};
use crate::clients::Clients;
use crate::config::{Config, Endpoint};
use crate::remote::Remote;

const CONNECT_TIME: Duration = Duration::from_secs(2);
const HEARTBEAT: Duration = Duration::from_millis(500);
/// Valkey sends no copy with its newer types to a replica that names no version.
const VALKEY_VERSION: &[u8] = b"9.1.0";

pub enum Answer {
    /// The stream goes on, perhaps under a new id.
    Resume(Option<String>),
    Copy {
        id: String,
        offset: u64,
    },
}

/// What a replica asks for.
pub struct Request {
    /// The id of the history that it has, and how much of it.
    pub history: Option<(String, u64)>,
    /// The other is a replica with that history, and is to become the primary first.
    pub is_failover: bool,
}

fn accepted(command: &str, reply: Result<OwnedFrame, String>) -> io::Result<OwnedFrame> {
    reply.map_err(|text| {
        // An error may repeat its request, and so a password.
        let shown = if command == "AUTH" { text.split(' ').next().unwrap_or("") } else { &text };
        io::Error::other(format!("the primary refused {command}: {}", shown.escape_debug()))
    })
}

pub fn connect(primary: &Endpoint, config: &Config, clients: &Arc<Clients>) -> io::Result<Remote> {
    let mut remote =
        Remote::connect(primary, config.tls_replication, CONNECT_TIME, config, clients)?;
    remote.wire().patience = Duration::from_secs(config.repl_timeout);
    Ok(remote)
}

pub fn log_in(primary: &mut Remote, config: &Config) -> io::Result<()> {
    if !config.masterauth.is_empty() {
        accepted("AUTH", primary.log_in(&config.masteruser, &config.masterauth)?)?;
    }
    Ok(())
}

pub fn introduce(primary: &mut Remote, config: &Config) -> io::Result<()> {
    log_in(primary, config)?;
    let own_port =
        if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let port = if config.announce_port == 0 { own_port } else { config.announce_port };
    // A primary may refuse any of these, and still serve.
    _ = primary.ask(&[b"REPLCONF", b"listening-port", port.to_string().as_bytes()])?;
    if !config.announce_ip.is_empty() {
        _ = primary.ask(&[b"REPLCONF", b"ip-address", config.announce_ip.as_bytes()])?;
    }
    let abilities =
        ["eof", "psync2"].into_iter().chain(OWN_FORMATS).chain(config.is_spare().then_some(SPARE));
    let words = ["REPLCONF"].into_iter().chain(abilities.flat_map(|ability| ["capa", ability]));
    _ = primary.ask(&words.map(str::as_bytes).collect::<Vec<_>>())?;
    _ = primary.ask(&[b"REPLCONF", b"version", VALKEY_VERSION])?;
    Ok(())
}

/// The inner error is a refusal, which has cost the primary nothing.
pub fn ask_for_data(primary: &mut Remote, request: Request) -> io::Result<io::Result<Answer>> {
    let (id, next) = request
        .history
        .map_or(("?".into(), "-1".into()), |(id, at)| (id, at.wrapping_add(1).to_string()));
    let mut words = vec![b"PSYNC", id.as_bytes(), next.as_bytes()];
    words.extend(request.is_failover.then_some(&b"FAILOVER"[..]));
    let reply = match accepted("PSYNC", primary.ask(&words)?) {
        Ok(reply) => reply,
        Err(refusal) => return Ok(Err(refusal)),
    };
    let is_id = |id: &str| id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let answer = match reply.as_str().unwrap_or_default().split(' ').collect::<Vec<_>>()[..] {
        ["CONTINUE"] if id != "?" => Some(Answer::Resume(None)),
        ["CONTINUE", new] if id != "?" && is_id(new) => Some(Answer::Resume(Some(new.into()))),
        ["FULLRESYNC", id, offset] if is_id(id) => {
            let offset = offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok());
            offset.map(|offset| Answer::Copy { id: id.into(), offset })
        }
        _ => None,
    };
    answer.map(Ok).ok_or_else(|| io::Error::other("the primary's answer to PSYNC makes no sense"))
}

/// Sends empty lines until it is dropped. Or else a slow disk, or a heavy command, would make the
/// primary give this replica up.
pub struct Heartbeat {
    _stop: mpsc::Sender<()>,
}

impl Heartbeat {
    pub fn start(primary: &mut Remote) -> io::Result<Self> {
        let stream = Arc::downgrade(&primary.wire().stream);
        let (stop, stopped) = mpsc::channel();
        std::thread::Builder::new().name("heartbeat".into()).spawn(move || {
            while stopped.recv_timeout(HEARTBEAT) == Err(mpsc::RecvTimeoutError::Timeout) {
                _ = stream.upgrade().map(|stream| stream.lock().write_all(b"\n"));
            }
        })?;
        Ok(Self { _stop: stop })
    }
}
