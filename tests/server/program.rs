//! The `redis-set` program as a process.

use std::io::{BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};

use crate::harness::*;

fn run(args: &[&str]) -> (bool, String) {
    let data = folder();
    run_to_end(Program::Ours.command().args(args).current_dir(data.path()))
}

#[test]
fn help_and_version_print_and_exit() {
    let version =
        format!("redis-set server v=8.8.0 from redis-set {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(run(&["--version"]), (true, version));
    let (succeeded, help) = run(&["--help"]);
    assert!(
        succeeded
            && help.contains("redis-set [FILE] [--setting value ...]")
            && help.contains("--set-max-intset-entries")
    );
}

#[test]
fn a_start_that_fails_says_why_in_one_line() {
    let server = Server::start();
    let port = server.port().to_string();
    let cases: [(&[&str], &str); 5] = [
        (&["--port", &port], "cannot listen on 127.0.0.1:"),
        (&["--port", &port, "--daemonize", "yes"], "Address already in use"),
        (&["--prot", "1"], "unknown setting 'prot'; the nearest is 'port'"),
        (&["missing.conf"], "missing.conf: cannot read the file"),
        (&["--dir", "missing"], "cannot use missing as dir"),
    ];
    for (args, cause) in cases {
        let (succeeded, output) = run(args);
        assert!(!succeeded && output.lines().count() == 1 && output.contains(cause), "{output}");
    }
}

#[test]
fn it_listens_on_loopback_by_default_and_a_signal_stops_it_with_its_data_saved() {
    let (data, port) = (folder(), free_port());
    for (round, signal) in [libc::SIGINT, libc::SIGTERM].into_iter().enumerate() {
        let mut command = Program::Ours.command();
        let mut server = Process::spawn(
            command.args(["--port", &port.to_string()]).current_dir(data.path()),
            port,
        )
        .ready();
        let mut redis = server.connect();
        redis.expect("INCR starts", round as i64 + 1);
        redis.expect("CONFIG GET bind", array(["bind", "127.0.0.1 -::1"]));
        eventually("the ready line", || {
            server.output().contains(&format!("ready to accept connections on 127.0.0.1:{port}"))
                && server.output().contains("Ready to accept connections")
        });
        server.signal(signal);
        redis.expect_closed();
        assert!(server.wait().success());
    }
}

#[test]
fn flags_override_the_file_and_its_files_come_and_go() {
    let (data, port) = (folder(), free_port());
    let text = "port 1\nhz 10\nhz 20\nactivedefrag no\npidfile a.pid\nlogfile a.log\nunixsocket a.sock\nunixsocketperm 700\nsupervised systemd\n";
    std::fs::write(data.path().join("a.conf"), text).unwrap();
    let systemd = UnixDatagram::bind(data.path().join("notify")).unwrap();
    let mut command = Program::Ours.command();
    command
        .args(["a.conf", "--port", &port.to_string()])
        .env("NOTIFY_SOCKET", data.path().join("notify"));
    let (mut server, mut news) =
        (Process::spawn(command.current_dir(data.path()), port).ready(), [0; 8]);
    systemd.recv(&mut news).unwrap();
    assert_eq!(&news, b"READY=1\n");
    let read = |name| std::fs::read_to_string(data.path().join(name));
    assert_eq!(read("a.pid").unwrap(), format!("{}\n", server.id()));
    assert!(read("a.log").unwrap().contains("have no effect here: activedefrag, hz\n"));
    assert_eq!(data.path().join("a.sock").metadata().unwrap().permissions().mode() & 0o777, 0o700);
    let mut socket = UnixStream::connect(data.path().join("a.sock")).unwrap();
    socket.write_all(b"PING\r\nSHUTDOWN\r\n").unwrap();
    assert_eq!(Reply::read(&mut BufReader::new(&socket)).unwrap(), status("PONG"));
    assert!(server.wait().success());
    assert!(read("a.pid").is_err() && !data.path().join("a.sock").exists());
}

#[test]
fn a_daemon_is_ready_when_its_parent_exits() {
    let (data, port) = (folder(), free_port());
    let flags = ["--port", &port.to_string(), "--daemonize", "yes", "--pidfile", "d.pid"];
    assert!(run_to_end(Program::Ours.command().args(flags).current_dir(data.path())).0);
    let mut redis = Client::connect(([127, 0, 0, 1], port).into());
    let (id, recorded) =
        (redis.info("process_id"), std::fs::read_to_string(data.path().join("d.pid")));
    redis.send("SHUTDOWN NOSAVE");
    redis.expect_closed();
    assert_eq!(recorded.unwrap().trim(), id);
}

#[test]
fn standard_input_is_read_whole_or_refused() {
    let folder = folder();
    let check = |text: String| {
        let path = folder.path().join("input");
        std::fs::write(&path, text).unwrap();
        let mut command = Program::Ours.command();
        command.args(["check", "-"]).current_dir(folder.path());
        let output = command.stdin(std::fs::File::open(path).unwrap()).output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(check("port 1\nprot 2\n".into()).contains("standard input:2: unknown setting 'prot'"));
    let error = check("#".repeat(16 << 20) + "\nrequirepass secret\n");
    assert!(error.contains("standard input: cannot read the file: file too large"), "{error}");
}

#[test]
#[cfg(target_os = "linux")]
fn resident_memory_follows_use_down() {
    let server = Program::Ours.start(&[]);
    let mut redis = server.connect();
    let status = || std::fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    // Otherwise the system would fill in again what the allocator gives back.
    assert!(status().contains("THP_enabled:\t0"));
    let at_first = redis.number("used_memory_rss");
    redis.add("big", (0..2000).map(|n| format!("{n}{}", "x".repeat(30_000))));
    assert!(redis.number("used_memory_rss") > at_first + 60_000_000);
    redis.expect("DEL big", 1);
    eventually("the memory to go back", || redis.number("used_memory_rss") < at_first + 15_000_000);
}
