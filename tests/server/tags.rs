//! `VIA` and `require-hash-tags`.

use crate::harness::*;
use crate::replication::{catch_up, follow};

const STRICT: Settings = &[("require-hash-tags", "yes")];

#[test]
fn via_runs_its_command_as_if_alone() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[("appendonly", "yes")]);
    let mut redis = server.connect();
    redis.expect("VIA shop SADD {shop}:a 1 2", 2);
    redis.expect("VIA {shop}:any SQUERYSTORE shop 1 {shop}:a $1", 2);
    redis.expect("VIA shop SCARD", error("ERR wrong number of arguments for 'scard'"));
    redis.expect("VIA shop NOPE", error("ERR unknown command 'NOPE'"));
    redis.expect("VIA shop", error("ERR wrong number of arguments for 'via'"));
    assert_eq!(redis.transaction(&["VIA shop SCARD shop", "VIA x DBSIZE"]), array([2, 2]));
    assert_eq!(redis.eval("return redis.call('via', 'shop', 'scard', 'shop')", "0"), 2.into());
    redis.expect("COMMAND GETKEYS VIA shop SQUERY 2 a b $1", array(["a", "b"]));
    assert!(redis.info("cmdstat_sadd").starts_with("calls=1,"));
    let log = files_in(data.path()).into_values().flatten().collect::<Vec<_>>();
    assert!(
        log.windows(4).any(|word| word == b"SADD")
            && !log.windows(5).any(|word| word == b"VIA\r\n")
    );

    redis.expect("ACL SETUSER reader on nopass ~{shop}* +scard", OK);
    let mut reader = server.connect();
    reader.expect("AUTH reader x", OK);
    reader.expect("VIA shop SCARD {shop}:a", 2);
    reader.expect(
        "VIA shop DEL {shop}:a",
        error("NOPERM User reader has no permissions to run the 'del'"),
    );
}

#[test]
fn via_refuses_other_tags_and_what_would_change_a_shared_connection() {
    let mut redis = connect();
    for command in ["SADD {other}:a 1", "DEL {shop}:a b", "SORT {shop}:a BY w*", "EVAL return 1 b"]
    {
        redis.expect(&format!("VIA shop {command}"), error("CROSSSLOT"));
    }
    for command in ["SELECT 1", "MULTI", "SUBSCRIBE news", "CLIENT REPLY OFF", "VIA shop PING"] {
        let reply = redis.run(&format!("VIA shop {command}"));
        assert!(reply.text().contains("cannot go inside VIA"), "{reply:?}");
    }
    let reply = redis.transaction(&["SADD a 1", "VIA shop SCARD b"]);
    assert!(reply.satisfies(&error("EXECABORT")));
    redis.expect("DBSIZE", 0);
}

#[test]
fn required_tags_hold_for_commands_transactions_and_scripts() {
    let server = Server::with(STRICT);
    let mut redis = server.connect();
    redis.expect("MSET a 1 b 2", OK);
    redis.expect("MGET a b", array(["1", "2"]));
    redis.expect("DEL a b", 2);
    redis.expect("SADD {t}a 1", 1);
    redis.expect("SUNIONSTORE t {t}a x{t}", 1);
    redis.expect("SORT t BY {t}weight:*", array(["1"]));
    let refused = [
        "SINTER a b",
        "SQUERY 2 {t}a {u}a $1",
        "SMOVE t u 1",
        "RENAME t u",
        "MSETNX a 1 b 2",
        "SORT t GET {*}",
    ];
    for command in refused {
        redis.expect(command, error("CROSSSLOT"));
    }
    assert_eq!(redis.transaction(&["SADD {t}b 1", "DEL {t}b"]), array([1, 1]));
    for steps in [&["SADD a 1", "SADD b 1"][..], &["DEL t u"]] {
        assert!(redis.transaction(steps).text().contains("CROSSSLOT"));
    }
    assert!(redis.eval("return redis.call('sadd', 'u', 1)", "1 t").satisfies(&error("CROSSSLOT")));
    assert_eq!(redis.eval("return redis.call('scard', '{t}a')", "1 t"), 1.into());
    redis.expect("KEYS *", set(["t", "{t}a"]));
    redis.expect("CONFIG SET require-hash-tags no", OK);
    redis.expect("SINTERCARD 2 a b", 0);
}

#[test]
fn a_replica_and_a_log_never_refuse_what_was_written() {
    let data = folder();
    let (primary, replica) =
        (Server::in_folder(data.path(), &[("appendonly", "yes")]), Server::with(STRICT));
    let (mut redis, mut follower) = (primary.connect(), replica.connect());
    follow(&mut follower, primary.port());
    redis.transaction(&["SADD a 1", "SUNIONSTORE b a c"]);
    catch_up(&mut redis, &mut follower);
    follower.expect("SCARD b", 1);
    follower.expect("SINTER a b", error("CROSSSLOT"));
    let copy = folder_of(&files_in(data.path()));
    Server::in_folder(copy.path(), STRICT).connect().expect("SCARD b", 1);
}
