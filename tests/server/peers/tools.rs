//! The tools that operators already have.

use std::io::{Read, Write};
use std::process::Command;

use super::redis_cli;
use crate::harness::*;
use crate::tls::{certificates, start_with_tls};

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_runs_commands_pipes_scans_and_measures() {
    let (server, data) = (Server::start(), folder());
    let cli = |args: &[&str]| redis_cli(server.port(), args);
    assert_eq!(cli(&["--no-raw", "SADD", "tags", "a", "b"]), "(integer) 2\n");
    assert_eq!(cli(&["-3", "--no-raw", "SINTER", "tags", "none"]), "(empty set)\n");
    let requests: Vec<u8> =
        (0..50_000).flat_map(|n| encode(&format!("SADD s{} {n}", n % 100 * (n % 2)))).collect();
    std::fs::write(data.path().join("requests"), requests).unwrap();
    let mut pipe = Command::new("redis-cli");
    pipe.args(["-h", "127.0.0.1", "-p", &server.port().to_string(), "--pipe"])
        .stdin(std::fs::File::open(data.path().join("requests")).unwrap());
    assert!(
        String::from_utf8(pipe.output().unwrap().stdout)
            .unwrap()
            .contains("errors: 0, replies: 50000")
    );
    assert_eq!(cli(&["--scan", "--pattern", "s*"]).lines().count(), 51);
    let (sizes, bytes) = (cli(&["--bigkeys"]), cli(&["--memkeys"]));
    assert!(
        sizes.contains("has 25000 members") && sizes.contains("52 sets with 50002 members"),
        "{sizes}"
    );
    assert!(bytes.contains("52 sets with") && bytes.contains("s0"), "{bytes}");
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_builds_its_hints_from_our_table() {
    let (server, data) = (Server::start(), folder());
    std::fs::write(data.path().join("typed"), "help saddex\nhelp squery\nhelp sexpire\n").unwrap();
    // `script` gives it a terminal, without which it asks for no hints.
    let mut terminal = Command::new("script");
    terminal.args(["-qc", &format!("redis-cli -h 127.0.0.1 -p {}", server.port()), "/dev/null"]);
    terminal
        .env("TERM", "dumb")
        .env("REDISCLI_HISTFILE", "/dev/null")
        .stdin(std::fs::File::open(data.path().join("typed")).unwrap());
    let screen = String::from_utf8(terminal.output().unwrap().stdout).unwrap();
    let hints = [
        "key [KEEPTTL] seconds member [member ...]",
        "numkeys key [key ...] expression [BETWEEN min max] [BUCKET first last OF count [SEED seed]] [AMONG count member [member ...]] [ASC|DESC] [AFTER member] [OFFSET offset] [LIMIT limit|RANDOM count]",
        "key seconds [NX|XX|GT|LT] MEMBERS nummembers member [member ...]",
    ];
    hints.iter().for_each(|hint| assert!(screen.contains(hint), "{hint} in {screen}"));
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_connects_over_tls_only_with_a_trusted_certificate() {
    let (ours, strangers) = (certificates(), certificates());
    for (mode, identity, is_served) in [
        ("yes", Some(&ours), true),
        ("yes", Some(&strangers), false),
        ("yes", None, false),
        ("optional", None, true),
        ("no", None, true),
    ] {
        let port = free_port().to_string();
        let _server =
            start_with_tls(&ours, &ours, &[("tls-port", &port), ("tls-auth-clients", mode)]);
        let mut cli = Command::new("redis-cli");
        cli.args(["-h", "127.0.0.1", "-p", &port, "--tls", "--cacert"])
            .arg(ours.path().join("ca.crt"));
        if let Some(identity) = identity {
            cli.current_dir(identity.path()).args(["--cert", "node.crt", "--key", "node.key"]);
        }
        let (_, output) = run_to_end(cli.arg("PING"));
        assert_eq!(output == "PONG\n", is_served, "{mode}: {output}");
    }
}

#[test]
#[ignore = "needs redis-benchmark"]
fn redis_benchmark_runs_without_a_complaint() {
    let server = Server::start();
    let flags = [
        "-h",
        "127.0.0.1",
        "-p",
        &server.port().to_string(),
        "-t",
        "sadd,spop,ping",
        "-n",
        "5000",
        "-r",
        "1000",
        "--csv",
    ];
    let (succeeded, output) = run_to_end(Command::new("redis-benchmark").args(flags));
    assert!(succeeded && output.lines().count() == 5 && !output.contains("WARN"), "{output}");
    assert!(server.connect().info("cmdstat_spop").starts_with("calls=5000,"));
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn the_prometheus_exporter_scrapes_with_no_error() {
    let (server, port) = (Server::start(), free_port());
    server.connect().expect("SADD s a b", 2);
    let mut command = Command::new("prometheus-redis-exporter");
    command
        .arg(format!("-redis.addr=redis://{}", server.addr()))
        .arg(format!("-web.listen-address=127.0.0.1:{port}"));
    let exporter = Process::spawn(command.args(["-check-keys=s", "-export-client-list"]), port);
    eventually("the exporter", || Client::try_connect(exporter.addr()).is_ok());
    let (mut web, mut metrics) =
        (std::net::TcpStream::connect(exporter.addr()).unwrap(), String::new());
    web.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    web.read_to_string(&mut metrics).unwrap();
    for line in [
        "redis_up 1",
        "redis_exporter_last_scrape_error{err=\"\"} 0",
        "redis_db_keys{db=\"db0\"} 1",
        "redis_key_size{db=\"db0\",key=\"s\"} 2",
        "redis_commands_total{cmd=\"sadd\"} 1",
        "redis_latency_percentiles_usec_count{cmd=\"sadd\"} 1",
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line} in {metrics}");
    }
    assert!(!exporter.output().contains("level=error"), "{}", exporter.output());
}

#[test]
#[ignore = "needs Debian's /etc/redis/redis.conf"]
fn the_stock_configuration_of_debian_starts_the_server() {
    let (data, port) = (folder(), free_port());
    let mut command = Program::Ours.command();
    command.args([
        "/etc/redis/redis.conf",
        "--port",
        &port.to_string(),
        "--daemonize",
        "no",
        "--pidfile",
        "",
        "--logfile",
        "",
        "--dir",
    ]);
    let server = Process::spawn(command.arg(data.path()), port).ready();
    server.connect().expect("SADD s a", 1);
    assert_eq!(server.output().matches("activerehashing").count(), 1);
}
