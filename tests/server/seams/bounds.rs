//! These start the real program, since memory is counted for a whole process.

use super::*;

fn send_from_new_clients(server: &Process, commands: impl Iterator<Item = String>) -> Vec<Client> {
    let send = |command: String| {
        let mut client = server.connect();
        client.send(&command);
        client
    };
    commands.map(send).collect()
}

#[test]
fn a_transaction_of_very_many_small_draws_is_answered_or_cleanly_dropped() {
    let server = Program::Ours.start(&["--client-output-buffer-limit", "normal 8mb 0 0"]);
    let members: String = (0..600).map(|n| format!(" member{n}:")).collect();
    let transaction = |draws: usize| {
        let head = ["MULTI".into(), "FLUSHDB".into(), format!("SADD s{members}")];
        let draws = std::iter::repeat_n("SRANDMEMBER s 1".into(), draws);
        head.into_iter().chain(draws).chain(["EXEC".into()]).collect::<Vec<String>>()
    };
    let mut redis = server.connect();
    for draws in [50_000, 250_000] {
        assert_eq!(redis.pipeline(&transaction(draws)).pop().unwrap().items().len(), draws + 2);
    }
    redis.expect("CONFIG SET client-output-buffer-limit 'normal 4mb 0 0'", OK);
    assert!(redis.try_pipeline(&transaction(250_000)).is_err());
    server.connect().expect("SCARD s", 600);
}

#[test]
fn stores_at_once_pass_maxmemory_by_one_of_them_at_most() {
    let server = Program::Ours.start(&["--threads", "8"]);
    let mut redis = server.connect();
    load_slow_sets(&mut redis);
    let (limit, before) = (limit_to(&mut redis, 16 * MB), peak(&server));
    let mut clients =
        send_from_new_clients(&server, (0..40).map(|n| format!("SUNIONSTORE u{n} a b")));
    let replies: Vec<_> = clients.iter_mut().map(Client::read).collect();
    let stored = replies.iter().position(|reply| *reply == SLOW_RESULT.into()).unwrap();
    assert!(replies.iter().all(|it| *it == SLOW_RESULT.into() || it.satisfies(&error("OOM"))));
    let one = redis.run(&format!("MEMORY USAGE u{stored}")).int() as u64;
    assert!(redis.number("used_memory") < limit + one + MB);
    assert!(peak(&server) < before + 16 * MB + one + 12 * MB);
    // Reads go on, and deleting makes room.
    assert_eq!(redis.run("SUNION a b").items().len() as i64, SLOW_RESULT);
    (0..40).for_each(|n| _ = redis.run(&format!("DEL u{n}")));
    eventually("room again", || redis.run("SUNIONSTORE u a b") == SLOW_RESULT.into());
}

#[test]
fn removals_from_copies_stay_within_the_margin_and_others_still_free_a_full_server() {
    let some: String = (0..1000).map(|n| format!(" member{}:", n * 100)).collect();
    let removals = [
        format!("SREM KEY{some}"),
        "SPOP KEY 1000".into(),
        format!("SPERSIST KEY MEMBERS 1000{some}"),
    ];
    for (removal, in_transaction) in removals.iter().zip([false, true, false]) {
        let server = Program::Ours.start(&[]);
        let mut redis = server.connect();
        redis.add("s", (0..100_000).map(|n| format!("member{n}:")));
        redis.add("own", (0..100_000).map(|n| format!("member{n}:")));
        if removal.starts_with("SPERSIST") {
            redis.batched(&["SADDEX", "s", "9000"], (0..100_000).map(|n| format!("member{n}:")));
        }
        let one = redis.run("MEMORY USAGE s").int() as u64;
        (0..30).for_each(|n| redis.expect(&format!("COPY s c{n}"), 1));
        let limit = limit_to(&mut redis, 2 * MB);
        let mut remove = |key: String| match removal.replace("KEY", &key) {
            command if in_transaction => redis.transaction(&[&command]),
            command => redis.run(&command),
        };
        let replies: Vec<_> = (0..30).map(|n| remove(format!("c{n}"))).collect();
        assert!(!replies[0].is_error() && replies[29].text().contains("the set shares memory"));
        assert!(!remove("own".into()).is_error());
        assert!(redis.number("used_memory") < limit + MB + one + MB / 2);
        redis.expect("SCARD c29", 100_000);
        (0..30).for_each(|n| redis.expect(&format!("DEL c{n}"), 1));
        eventually("room again", || redis.run("SADD s new") == 1.into());
    }
}

#[test]
fn copies_whose_members_expire_are_paid_for_when_they_are_made() {
    let server = Program::Ours.start(&[]);
    let mut redis = server.connect();
    redis.add("s", (0..100_000).map(|n| format!("member{n}:")));
    redis.batched(&["SADDEX", "s", "2"], (0..1000).map(|n| format!("member{n}:")));
    let (one, limit) = (redis.run("MEMORY USAGE s").int() as u64, limit_to(&mut redis, 4 * MB));
    let made = (0..30).filter(|n| redis.run(&format!("COPY s c{n}")) == 1.into()).count();
    eventually("the expiry", || {
        (0..made).all(|n| redis.run(&format!("SCARD c{n}")) == 99_000.into())
    });
    assert!(made > 0 && redis.number("used_memory") < limit + one + MB);
}

#[test]
fn an_operator_takes_little_memory_however_many_keys_it_names() {
    let server = Program::Ours.start(&[]);
    let mut redis = server.connect();
    redis.add("k", (0..3000).map(|n| n * 7));
    redis.add("small", (0..500i64).map(|n| n << 40));
    let (before, keys) = (peak(&server), " k".repeat(50_000));
    assert_eq!(redis.run(&format!("SUNION{keys}")).items().len(), 3000);
    redis.expect(&format!("SINTERCARD 50000{keys} LIMIT 2000"), 2000);
    redis.expect(&format!("SDIFFSTORE out small{keys}"), 499);
    redis.expect(&format!("SQUERYCARD 50000{} $1|$50000", " small".repeat(50_000)), 500);
    assert!(peak(&server) < before + 60 * MB, "{}", peak(&server) - before);
}

#[test]
fn a_large_result_that_nobody_reads_is_never_held_and_is_whole_for_one_who_does() {
    let server = Program::Ours.start(&["--client-output-buffer-limit", "normal 4mb 0 0"]);
    let mut redis = server.connect();
    redis.add("a", (0..200_000).map(|n| format!("a{n:0100}:")));
    redis.add(
        "b",
        (0..200_000).map(|n| format!("b{n:0100}:")).chain((0..999).map(|n| n.to_string())),
    );
    let before = redis.number("used_memory");
    let mut idlers = send_from_new_clients(&server, (0..6).map(|_| "SUNION a b".into()));
    eventually("the replies to start", || idlers.iter_mut().all(Client::is_answered));
    assert!(redis.number("used_memory") < before + 6 * MB);
    redis.expect("SADD a later", 1);
    assert_eq!(idlers[0].read().members().len(), 400_999);
    assert_eq!(redis.run("SQUERY 2 a b $1|$2 LIMIT 30000").members().len(), 30_000);

    // Once the keys are gone, a client that does not read is what keeps their memory.
    idlers.truncate(2);
    redis.expect("DEL a b", 2);
    eventually("its end", || redis.number("client_output_buffer_limit_disconnections") == 1);
    eventually("the memory", || redis.number("used_memory") < 4 * MB);
}

#[test]
fn results_that_must_be_held_draw_on_maxmemory() {
    let server = Program::Ours.start(&[]);
    let mut redis = server.connect();
    redis.add("a", (0..100_000).map(|n| format!("a{n:0100}:")));
    redis.add("b", (0..100_000).map(|n| format!("b{n:0100}:")));
    let (one, limit) = (redis.number("used_memory"), limit_to(&mut redis, MB));
    let _idlers =
        send_from_new_clients(&server, (0..3).map(|_| "SQUERY 2 a b $1^$2 RANDOM 200000".into()));
    eventually("the idlers to be closed", || {
        assert!(redis.number("used_memory") < limit + one + one / 2);
        redis.number("client_output_buffer_limit_disconnections") == 3
    });
    eventually("room again", || redis.run("SADD s a") == 1.into());
}
