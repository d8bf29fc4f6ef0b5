//! Opens the listening sockets, and starts a task for each connection.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use socket2::{Domain, SockAddr, SockRef, TcpKeepalive, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::StartError;
use super::connection::{Connection, Socket};
use crate::acl::User;
use crate::clients::{Client, Peer};
use crate::command::CommandError;
use crate::config::{Bind, Config};
use crate::node::Node;
use crate::resp::Writer;

/// After a failed accept, most likely for want of file descriptors, some may be free by then.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const REFUSAL_TIME: Duration = Duration::from_millis(500);
/// A client has this long for its TLS handshake, unless it is only to be refused.
const GREETING_TIME: Duration = Duration::from_secs(10);

/// Connections that are being turned away at one time. Others wait in the system's queue, where they
/// take no descriptor.
static REFUSALS: Semaphore = Semaphore::const_new(8);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Plain,
    Tls,
}

pub enum Listener {
    Tcp(TcpListener, Transport),
    Unix(UnixListener, SocketFile),
}

/// Removed when dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.0);
    }
}

fn resolve(bind: &Bind) -> io::Result<IpAddr> {
    match &*bind.address {
        "*" => Ok(Ipv4Addr::UNSPECIFIED.into()),
        "::*" => Ok(Ipv6Addr::UNSPECIFIED.into()),
        name => {
            (name, 0).to_socket_addrs()?.map(|it| it.ip()).next().ok_or(ErrorKind::NotFound.into())
        }
    }
}

fn listen_tcp(address: SocketAddr, backlog: i32) -> io::Result<TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    TcpListener::from_std(socket.into())
}

/// The system lacks that kind of address altogether.
fn is_unsupported(error: &io::Error) -> bool {
    use libc::{EAFNOSUPPORT, ENOPROTOOPT, EPFNOSUPPORT, EPROTONOSUPPORT, ESOCKTNOSUPPORT};
    let code = error.raw_os_error().unwrap_or(0);
    [EAFNOSUPPORT, ENOPROTOOPT, EPFNOSUPPORT, EPROTONOSUPPORT, ESOCKTNOSUPPORT].contains(&code)
}

/// A socket's address holds about a hundred bytes. Linux reaches a deeper one through its open
/// folder, which has to outlive the short path.
fn shortened(path: &Path) -> io::Result<(PathBuf, Option<File>)> {
    let (Err(_), Some(folder), Some(name)) =
        (SockAddr::unix(path), path.parent(), path.file_name())
    else {
        return Ok((path.into(), None));
    };
    let folder = File::open(folder)?;
    Ok((Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name), Some(folder)))
}

fn listen_unix(path: &Path, config: &Config) -> io::Result<Listener> {
    let (short, _folder) = shortened(path)?;
    // A socket that nobody answers on is left from a crash. Anything else is not ours to remove.
    if path.symlink_metadata().is_ok_and(|it| it.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(&short).is_err()
    {
        std::fs::remove_file(path)?;
    }
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SockAddr::unix(&short)?)?;
    let file = SocketFile(path.into());
    if config.unixsocketperm != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm))?;
    }
    socket.listen(config.tcp_backlog)?;
    Ok(Listener::Unix(UnixListener::from_std(socket.into())?, file))
}

/// Opens every socket that the settings ask for. A port that the system picks is written to them.
pub fn open(config: &mut Config) -> Result<Vec<Listener>, StartError> {
    let mut ports = Vec::new();
    if config.port != 0 || config.origin.any_port {
        ports.push((if config.origin.any_port { 0 } else { config.port }, Transport::Plain));
    }
    if config.tls_port != 0 {
        ports.push((config.tls_port, Transport::Tls));
    }
    let mut listeners = Vec::new();
    for (mut port, transport) in ports {
        for bind in &config.bind {
            match resolve(bind).and_then(|ip| listen_tcp((ip, port).into(), config.tcp_backlog)) {
                Ok(listener) => {
                    port = listener.local_addr()?.port();
                    listeners.push(Listener::Tcp(listener, transport));
                }
                Err(error) if is_unsupported(&error) => {
                    tracing::warn!("Not listening on {}: {error}", bind.address)
                }
                Err(error) if bind.optional && error.kind() != ErrorKind::AddrInUse => {
                    tracing::debug!("Not listening on {}: {error}", bind.address);
                }
                Err(error) => {
                    return Err(StartError::listen(format!("{}:{port}", bind.address), error));
                }
            }
        }
        if transport == Transport::Plain {
            config.port = port;
        }
    }
    if let Some(path) = config.resolve(&config.unixsocket) {
        let failed = |error| StartError::listen(path.display().to_string(), error);
        listeners.push(listen_unix(&path, config).map_err(failed)?);
    }
    if listeners.is_empty() { Err(StartError::nowhere()) } else { Ok(listeners) }
}

impl Listener {
    pub fn tcp_address(&self) -> Option<SocketAddr> {
        if let Listener::Tcp(listener, _) = self { listener.local_addr().ok() } else { None }
    }

    pub fn name(&self) -> String {
        let address = self.tcp_address().map_or_else(String::new, |it| it.to_string());
        match self {
            Listener::Tcp(_, Transport::Plain) => address,
            Listener::Tcp(_, Transport::Tls) => format!("{address} (TLS)"),
            Listener::Unix(_, file) => file.0.display().to_string(),
        }
    }

    pub async fn accept_all(self, node: Arc<Node>) {
        let mut is_failing = false;
        loop {
            match self.accept(&node).await {
                Ok(()) => is_failing = false,
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::ConnectionAborted | ErrorKind::NotConnected
                    ) => {}
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!("Cannot accept connections on {}: {error}", self.name());
                    }
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn accept(&self, node: &Arc<Node>) -> io::Result<()> {
        match self {
            Listener::Unix(listener, file) => {
                let (socket, address) =
                    (listener.accept().await?.0, format!("{}:0", file.0.display()));
                let (local_address, fd) = (address.clone(), socket.as_raw_fd());
                let peer = Peer {
                    address,
                    local_address,
                    fd,
                    is_local: true,
                    is_unix: true,
                    is_tls: false,
                };
                start(node, peer, refusal_permit().await?, async { Ok(socket) });
            }
            Listener::Tcp(listener, transport) => {
                let (socket, from) = listener.accept().await?;
                let peer = Peer {
                    address: from.to_string(),
                    local_address: socket.local_addr()?.to_string(),
                    fd: socket.as_raw_fd(),
                    is_local: from.ip().to_canonical().is_loopback(),
                    is_unix: false,
                    is_tls: matches!(transport, Transport::Tls),
                };
                // A socket that cannot be tuned has been reset, which its first read reports.
                _ = tune(&socket, node.settings.get().tcp_keepalive);
                let permit = refusal_permit().await?;
                match transport {
                    Transport::Plain => start(node, peer, permit, async { Ok(socket) }),
                    Transport::Tls => {
                        let owner = node.clone();
                        start(node, peer, permit, async move {
                            owner
                                .tls
                                .accept(socket)
                                .await
                                .inspect_err(|why| log_failure(from, why))
                                .map(Box::new)
                        });
                    }
                }
            }
        }
        Ok(())
    }
}

async fn refusal_permit() -> io::Result<SemaphorePermit<'static>> {
    REFUSALS.acquire().await.map_err(io::Error::other)
}

/// A warning once a second at most, since anyone can cause one.
fn log_failure(from: SocketAddr, why: &io::Error) {
    static WARNED: Mutex<Option<Instant>> = Mutex::new(None);
    let mut warned = WARNED.lock();
    if warned.is_some_and(|at| at.elapsed() < Duration::from_secs(1)) {
        return tracing::debug!("The TLS handshake with {from} failed: {why}");
    }
    *warned = Some(Instant::now());
    tracing::warn!("The TLS handshake with {from} failed: {why}");
}

fn tune(socket: &TcpStream, keepalive_seconds: u64) -> io::Result<()> {
    socket.set_nodelay(true)?;
    if keepalive_seconds == 0 {
        return Ok(());
    }
    let idle = Duration::from_secs(keepalive_seconds.min(i16::MAX as u64));
    let probes = TcpKeepalive::new().with_time(idle).with_retries(3);
    SockRef::from(socket)
        .set_tcp_keepalive(&probes.with_interval((idle / 3).max(Duration::from_secs(1))))
}

/// Takes a client off the list, however its task ends.
struct Listed(Arc<Node>, Arc<Client>);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.clients.remove(&self.1);
    }
}

/// Whether protected mode turns the peer away.
fn is_shut_out(config: &Config, default_user: &User, peer: &Peer) -> bool {
    config.protected_mode && default_user.needs_no_password() && !peer.is_local
}

fn start<S: Socket>(
    node: &Arc<Node>,
    peer: Peer,
    permit: SemaphorePermit<'static>,
    handshake: impl Future<Output = io::Result<S>> + Send + 'static,
) {
    let (config, client) = (node.settings.get(), node.clients.create(peer));
    let refusal = if is_shut_out(&config, &node.acl.default_user(), &client.peer) {
        Some(CommandError::Protected)
    } else {
        (!node.clients.admit(&client, config.maxclients)).then_some(CommandError::TooManyClients)
    };
    let permit = refusal.is_some().then_some(permit);
    let patience = if refusal.is_some() { REFUSAL_TIME } else { GREETING_TIME };
    let greeting = Box::pin(tokio::time::timeout(patience, async move {
        let _permit = permit;
        let mut socket = handshake.await?;
        let Some(refusal) = refusal else { return Ok(Some(socket)) };
        let mut reply = Writer::default();
        refusal.write(&mut reply);
        socket.write_all(&reply.bytes).await?;
        socket.shutdown().await.map(|()| None)
    }));
    let listed = Listed(node.clone(), client);
    tokio::spawn(async move {
        let Listed(node, client) = &listed;
        let socket = match greeting.await.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())) {
            Ok(Some(socket)) => socket,
            Ok(None) => return,
            Err(error) => return tracing::debug!("Dropped {}: {error}", client.peer.address),
        };
        Connection::new(socket, node.clone(), client.clone()).serve().await;
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protected_mode_shuts_out_only_strangers_when_there_is_no_password() {
        let (stranger, local) = (Peer::default(), Peer { is_local: true, ..Peer::default() });
        let is_shut_out = |config: &Config, peer| {
            let acl = crate::acl::Acl::new(crate::acl::Vocabulary(Vec::new()), config).unwrap();
            is_shut_out(config, &acl.default_user(), peer)
        };
        let with = |name, value| Config::default().with(name, value).unwrap();
        assert!(is_shut_out(&Config::default(), &stranger));
        assert!(!is_shut_out(&Config::default(), &local));
        assert!(!is_shut_out(&with("requirepass", "secret"), &stranger));
        assert!(!is_shut_out(&with("protected-mode", "no"), &stranger));
    }
}
