//! `maxmemory-policy`. Memory is counted only in the real program, so these start it.

use crate::harness::*;

const FLAGS: [&str; 4] = ["--maxmemory", "12mb", "--enable-debug-command", "yes"];

fn start(policy: &str, more: &[&str]) -> Process {
    Program::Ours.start(&[&FLAGS[..], &["--maxmemory-policy", policy], more].concat())
}

/// Sets of about a kilobyte each, with what `suffix` adds.
fn fill(
    redis: &mut Client,
    prefix: &str,
    keys: std::ops::Range<usize>,
    suffix: impl Fn(usize) -> String,
) -> usize {
    let value = "v".repeat(1000);
    let commands: Vec<_> = keys.map(|n| format!("SET {prefix}{n} {value} {}", suffix(n))).collect();
    commands.chunks(200).flat_map(|it| redis.pipeline(it)).filter(Reply::is_error).count()
}

fn count(redis: &mut Client, pattern: &str) -> usize {
    redis.run(&format!("KEYS {pattern}")).items().len()
}

#[test]
fn every_policy_stays_near_the_limit_and_evicts_only_what_it_may() {
    for policy in ["allkeys", "volatile"]
        .iter()
        .flat_map(|keys| ["lru", "lfu", "lrm", "random"].map(|it| format!("{keys}-{it}")))
    {
        let server = start(&policy, &[]);
        let mut redis = server.connect();
        assert_eq!(fill(&mut redis, "lasting", 0..2000, |_| String::new()), 0);
        assert_eq!(fill(&mut redis, "timed", 0..25_000, |_| "EX 9000".into()), 0, "{policy}");
        assert!(redis.number("used_memory") < 14 << 20);
        // At one instant, since any command may evict.
        let replies = redis.transaction(&["INFO stats", "DBSIZE"]).items();
        let evicted = format!("evicted_keys:{}\r\n", 27_000 - replies[1].int());
        assert!(replies[0].text().contains(&evicted), "{policy}");
        assert_eq!(
            count(&mut redis, "lasting*") == 2000,
            policy.starts_with("volatile"),
            "{policy}"
        );
        let refused = fill(&mut redis, "more", 0..15_000, |_| String::new());
        assert_eq!(refused > 0, policy.starts_with("volatile"), "{policy}");
    }
}

#[test]
fn the_keys_that_matter_stay() {
    let server = start("volatile-ttl", &[]);
    let mut redis = server.connect();
    fill(&mut redis, "late", 0..500, |_| "EX 900000".into());
    fill(&mut redis, "soon", 0..30_000, |n| format!("EX {}", 9000 + n));
    assert!(count(&mut redis, "late*") > 490);

    let server = start("allkeys-lfu", &[]);
    let mut redis = server.connect();
    fill(&mut redis, "hot", 0..500, |_| String::new());
    redis.pipeline(&(0..10_000).map(|n| format!("STRLEN hot{}", n % 500)).collect::<Vec<_>>());
    fill(&mut redis, "cold", 0..30_000, |_| String::new());
    assert!(count(&mut redis, "hot*") > 490);
}

#[test]
fn use_is_measured_as_the_policy_says() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    redis.expect("SADD k m", 1);
    server.clock.advance(7000);
    eventually("the clock", || redis.run("OBJECT IDLETIME k") == 7.into());
    redis.pipeline(&["EXISTS k", "TTL k", "TYPE k", "CLIENT NO-TOUCH ON", "SCARD k"]);
    redis.expect("OBJECT IDLETIME k", 7);
    redis.pipeline(&[
        "CLIENT NO-TOUCH OFF",
        "CONFIG SET maxmemory-policy allkeys-lrm",
        "SCARD k",
        "SADD k m",
    ]);
    redis.expect("OBJECT IDLETIME k", 7);
    redis.expect("SADD k n", 1);
    redis.expect("OBJECT IDLETIME k", 0);
    redis.pipeline(&["CONFIG SET maxmemory-policy allkeys-lfu", "SET j 1", "GET j"]);
    redis.expect("OBJECT FREQ j", 6);
}

#[test]
fn the_log_and_a_replica_follow_evictions_and_a_snapshot_does_not_empty_the_server() {
    let mut server = start("allkeys-lru", &["--appendonly", "yes"]);
    let replica = Server::with(&[("replicaof", &format!("127.0.0.1 {}", server.port))]);
    let mut redis = server.connect();
    redis.expect("WAIT 1 0", 1);
    redis.add("large", (0..200_000).map(|n| format!("m{n}:")));
    fill(&mut redis, "k", 0..15_000, |_| String::new());
    redis.pipeline(&["DEBUG DISK SLOW", "BGSAVE"]);
    assert_eq!(fill(&mut redis, "j", 0..3000, |_| String::new()), 0);
    assert!(redis.run("DBSIZE").int() > 4000);
    redis.pipeline(&["DEBUG DISK OK", "CONFIG SET maxmemory 0", "WAIT 1 0"]);
    let contents = redis.contents();
    assert_same(&contents, &replica.connect().contents());
    server.crash();
    assert_same(&contents, &Server::in_folder(server.folder(), &[]).connect().contents());
}
