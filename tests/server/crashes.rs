//! `kill -9` at random moments, under writes, snapshots and compactions.

use std::time::Duration;

use crate::harness::*;

const WRITERS: usize = 3;

/// Writes until the server dies, and returns the last count that was acknowledged.
fn write(mut redis: Client, writer: usize, mut count: i64) -> i64 {
    loop {
        let (next, [counter, twin, members, copy]) =
            (count + 1, ["n", "twin", "s", "copy"].map(|it| format!("{it}{writer}")));
        let commands = [
            "MULTI".into(),
            format!("INCR {counter}"),
            format!("SADD {members} {next}"),
            format!("MSET {twin} {next} last {next}"),
            "EXEC".into(),
            format!("SUNIONSTORE {copy} {members} ballast ballast2"),
        ];
        match redis.try_pipeline(&commands[..if next % 20 == 0 { 6 } else { 5 }]) {
            Ok(replies) => assert_eq!(replies[4], array([next.into(), 1.into(), OK])),
            Err(_) => return count,
        }
        count = next;
    }
}

fn crash_repeatedly(rounds: usize) {
    let (data, port, mut rng) = (folder(), free_port(), StdRng::seed_from_u64(1));
    let mut acknowledged = [0; WRITERS];
    for round in 0..=rounds {
        let policy = ["always", "everysec", "no"][round % 3];
        let server = Program::Ours.start_in(
            data.path(),
            port,
            &["--appendonly", "yes", "--appendfsync", policy],
        );
        let mut redis = server.connect();
        for key in ["ballast", "ballast2"].into_iter().filter(|_| round == 0) {
            redis.add(key, (0..30_000).map(|n| format!("{key}:{n}")));
        }
        let counts: [i64; WRITERS] = std::array::from_fn(|writer| {
            let count = redis.run(&format!("INCRBY n{writer} 0")).int();
            assert!(
                (0..=1).contains(&(count - acknowledged[writer])),
                "round {round}: {count} for {acknowledged:?}"
            );
            redis.expect(&format!("SCARD s{writer}"), count);
            redis.expect(&format!("INCRBY twin{writer} 0"), count);
            assert!(
                [0, 60_000]
                    .contains(&redis.run(&format!("SDIFFCARD 2 copy{writer} s{writer}")).int())
            );
            count
        });
        redis.expect("SUNIONCARD 2 ballast ballast2", 60_000);
        acknowledged = std::thread::scope(|scope| {
            let writers: [_; WRITERS] = std::array::from_fn(|writer| {
                let client = server.connect();
                scope.spawn(move || write(client, writer, counts[writer]))
            });
            scope.spawn(move || {
                while redis.try_pipeline(&["BGREWRITEAOF", "BGSAVE", "SAVE"]).is_ok() {
                    std::thread::sleep(Duration::from_millis(5));
                }
            });
            std::thread::sleep(Duration::from_micros(rng.random_range(0..150_000)));
            server.signal(libc::SIGKILL);
            writers.map(|writer| writer.join().unwrap())
        });
    }
    assert!(acknowledged.iter().all(|&count| count > rounds as i64), "{acknowledged:?}");
}

#[test]
fn a_hundred_and_twenty_kills_lose_no_acknowledged_write() {
    crash_repeatedly(120);
}

#[test]
fn a_stop_under_load_saves_every_acknowledged_write() {
    let (data, port, mut acknowledged) = (folder(), free_port(), 0);
    for _ in 0..8 {
        let mut server = Program::Ours.start_in(data.path(), port, &["--save", "3600 1"]);
        assert!(server.connect().run("INCRBY n0 0").int() >= acknowledged);
        let (client, count) = (server.connect(), server.connect().run("SCARD s0").int());
        let writer = std::thread::spawn(move || write(client, 0, count));
        std::thread::sleep(Duration::from_millis(30));
        server.signal(libc::SIGTERM);
        acknowledged = writer.join().unwrap();
        assert!(server.wait().success());
    }
}
