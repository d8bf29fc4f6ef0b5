//! Fits the process into its system: daemon, pid file, systemd, and the limit on open files.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::Config;

/// The process that was started, which waits to learn whether the daemon came up.
pub struct Parent(PipeWriter);

/// Returns in the daemon. Call it before any thread starts.
pub fn daemonize() -> io::Result<Parent> {
    let (mut news, parent) = io::pipe()?;
    // SAFETY: there is one thread, so the child inherits no lock that is held.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            // SAFETY: `setsid` takes no argument.
            unsafe { libc::setsid() };
            Ok(Parent(parent))
        }
        child => {
            drop(parent);
            if news.read_exact(&mut [0]).is_ok() {
                std::process::exit(0);
            }
            // SAFETY: a null status is allowed. Waiting lets the child finish saying why it failed.
            unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) };
            std::process::exit(1)
        }
    }
}

impl Parent {
    /// Leaves the terminal, and lets the parent exit with success.
    pub fn release(mut self) -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        for standard in 0..=2 {
            // SAFETY: both descriptors are valid, and the standard ones stay open.
            unsafe { libc::dup2(null.as_raw_fd(), standard) };
        }
        self.0.write_all(&[1])
    }
}

/// Removed when dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    /// As in Redis, the server runs without one that cannot be written.
    pub fn write(path: PathBuf) -> Option<Self> {
        std::fs::write(&path, format!("{}\n", std::process::id()))
            .inspect_err(|error| tracing::warn!("Cannot write {}: {error}", path.display()))
            .ok()
            .map(|()| Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.0);
    }
}

/// The socket on which systemd waits to hear that the server is ready.
pub struct Supervisor(OsString);

impl Supervisor {
    pub fn of(config: &Config) -> Option<Self> {
        std::env::var_os("NOTIFY_SOCKET").filter(|_| config.supervised != "no").map(Self)
    }

    pub fn report_ready(&self) {
        let mut name = self.0.clone().into_vec();
        // An abstract address is written with `@` for its leading zero byte.
        name.first_mut().filter(|byte| **byte == b'@').into_iter().for_each(|byte| *byte = 0);
        let send = || {
            let address = SockAddr::unix(OsString::from_vec(name))?;
            Socket::new(Domain::UNIX, Type::DGRAM, None)?.send_to(b"READY=1\n", &address)
        };
        if let Err(error) = send() {
            tracing::warn!("Cannot tell systemd that the server is ready: {error}");
        }
    }
}

/// Lowers `maxclients` if too few files may be open.
pub fn fit_file_limit(config: &mut Config) {
    let room = crate::file_limit::make_room(config.maxclients);
    if config.maxclients > room {
        tracing::warn!("maxclients is lowered to {room}, since no more files may be open");
        config.maxclients = room;
    }
}

/// A terminal that closes then leaves the server running, and a write past the limit on file size
/// fails as on a full disk.
pub fn ignore_signals() {
    for signal in [libc::SIGHUP, libc::SIGXFSZ] {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}
