//! Snapshots and the log on a disk that works, and files that have been damaged.

use std::path::Path;

use crate::harness::*;
use crate::model::random_command;

const LOGGED: Settings = &[("appendonly", "yes")];

fn fill(redis: &mut Client) {
    redis.load_samples();
    redis.expect("SPEXPIREAT mixed 4102444800789 MEMBERS 2 2 m1", array([1, 1]));
}

/// What a server would load if the one in `data` were killed now.
fn after_a_kill(data: &Path) -> Contents {
    Server::in_folder(folder_of(&files_in(data)).path(), &[]).connect().contents()
}

fn check(data: &Path, flags: &[&str]) -> (bool, String) {
    run_to_end(Program::Ours.command().arg("check").arg("--dir").arg(data).args(flags))
}

#[test]
fn a_snapshot_holds_every_layout_and_deadline() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[]);
    let mut redis = server.connect();
    fill(&mut redis);
    let before = redis.contents();
    redis.expect("BGSAVE", status("Background saving started"));
    eventually("the snapshot", || redis.info("rdb_bgsave_in_progress") == "0");
    assert_eq!((redis.number("rdb_saves"), redis.number("rdb_changes_since_last_save")), (1, 0));
    assert_same(&after_a_kill(data.path()), &before);
    redis.expect("DEBUG RELOAD", OK);
    assert_same(&redis.contents(), &before);
}

#[test]
fn files_of_format_version_1_open_whole() {
    let fixture = files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"));
    let data = folder_of(&fixture);
    let server = Server::in_folder(data.path(), LOGGED);
    let mut redis = server.connect();
    redis.expect(
        "KEYS *",
        set(["dense", "ints", "strings", "online", "text", "counter", "both", "restored"]),
    );
    redis.expect("SMEMBERS dense", set(1..5000));
    redis.expect("SMEMBERS ints", set([i64::MIN, -1, 2, 7, i64::MAX]));
    redis.expect("SMEMBERS strings", set(["", "07", "a\r\nb"]));
    redis.expect(
        "SPEXPIRETIME online MEMBERS 3 ann 12 bob",
        array([4_102_444_800_001, 4_102_444_800_002, -1]),
    );
    redis.expect("MGET text counter restored", array(["hello", "42", "again"]));
    redis.expect("PEXPIRETIME text", 4_102_444_800_003);
    redis.expect("SMEMBERS both", set([2, 7]));
    redis.expect("SELECT 3", OK);
    redis.expect("SMEMBERS elsewhere", set(["x", "y"]));
}

#[test]
fn save_points_and_stops_take_snapshots_as_asked() {
    let data = folder();
    let surroundings =
        redis_set::Surroundings { clock: redis_set::Clock::manual(EPOCH), ..Default::default() };
    let server = Server::try_start(
        config(&[("dir", data.path().to_str().unwrap()), ("save", "60 2")]),
        surroundings,
    )
    .unwrap();
    let mut redis = server.connect();
    redis.expect("SADD s a b", 2);
    server.clock.advance(60_000);
    eventually("the save point", || redis.run("LASTSAVE").int() == EPOCH as i64 / 1000 + 60);
    drop(server);
    for (save, stop, kept) in [
        ("60 2", "SHUTDOWN NOSAVE", 2),
        ("", "SHUTDOWN", 2),
        ("", "SHUTDOWN SAVE", 3),
        ("60 2", "SHUTDOWN", 4),
    ] {
        let server = Server::in_folder(data.path(), &[("save", save)]);
        let mut redis = server.connect();
        redis.expect(&format!("SADD s '{save}{stop}'"), 1);
        redis.send(stop);
        redis.expect_closed();
        drop(server);
        Server::in_folder(data.path(), &[]).connect().expect("SCARD s", kept);
    }
}

#[test]
fn a_snapshot_is_one_instant_while_writers_carry_on() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[]);
    let mut redis = server.connect();
    redis.add("left", 0..1000);
    std::thread::scope(|scope| {
        let mut writer = server.connect();
        scope.spawn(move || {
            let moves = |n| {
                [format!("SMOVE left right {n}"), format!("SMOVE right left {}", (n + 500) % 1000)]
            };
            while writer.try_pipeline(&(0..1000).flat_map(moves).collect::<Vec<_>>()).is_ok() {}
        });
        for _ in 0..10 {
            redis.expect("SAVE", OK);
            let sizes =
                after_a_kill(data.path()).into_values().map(|(_, members)| members.items().len());
            assert_eq!(sizes.sum::<usize>(), 1000);
        }
        redis.expect("CLIENT KILL TYPE normal", 1);
    });
}

#[test]
fn two_servers_cannot_share_data_files() {
    let data = folder();
    let first = Server::in_folder(data.path(), LOGGED);
    assert!(
        Server::try_in_folder(data.path(), &[])
            .err()
            .unwrap()
            .contains("another server uses these data files")
    );
    let beside = Server::in_folder(data.path(), &[("dbfilename", "other.rdb")]);
    let late = Server::in_folder(data.path(), &[("dbfilename", "other.rdb")]);
    beside.connect().expect("SAVE", OK);
    drop(beside);
    late.connect()
        .expect("SAVE", error("ERR the snapshot failed: data files that this server did not load"));
    first.connect().expect("SAVE", OK);
}

#[test]
fn the_log_repeats_draws_expiries_and_transactions_exactly() {
    let (data, mut rng) = (folder(), StdRng::seed_from_u64(1));
    let start = |folder: &Path, now| {
        let surroundings =
            redis_set::Surroundings { clock: redis_set::Clock::manual(now), ..Default::default() };
        Server::try_start(
            config(LOGGED).with("dir", folder.to_str().unwrap()).unwrap(),
            surroundings,
        )
        .unwrap()
    };
    let server = start(data.path(), EPOCH);
    let mut redis = server.connect();
    fill(&mut redis);
    let others = [
        "SPOP a",
        "SPOP b 3",
        "SPOP dense 1500",
        "PEXPIRE c 700",
        "SET d 5 EX 1",
        "INCR d",
        "GETEX d PX 900",
        "SELECT 1",
        "SELECT 0",
        "MOVE a 1",
        "SWAPDB 0 1",
    ];
    for round in 0..8 {
        for _ in 0..300 {
            match rng.random_range(0..10) {
                0 => server.clock.advance(300),
                1 => {
                    _ = redis.transaction(&[
                        others.choose(&mut rng).unwrap(),
                        &random_command(&mut rng, 50),
                    ])
                }
                2 | 3 => _ = redis.run(others.choose(&mut rng).unwrap()),
                _ => _ = redis.run(&random_command(&mut rng, 50)),
            }
        }
        if round == 4 {
            redis.expect("BGREWRITEAOF", status("Background append only file rewriting started"));
            eventually("the rewrite", || redis.number("aof_rewrites") == 1);
        }
        let copy = folder_of(&files_in(data.path()));
        assert_same(
            &start(copy.path(), server.clock.millis()).connect().contents(),
            &redis.contents(),
        );
    }
}

#[test]
fn the_log_is_compacted_once_it_has_grown() {
    let data = folder();
    let server = Server::in_folder(
        data.path(),
        &[("appendonly", "yes"), ("auto-aof-rewrite-min-size", "50kb")],
    );
    let mut redis = server.connect();
    redis.pipeline(&["INCR n"; 5000]);
    eventually("the compaction", || {
        redis.number("aof_rewrites") > 0 && redis.number("aof_current_size") < 50_000
    });
    drop(server);
    assert_eq!(files_in(data.path()).len(), 3);
    Server::in_folder(data.path(), &[]).connect().expect("GET n", "5000");
}

#[test]
fn switching_the_log_neither_drops_data_nor_brings_back_older_data() {
    let (data, mut rng, mut count) = (folder(), StdRng::seed_from_u64(2), 0);
    for _ in 0..30 {
        let mut is_on = rng.random();
        let word = |is_on| if is_on { "yes" } else { "no" };
        let server =
            Server::in_folder(data.path(), &[("appendonly", word(is_on)), ("save", "3600 1")]);
        let mut redis = server.connect();
        for _ in 0..rng.random_range(1..4) {
            count += 1;
            redis.expect("INCR n", count);
            is_on = rng.random();
            redis.expect(&format!("CONFIG SET appendonly {}", word(is_on)), OK);
            if is_on {
                assert_same(&after_a_kill(data.path()), &redis.contents());
            }
        }
    }
}

#[test]
fn a_log_that_was_turned_off_does_not_undo_later_writes() {
    let data = folder();
    Server::in_folder(data.path(), LOGGED).connect().expect("SADD s a", 1);
    Server::in_folder(data.path(), &[]).connect().expect("DEL s", 1);
    Server::in_folder(data.path(), LOGGED).connect().expect("EXISTS s", 0);
}

/// A snapshot and a log, and the length of the log after each of its three writes.
fn small_files() -> (std::collections::BTreeMap<String, Vec<u8>>, Vec<usize>) {
    let data = folder();
    let server = Server::in_folder(data.path(), LOGGED);
    let mut redis = server.connect();
    redis.pipeline(&["SADD s 1 a", "SAVE"]);
    let write = |_| {
        redis.transaction(&["INCR a", "INCR b"]);
        files_in(data.path())["dump.1.rlog"].len()
    };
    let ends = (0..3).map(write).collect();
    (files_in(data.path()), ends)
}

#[test]
fn a_log_cut_at_any_byte_loses_only_its_torn_record_and_goes_on() {
    let (whole, ends) = small_files();
    for (cut, zeroes) in (0..=ends[2])
        .flat_map(|cut| [(cut, 0), (cut, 500)])
        .filter(|&(cut, zeroes)| zeroes == 0 || cut % 7 == 0 && cut > 36)
    {
        let mut files = whole.clone();
        let log = files.get_mut("dump.1.rlog").unwrap();
        log.truncate(cut);
        log.resize(cut + zeroes, 0);
        let (data, kept) =
            (folder_of(&files), ends.iter().filter(|&&end| end <= cut).count() as i64);
        assert_eq!(
            Server::in_folder(data.path(), LOGGED).connect().transaction(&["INCR a", "INCR b"]),
            array([kept + 1; 2]),
            "{cut}"
        );
        Server::in_folder(data.path(), LOGGED).connect().expect("INCR b", kept + 2);
    }
}

#[test]
fn damage_to_any_byte_before_the_last_record_stops_the_start_and_changes_nothing() {
    let (whole, ends) = small_files();
    for (name, length) in [("dump.rset", whole["dump.rset"].len()), ("dump.1.rlog", ends[1])] {
        for at in 0..length {
            let mut files = whole.clone();
            files.get_mut(name).unwrap()[at] ^= 0x10;
            let data = folder_of(&files);
            let error = Server::try_in_folder(data.path(), LOGGED)
                .err()
                .unwrap_or_else(|| panic!("{name} {at}"));
            assert!(error.contains(&format!("{name}: at offset ")), "{error}");
            assert!(error.contains("newer") == (8..12).contains(&at), "{error}");
            assert!(files_in(data.path()) == files);
        }
    }
}

#[test]
fn files_that_do_not_belong_together_stop_the_start() {
    let ((mut files, _), (strangers, _)) = (small_files(), small_files());
    files.insert("dump.rset".into(), strangers["dump.rset"].clone());
    files.remove("dump.rdb");
    assert!(
        Server::try_in_folder(folder_of(&files).path(), &[])
            .err()
            .unwrap()
            .contains("does not belong")
    );
    files.remove("dump.rset");
    files.remove("dump.rdb");
    assert!(
        Server::try_in_folder(folder_of(&files).path(), &[]).err().unwrap().contains("is missing")
    );
}

#[test]
fn a_log_that_was_turned_on_live_stops_the_start_if_its_snapshot_is_gone() {
    let data = folder();
    let writes = ["SADD s a", "CONFIG SET appendonly yes", "SADD s b"];
    Server::in_folder(data.path(), &[]).connect().pipeline(&writes);
    for name in ["dump.rset", "dump.rdb"] {
        std::fs::remove_file(data.path().join(name)).unwrap();
    }
    assert!(Server::try_in_folder(data.path(), &[]).err().unwrap().contains("is missing"));
}

#[test]
fn a_log_loads_with_its_snapshot_wherever_the_rewrite_of_its_header_stopped() {
    let data = folder();
    let writes = ["SADD s a", "CONFIG SET appendonly yes", "SADD s b"];
    Server::in_folder(data.path(), &[]).connect().pipeline(&writes);
    let whole = files_in(data.path());
    let mut old = whole["dump.1.rlog"][..32].to_vec();
    assert_eq!(std::mem::take(&mut old[12]), 1);
    old.extend(crc32fast::hash(&old).to_le_bytes());
    for cut in [12, 13, 18, 32, 33, 34, 35] {
        let mut files = whole.clone();
        files.get_mut("dump.1.rlog").unwrap()[cut..36].copy_from_slice(&old[cut..]);
        let data = folder_of(&files);
        Server::in_folder(data.path(), LOGGED).connect().expect("SADD s c", 1);
        Server::in_folder(data.path(), LOGGED).connect().expect("SMEMBERS s", set(["a", "b", "c"]));
        // Without the snapshot, the bit decides, and so it has to be certain.
        files.retain(|name, _| name.ends_with(".rlog"));
        let error = Server::try_in_folder(folder_of(&files).path(), &[]).err();
        assert_eq!(error.is_some_and(|it| it.contains("checksum")), cut > 12);
    }
}

#[test]
fn check_reports_and_salvages_into_a_copy() {
    let (mut files, ends) = small_files();
    let (good, report) = check(folder_of(&files).path(), &[]);
    assert!(good && report.contains("The data is good: 1 keys, and then 6 writes."), "{report}");
    files.get_mut("dump.1.rlog").unwrap()[ends[0] + 20] ^= 1;
    let (data, copy) = (folder_of(&files), folder());
    let (good, report) = check(data.path(), &[]);
    assert!(!good && report.contains(&format!("dump.1.rlog: at offset {}", ends[0])), "{report}");
    assert!(check(data.path(), &["--salvage", copy.path().to_str().unwrap()]).0);
    assert!(!check(data.path(), &["--salvage", data.path().to_str().unwrap()]).0);
    assert!(files_in(data.path()) == files);
    Server::in_folder(copy.path(), &[]).connect().expect("EXISTS s a b", 3);
}

#[test]
fn a_damaged_snapshot_gives_up_the_keys_before_the_damage() {
    let (data, copy) = (folder(), folder());
    let server = Server::in_folder(data.path(), &[("save", "3600 1")]);
    server
        .connect()
        .pipeline(&(0..1000).map(|n| format!("SET k{n} {n:01000}")).collect::<Vec<_>>());
    drop(server);
    let mut files = files_in(data.path());
    files.get_mut("dump.rset").unwrap()[600_000] ^= 1;
    assert!(check(folder_of(&files).path(), &["--salvage", copy.path().to_str().unwrap()]).0);
    assert!(
        (500..600).contains(&Server::in_folder(copy.path(), &[]).connect().run("DBSIZE").int())
    );
}

#[test]
fn clients_get_loading_and_progress_during_a_long_load() {
    let (data, port) = (folder(), free_port());
    let (files, _) = small_files();
    // A pipe in place of the snapshot makes the load last as long as the test likes.
    let pipe = data.path().join("dump.rset");
    let name = std::ffi::CString::new(pipe.to_str().unwrap()).unwrap();
    // SAFETY: the name is a C string that outlives the call.
    assert_eq!(unsafe { libc::mkfifo(name.as_ptr(), 0o600) }, 0);
    let mut command = Program::Ours.command();
    let server =
        Process::spawn(command.args(["--port", &port.to_string()]).current_dir(data.path()), port);
    let mut feeder = std::fs::File::options().write(true).open(pipe).unwrap();
    std::io::Write::write_all(&mut feeder, &files["dump.rset"][..40]).unwrap();
    let mut redis = server.connect();
    eventually("progress", || redis.info("loading_loaded_bytes") == "40");
    redis.expect("SCARD s", error("LOADING"));
    std::io::Write::write_all(&mut feeder, &files["dump.rset"][40..]).unwrap();
    drop(feeder);
    eventually("the load", || redis.info("loading") == "0");
    redis.expect("SCARD s", 2);
}

#[test]
fn an_append_only_file_of_redis_stops_the_start() {
    let data = folder();
    std::fs::create_dir(data.path().join("appendonlydir")).unwrap();
    std::fs::write(data.path().join("appendonlydir/appendonly.aof.1.incr.aof"), encode("SADD s a"))
        .unwrap();
    assert!(
        Server::try_in_folder(data.path(), &[])
            .err()
            .unwrap()
            .contains("is an append-only file of Redis")
    );
}

#[test]
fn a_payload_is_untrusted_input() {
    let (mut redis, mut rng) = (connect(), StdRng::seed_from_u64(3));
    let signed = |body: &[u8]| {
        let versioned = [body, &[9, 0]].concat();
        [
            &versioned[..],
            &crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&versioned).to_le_bytes(),
        ]
        .concat()
    };
    let mut restore = |payload: &[u8]| {
        (redis.call(&[b"RESTORE", b"k", b"0", payload, b"REPLACE"]), redis.run("DEL k"))
    };
    let good: [&[u8]; 4] = [
        b"\x02\x02\x01a\xC0\x07",
        b"\x0B\x0C\x02\0\0\0\x02\0\0\0\x01\0\x02\0",
        b"\x14\x0C\x0C\0\0\0\x02\0\x81a\x02\x07\x01\xFF",
        b"\x00\xC3\x05\x14\x00a\xE0\x0A\x00",
    ];
    good.iter().for_each(|body| assert_eq!(restore(&signed(body)), (OK, 1.into())));
    let hostile: [&[u8]; 5] = [
        b"\x02\x00",
        b"\x02\x02\x01a\x01a",
        b"\x02\x81\x7F\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x01a",
        b"\x00\x80\x7F\xFF\xFF\xFFa",
        b"\x00\xC3\x02\x80\x7F\xFF\xFF\xFF\x20\x05",
    ];
    hostile.iter().for_each(|body| {
        assert!(restore(&signed(body)).0.satisfies(&error("ERR Bad data format")))
    });
    assert!(
        restore(&signed(b"\x04\x01\x01f\x01v")).0.satisfies(&error("ERR the payload is a hash"))
    );
    assert!(restore(good[1]).0.satisfies(&error("ERR DUMP payload version or checksum are wrong")));
    for _ in 0..3000 {
        let mut body = good.choose(&mut rng).unwrap().to_vec();
        let at = rng.random_range(0..body.len());
        body[at] = rng.random();
        let (reply, deleted) = restore(&signed(&body));
        assert_eq!(reply == OK, deleted == 1.into());
    }
}
