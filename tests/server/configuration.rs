//! Configuration files as people really have them.

use redis_set::Config;
use redis_set::config::{Reader, SETTINGS};

use crate::harness::*;

const CLEAN: &str = "# A comment\nmaxmemory 2gb\nrequirepass \"p w\\x21\"\n\nsave 900 1\nsave 60 100\ntimeout 30\nloglevel warning\n";

fn values(config: &Config) -> Vec<(&'static str, String)> {
    SETTINGS.iter().map(|it| (it.name, (it.get)(config).escape_ascii().to_string())).collect()
}

fn read(bytes: &[u8]) -> Result<Config, String> {
    let mut reader = Reader::new(Config::default());
    reader.text("redis.conf", bytes).map(|()| reader.finish()).map_err(|error| error.to_string())
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = values(&read(CLEAN.as_bytes()).unwrap());
    for expected in [("maxmemory", "2147483648"), ("requirepass", "p w!"), ("save", "900 1 60 100")]
    {
        assert!(clean.contains(&(expected.0, expected.1.into())), "{expected:?}");
    }
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{FEFF}{}", CLEAN.replace('\n', "\r\n")).encode_utf16().flat_map(bytes).collect()
    };
    let variants: [Vec<u8>; 8] = [
        format!("\u{FEFF}{CLEAN}").into(),
        CLEAN.replace('\n', "\r\n").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        [b"# caf\xE9 isn't UTF-8\n", CLEAN.as_bytes()].concat(),
        CLEAN.replace("maxmemory ", "\tmaxmemory\t \t").into(),
        CLEAN.replace("maxmemory 2gb", "MaxMemory 2GB").replace("warning", "WARNING").into(),
        CLEAN.trim_end().into(),
    ];
    variants.iter().for_each(|bytes| assert_eq!(values(&read(bytes).unwrap()), clean));
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    let cases = [
        (
            "\nrequirepas secret",
            "redis.conf:2: unknown setting 'requirepas'; the nearest is 'requirepass'",
        ),
        (
            "port 70000",
            "redis.conf:1: bad value for 'port': argument must be between 0 and 65535 inclusive",
        ),
        ("port", "redis.conf:1: wrong number of values for 'port'"),
        ("requirepass \"secret", "redis.conf:1: unbalanced quotes"),
        ("loadmodule a.so", "redis.conf:1: 'loadmodule' is not supported"),
        (
            "cluster-enabled yes",
            "redis.conf:1: bad value for 'cluster-enabled': there is no cluster",
        ),
    ];
    for (text, message) in cases {
        let error = read(text.as_bytes()).err().unwrap();
        assert!(error.starts_with(message) && !error.contains("secret"), "{error}");
    }
}

#[test]
fn includes_are_read_in_place_and_may_not_loop() {
    let data = folder();
    let write = |name: &str, text: &str| std::fs::write(data.path().join(name), text).unwrap();
    write("main.conf", "timeout 1\nmaxclients 5\ninclude part-*.conf\ndatabases 3\n");
    write("part-a.conf", "timeout 2\ndatabases 9\n");
    let found = values(&Config::from_file(data.path().join("main.conf")).unwrap());
    assert!(
        [("timeout", "2"), ("maxclients", "5"), ("databases", "3")]
            .iter()
            .all(|it| found.contains(&(it.0, it.1.into())))
    );
    write("part-b.conf", "include main.conf\n");
    assert!(
        Config::from_file(data.path().join("main.conf"))
            .err()
            .unwrap()
            .to_string()
            .contains("nested more than 16 deep")
    );
}

#[test]
fn damaged_files_give_an_error_or_settings_that_read_back() {
    let (mut rng, mut accepted) = (StdRng::seed_from_u64(1), 0);
    let sample =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/redis-set.conf")).unwrap();
    let lines: Vec<_> = sample
        .lines()
        .map(|line| line.trim_start_matches("# "))
        .filter(|line| read(line.as_bytes()).is_ok())
        .collect();
    for _ in 0..5000 {
        let mut text =
            format!("{}\n{}", lines.choose(&mut rng).unwrap(), lines.choose(&mut rng).unwrap())
                .into_bytes();
        let at = rng.random_range(0..text.len());
        text.splice(
            at..at + rng.random_range(0..2),
            [*b" \"'\\\0\xFF-09k\r#".choose(&mut rng).unwrap()],
        );
        let Ok(config) = read(&text) else { continue };
        let mut copy = Config::default();
        SETTINGS.iter().for_each(|it| (it.set)(&mut copy, &(it.get)(&config)).unwrap());
        assert_eq!(values(&copy), values(&config));
        accepted += 1;
    }
    assert!(accepted > 200, "{accepted}");
}

#[test]
fn config_rewrite_keeps_the_rest_of_the_file_and_survives_a_restart() {
    let (data, port) = (folder(), free_port());
    let path = data.path().join("redis.conf");
    std::fs::write(
        &path,
        format!("# Mine\nport {port}\nbind 127.0.0.1\nsave \"\"\nhz 10\ntimeout 500\n"),
    )
    .unwrap();
    let start = || {
        Process::spawn(Program::Ours.command().arg(&path).current_dir(data.path()), port).ready()
    };
    let settings = {
        let server = start();
        let mut redis = server.connect();
        redis.expect(
            "CONFIG SET timeout 600 masterauth \"a \\\"b\\\"\\nport 1\" save '900 1 60 5'",
            OK,
        );
        redis.expect("CONFIG REWRITE", OK);
        redis.run("CONFIG GET *")
    };
    let text = std::fs::read_to_string(&path).unwrap();
    assert!(
        text.starts_with("# Mine\n") && text.contains("hz 10\n") && !text.contains("timeout 500"),
        "{text}"
    );
    assert_eq!(start().connect().run("CONFIG GET *").items(), settings.items());
}

#[test]
fn a_directive_is_honoured_or_refused_or_means_nothing() {
    assert!(values(&read(b"save 900 1\nsave").unwrap()).contains(&("save", String::new())));
    let mut redis = connect();
    redis.expect("CONFIG GET hz", array(["hz", "10"]));
    redis.expect("CONFIG SET hz 50 bind 127.0.0.1 oom-score-adj no", OK);
    redis.expect("CONFIG GET hz", array(["hz", "50"]));
    let refused = "bind 0.0.0.0; oom-score-adj yes; replica-ignore-maxmemory no; socket-mark-id 1; \
        cluster-announce-client-ipv4 192.0.2.1; cluster-announce-tls-prot 7443";
    for setting in refused.split("; ") {
        redis.expect(&format!("CONFIG SET {setting}"), error("ERR"));
    }
    redis.expect("CONFIG SET availability-zone north", OK);
    assert_eq!(redis.info("availability_zone"), "north");
}

#[test]
fn cluster_clients_are_sent_to_the_announced_name() {
    let server =
        Server::with(&[("cluster-enabled", "single"), ("cluster-announce-hostname", "sets")]);
    let mut redis = server.connect();
    let cases = [
        ("ip", Reply::from("127.0.0.1"), vec!["hostname", "sets"]),
        ("hostname", "sets".into(), vec!["ip", "127.0.0.1"]),
        ("unknown-endpoint", NIL, vec!["ip", "127.0.0.1", "hostname", "sets"]),
    ];
    for (preferred, endpoint, others) in cases {
        redis.expect(&format!("CONFIG SET cluster-preferred-endpoint-type {preferred}"), OK);
        let node = redis.run("CLUSTER SLOTS").items().remove(0).items().remove(2).items();
        assert_eq!((&node[0], &node[3]), (&endpoint, &array(others)));
    }
}
