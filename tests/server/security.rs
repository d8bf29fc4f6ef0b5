use crate::harness::*;

#[test]
fn nothing_runs_before_the_password() {
    let server = Server::with(&[("requirepass", "secret")]);
    let mut redis = server.connect();
    for command in ["SADD s a", "MULTI", "INFO", "HELLO 3", "SYNC", "SUBSCRIBE c", "MONITOR"] {
        redis.expect(command, error("NOAUTH"));
    }
    for command in [
        "AUTH secre",
        "AUTH secretsecret",
        "AUTH ''",
        "AUTH alice secret",
        "HELLO 3 AUTH default no",
    ] {
        redis.expect(command, error("WRONGPASS"));
    }
    assert!(matches!(redis.run("HELLO 3 AUTH default secret SETNAME me"), Reply::Map(_)));
    redis.expect("CLIENT GETNAME", "me");
    redis.expect("RESET", status("RESET"));
    redis.expect("PING", error("NOAUTH"));
    let replies =
        redis.pipeline(&["AUTH secret".into(), format!("SET k {}", "x".repeat(2_000_000))]);
    assert_eq!(replies, [OK, OK]);
}

#[test]
fn only_tiny_requests_are_read_before_the_password() {
    let server = Server::with(&[("requirepass", "secret")]);
    for (request, text) in [("*11\r\n", "multibulk"), ("*2\r\n$16385\r\n", "bulk")] {
        let mut redis = server.connect();
        redis.write(request.as_bytes());
        redis.expect_next(error(&format!("ERR Protocol error: unauthenticated {text} length")));
        redis.expect_closed();
    }
    let mut flooder = server.connect();
    assert!((0..2000).any(|_| flooder.try_write(&b"PING\n".repeat(10_000)).is_err()));
}

#[test]
fn no_client_can_change_where_files_are_written() {
    let mut redis = connect();
    for setting in [
        "dir",
        "dbfilename",
        "appendfilename",
        "appenddirname",
        "logfile",
        "pidfile",
        "unixsocket",
        "enable-debug-command",
    ] {
        redis.expect(&format!("CONFIG SET {setting} yes"), error("ERR CONFIG SET failed"));
    }
}

#[test]
fn an_http_request_runs_no_command() {
    let mut redis = connect();
    for head in [
        "POST / HTTP/1.1\r\n",
        "GET / HTTP/1.1\r\nHost: localhost\r\n",
        "PUT /a HTTP/1.1\r\nhost: localhost:6379\r\n",
    ] {
        let mut browser = redis.another();
        browser.write(format!("{head}\r\nSET owned 1\r\n").as_bytes());
        browser.rest();
        redis.expect("EXISTS owned", 0);
    }
}

#[test]
fn client_text_cannot_break_out_of_a_line() {
    let mut redis = connect();
    let mut monitor = redis.another();
    monitor.expect("MONITOR", OK);
    for command in [
        r#""x\r\n+OK" "\n:1""#,
        r#"CLIENT "\r\n+OK""#,
        r#"EXPIRE k 1 "\r\n+OK""#,
        r#"CLIENT SETNAME "a\nid=1""#,
        r#"CLIENT SETINFO lib-ver "1 id=1""#,
        r#"REPLICAOF "a\r\nb" 1"#,
    ] {
        let reply = redis.run(command);
        assert!(reply.is_error() && !reply.text().contains(['\r', '\n']), "{reply:?}");
        redis.expect("PING", status("PONG"));
    }
    redis.run(r#"ECHO "\r\n+\"OK""#);
    assert!(
        std::iter::repeat_with(|| monitor.read().text())
            .any(|line| line.ends_with(r#""ECHO" "\r\n+\"OK""#))
    );
}

#[test]
fn passwords_appear_in_no_log() {
    let server = Program::Ours.start(&[
        "--loglevel",
        "debug",
        "--slowlog-log-slower-than",
        "0",
        "--requirepass",
        "secret1",
    ]);
    eventually("the load", || server.output().contains("ready to accept"));
    let (mut redis, mut monitor) = (server.connect(), server.connect());
    monitor.pipeline(&["AUTH secret1", "MONITOR"]);
    redis.pipeline(&[
        "AUTH secret0",
        "AUTH default secret1",
        "HELLO 2 AUTH default secret1",
        "HELLO secret1",
        "CONFIG SET timeout 0 RequirePass secret2 masterauth secret3",
        "MULTI",
        "AUTH secret2",
        "EXEC",
        "ECHO last",
    ]);
    let lines: Vec<_> = std::iter::repeat_with(|| monitor.read().text())
        .take_while(|line| !line.contains("last"))
        .collect();
    let written = format!(
        "{lines:?} {:?} {} {}",
        redis.run("SLOWLOG GET -1"),
        server.output(),
        redis.run("INFO all").text()
    );
    assert!(
        written.contains(r#""RequirePass", "(redacted)""#) && !written.contains("secret"),
        "{written}"
    );
}
