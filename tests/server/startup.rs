//! Files and command lines that were written for Redis.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::Arc;

use redis_set::Surroundings;
use redis_set::persist::Disk;

use crate::harness::*;

fn start(folder: &TempDir, file: &str, flags: &[&str]) -> Process {
    let port = free_port();
    std::fs::write(folder.path().join("a.conf"), format!("port {port}\nsave ''\n{file}\n"))
        .unwrap();
    Process::spawn(
        Program::Ours.command().arg("a.conf").args(flags).current_dir(folder.path()),
        port,
    )
    .ready()
}

#[test]
fn a_password_in_any_kind_of_include_is_found() {
    let data = folder();
    std::fs::create_dir_all(data.path().join("da[t]a/site-1")).unwrap();
    std::fs::write(data.path().join("da[t]a/site-1/auth.conf"), "requirepass secret\n").unwrap();
    std::fs::write(data.path().join("da[t]a/site-1/.hidden.conf"), "nonsense\n").unwrap();
    for lines in [
        "dir da[t]a\ninclude site-1/*.conf",
        "include d*/site-?/auth.conf",
        "dir da[t]a\ninclude site-1/auth.conf",
    ] {
        let server = start(&data, &format!("{lines}\ninclude none/*.conf"), &[]);
        server.connect().expect("PING", error("NOAUTH"));
        assert!(server.output().contains("include none/*.conf matches no file"));
    }
}

#[test]
fn the_command_line_is_read_in_all_of_its_forms() {
    let flags = [
        "--timeout 7",
        "--masterauth",
        "--odd",
        "--save",
        "60 5",
        "--maxclients=9",
        "--hz",
        "20",
        "--slowlog-max-len 3",
        "--databases",
        "10000",
        "--proto-max-bulk-len",
        "4gb",
    ];
    let data = folder();
    let server = start(&data, "", &flags);
    let mut redis = server.connect();
    for (name, value) in [
        ("timeout", "7"),
        ("masterauth", "--odd"),
        ("save", "60 5"),
        ("maxclients", "9"),
        ("hz", "20"),
    ] {
        redis.expect(&format!("CONFIG GET {name}"), array([name, value]));
    }
    assert_eq!(redis.pipeline(&["SELECT 9999", "SET k v", "SAVE"]), [OK, OK, OK]);
    drop(server);
    let server = start(&data, "save 1 1\ndatabases 10000", &["--save", "--timeout", "1"]);
    assert_eq!(
        server.connect().pipeline(&["CONFIG GET save", "SELECT 9999", "GET k"]),
        [array(["save", ""]), OK, "v".into()]
    );
}

#[test]
fn config_set_takes_what_a_file_may_hold() {
    let data = folder();
    let server = start(&data, "hz 10", &[]);
    let mut redis = server.connect();
    redis.expect("CONFIG SET hz 20 lazyfree-lazy-expire yes", OK);
    redis.expect("CONFIG SET hz 30 unixsocketgroup adm", error("ERR CONFIG SET failed"));
    redis.expect("CONFIG REWRITE", OK);
    let text = std::fs::read_to_string(data.path().join("a.conf")).unwrap();
    assert!(text.contains("\nhz 20\n") && !text.contains("hz 10"), "{text}");
}

#[test]
fn a_renamed_command_is_logged_by_its_real_name() {
    let data = folder();
    let server = start(
        &data,
        "appendonly yes\nrename-command FLUSHALL \"\"\nrename-command sadd Put\nrename-command HSET ''",
        &[],
    );
    let mut redis = server.connect();
    redis.expect("FLUSHALL", error("ERR unknown command 'FLUSHALL'"));
    redis.expect("COMMAND INFO flushall", array([NIL]));
    assert!(
        redis
            .eval("redis.call('sadd', 's', 0)", "0")
            .text()
            .starts_with("ERR Unknown Redis command")
    );
    assert_eq!(
        redis.transaction(&["PUT s 1", "EVAL \"return redis.call('put', 's', 2)\" 0"]),
        array([1, 1])
    );
    drop(server);
    start(&data, "rename-command SADD ''", &[]).connect().expect("SMEMBERS s", set([1, 2]));
    let (has_started, output) = run_to_end(Program::Ours.command().args([
        "--port",
        &free_port().to_string(),
        "--rename-command",
        "flushal",
        "",
    ]));
    assert!(!has_started && output.contains("flushal: there is no such command"), "{output}");
}

#[test]
fn a_signal_stops_as_the_settings_say_and_a_torn_log_may_be_refused() {
    let data = folder();
    let mut server = start(&data, "save 900 1\nshutdown-on-sigterm nosave now", &[]);
    server.connect().expect("SET k v", OK);
    server.signal(libc::SIGTERM);
    assert!(server.wait().success() && !data.path().join("dump.rset").exists());

    start(&data, "appendonly yes", &[]).connect().expect("SET k v", OK);
    let mut files = files_in(data.path());
    files
        .iter_mut()
        .filter(|(name, _)| name.ends_with(".rlog"))
        .for_each(|(_, bytes)| _ = bytes.pop());
    let torn = folder_of(&files);
    let refusal =
        Server::try_in_folder(torn.path(), &[("aof-load-truncated", "no")]).err().unwrap();
    assert!(refusal.contains("torn last record") && files_in(torn.path()) == files, "{refusal}");
}

#[test]
fn a_unix_socket_works_in_a_deep_folder() {
    let data = folder();
    let deep = data.path().join("d".repeat(150));
    std::fs::create_dir(&deep).unwrap();
    let _server = Server::in_folder(&deep, &[("unixsocket", "r.sock")]);
    std::os::unix::fs::symlink(&deep, data.path().join("short")).unwrap();
    let mut socket = UnixStream::connect(data.path().join("short/r.sock")).unwrap();
    let mut reply = [0; 7];
    socket.write_all(b"PING\r\n").and_then(|()| socket.read_exact(&mut reply)).unwrap();
    assert_eq!(reply, *b"+PONG\r\n");
}

#[test]
fn a_folder_that_cannot_be_synced_stops_nothing() {
    struct Odd;
    impl Disk for Odd {
        fn sync_folder(&self, _: &std::path::Path) -> io::Result<()> {
            Err(io::Error::from_raw_os_error(libc::EINVAL))
        }
    }
    let data = folder();
    let settings = config(&[("dir", data.path().to_str().unwrap()), ("appendonly", "yes")]);
    let server = Server::try_start(
        settings,
        Surroundings { disk: Some(Arc::new(Odd)), ..Default::default() },
    )
    .unwrap();
    assert_eq!(server.connect().pipeline(&["SET a 1", "SAVE", "SET b 2"]), [OK, OK, OK]);
}

#[test]
fn clients_cannot_take_the_descriptors_that_a_snapshot_needs() {
    let (data, port) = (folder(), free_port());
    let line = format!("ulimit -n 64 && exec {} --port {port}", Program::Ours.path().display());
    let server =
        Process::spawn(Command::new("sh").args(["-c", &line]).current_dir(data.path()), port)
            .ready();
    let mut redis = server.connect();
    let refusal = redis.run("CONFIG SET maxclients 1000").text();
    assert!(refusal.ends_with("try with 32"), "{refusal}");
    let _crowd: Vec<_> = (0..100).map(|_| server.connect()).collect();
    redis.expect("SAVE", OK);
}
