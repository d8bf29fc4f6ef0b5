//! Stock Sentinel and twemproxy, configured as the manual shows.

use std::process::Command;

use super::script;
use crate::harness::*;
use crate::manual::code_blocks;

/// The page's block that holds `marker`, with its example addresses and ports replaced.
fn documented(marker: &str, replacements: &[(&str, String)]) -> String {
    let mut blocks = ["docs/scaling.md", "docs/sharding.md"].into_iter().flat_map(code_blocks);
    let block = blocks.find(|block| block.contains(marker)).unwrap();
    let text = replacements.iter().fold(block, |text, (from, to)| text.replace(from, to));
    assert!(!text.contains("192.0.2."), "{text}");
    text
}

/// Sentinel closes a node's clients when it changes its role, so this tries again.
fn ask(node: &Process, command: &str) -> Reply {
    let replies =
        (0..10).find_map(|_| node.connect().try_pipeline(&["AUTH change-me", command]).ok());
    replies.unwrap().remove(1)
}

fn start_node(data: &TempDir, port: u16) -> Process {
    Process::spawn(Program::Ours.command().arg("node.conf").current_dir(data.path()), port).ready()
}

#[test]
#[ignore = "needs redis-sentinel and Python with redis-py"]
fn sentinel_promotes_a_replica_that_has_every_confirmed_write_and_repoints_the_old_primary() {
    let (ports, folders) = ([(); 6].map(|()| free_port()), [(); 6].map(|()| folder()));
    let primary = format!("127.0.0.1 {}", ports[0]);
    let mut processes: Vec<_> = (0..6)
        .map(|index| {
            let (path, own) = (
                folders[index].path().join("node.conf"),
                format!("port {}\nbind 127.0.0.1\n", ports[index]),
            );
            if index < 3 {
                let text = documented(
                    "min-replicas-to-write",
                    &[("192.0.2.1 6379", primary.clone()), ("bind * -::*", String::new())],
                );
                let lines = text.lines().filter(|line| index > 0 || !line.starts_with("replicaof"));
                std::fs::write(path, own + &lines.collect::<Vec<_>>().join("\n")).unwrap();
                return start_node(&folders[index], ports[index]);
            }
            let replacements = [
                ("192.0.2.1 6379", primary.clone()),
                ("port 26379", own),
                // Sentinel may take a second to connect to a new primary, which must not count as down.
                ("5000", "2500".into()),
                ("30000", "4000".into()),
            ];
            std::fs::write(&path, documented("sentinel monitor", &replacements)).unwrap();
            Process::spawn(
                Command::new("redis-sentinel").arg(path).current_dir(folders[index].path()),
                ports[index],
            )
            .ready()
        })
        .collect();
    eventually("the replicas", || ask(&processes[0], "WAIT 2 100") == 2.into());
    for sentinel in &processes[3..] {
        eventually("discovery", || {
            sentinel.connect().info("master0").ends_with("slaves=2,sentinels=3")
        });
    }
    let mut writer = Process::spawn(
        script("python3", "sentinel_writer.py").args(ports[3..].iter().map(u16::to_string)),
        0,
    );
    eventually("load", || ask(&processes[0], "SCARD load").int() > 300);
    processes[0].signal(libc::SIGKILL);
    assert!(writer.wait().success());

    let confirmed: Vec<String> = writer.output().lines().map(String::from).collect();
    let heir_port: u16 = confirmed.last().unwrap().split(':').next().unwrap().parse().unwrap();
    let heir = processes[1..3].iter().find(|it| it.port == heir_port).unwrap();
    let members = ask(heir, "SMEMBERS load").members();
    assert!(
        confirmed.len() > 300 && confirmed.iter().all(|member| members.contains(member.as_bytes()))
    );
    processes[0].wait();
    processes[0] = start_node(&folders[0], ports[0]);
    eventually("the old primary to follow", || {
        ask(&processes[0], "INFO replication").text().contains("master_link_status:up")
    });
    assert!(ask(&processes[0], "SMEMBERS load").members() == members);
    eventually("its file to say so", || {
        let file = std::fs::read_to_string(folders[0].path().join("node.conf")).unwrap();
        file.contains(&format!("replicaof 127.0.0.1 {heir_port}"))
    });
}

#[test]
#[ignore = "needs nutcracker"]
fn twemproxy_spreads_keys_and_passes_exactly_the_commands_that_the_manual_says() {
    let (nodes, data, port) = ([Server::start(), Server::start()], folder(), free_port());
    let replacements = [
        ("192.0.2.1:6379", nodes[0].addr().to_string()),
        ("192.0.2.2:6379", nodes[1].addr().to_string()),
        ("22121", port.to_string()),
    ];
    std::fs::write(data.path().join("proxy.yml"), documented("hash_tag", &replacements)).unwrap();
    let mut command = Command::new("/usr/sbin/nutcracker");
    command.args(["-c", "proxy.yml", "-a", "127.0.0.1", "-s", &free_port().to_string()]);
    let proxy = Process::spawn(command.current_dir(data.path()), port).ready();
    let mut redis = proxy.connect();
    for n in 0..50 {
        redis.pipeline(&[format!("SADD {{{n}shop}}:a 1 2 3"), format!("SADD {{{n}shop}}:b 2 3 4")]);
        redis.expect(&format!("SINTERSTORE {{{n}shop}}:c {{{n}shop}}:a {{{n}shop}}:b"), 2);
    }
    let counts = nodes.each_ref().map(|node| node.connect().run("DBSIZE").int());
    assert!(counts[0] > 0 && counts[1] > 0 && counts[0] + counts[1] == 150, "{counts:?}");

    let mut passed = Vec::new();
    for row in nodes[0].connect().run("COMMAND").items().into_iter().map(Reply::items) {
        let (name, words) = (row[0].text().to_uppercase(), row[1].int().unsigned_abs() as usize);
        // A command that the proxy passes reaches a node, even with these senseless arguments.
        let arrivals = || {
            nodes
                .iter()
                .map(|node| node.connect().info(&format!("cmdstat_{}", row[0].text())))
                .collect::<Vec<_>>()
        };
        let before = arrivals();
        _ = proxy.connect().try_run(&format!("{name}{}", " k".repeat(words - 1)));
        if arrivals() != before && name != "INFO" {
            passed.push(name);
        }
    }
    passed.sort();
    let listed = documented("BITPOS COMMAND", &[]);
    assert_eq!(passed, listed.split_whitespace().collect::<Vec<_>>());
}
