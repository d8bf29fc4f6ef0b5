//! Strings, sorting and waiting, where they are large or meet other features. `peers` compares
//! their ordinary replies with Redis's.

use crate::harness::*;

#[test]
fn long_strings_grow_in_place_and_are_read_in_parts() {
    let mut redis = connect();
    redis.expect("SETRANGE s 5000000 end", 5_000_003);
    redis.expect("COPY s t", 1);
    redis.expect("APPEND s !", 5_000_004);
    assert_eq!(redis.run("GETRANGE s 1000000 -1").bytes(), [&[0; 4_000_000][..], b"end!"].concat());
    redis.expect("GETRANGE t -3 -1", "end");
    redis.pipeline(&["APPEND n 1", "APPEND n 2"]);
    redis.expect("INCR n", 13);
    redis.pipeline(&["INCRBYFLOAT f 0.1", "INCRBYFLOAT f 0.2"]);
    redis.expect("GET f", "0.3");
}

#[test]
fn a_large_sort_is_right_alone_in_a_transaction_and_in_a_script() {
    let mut redis = connect();
    redis.add("s", 0..50_000);
    redis.expect("MSET w7 -2 w9 -1 name9 nine", OK);
    redis.expect("SORT s DESC LIMIT 1 2", array(["49998", "49997"]));
    let expected = array(["7".into(), NIL, "9".into(), "nine".into()]);
    let sort = "SORT s BY w* LIMIT 0 2 GET # GET name*";
    assert_eq!(redis.transaction(&[sort, "DEL name9"]), array([expected.clone(), 1.into()]));
    redis.expect("SET name9 nine", OK);
    assert_eq!(redis.eval("return redis.call(unpack(ARGV))", &format!("0 {sort}")), expected);
    redis.expect("SET w8 x", OK);
    redis.expect(sort, error("ERR One or more scores"));
    redis.expect("SORT s STORE t", error("ERR SORT with STORE would make a list"));
}

#[test]
fn waitaof_counts_synced_replicas_and_can_be_unblocked() {
    let folders = [folder(), folder()];
    let server = Server::in_folder(folders[0].path(), &[("appendonly", "yes")]);
    let primary = format!("127.0.0.1 {}", server.port());
    let _logging =
        Server::in_folder(folders[1].path(), &[("appendonly", "yes"), ("replicaof", &primary)]);
    let _plain = Server::with(&[("replicaof", &primary)]);
    let (mut redis, mut other) = (server.connect(), server.connect());
    redis.pipeline(&["WAIT 2 0", "SET k v"]);
    redis.expect("WAITAOF 1 1 0", array([1, 1]));
    let id = redis.run("CLIENT ID").int();
    for (reason, reply) in [("TIMEOUT", array([1, 1])), ("ERROR", error("UNBLOCKED"))] {
        redis.send("WAITAOF 1 2 0");
        eventually("the wait", || other.run(&format!("CLIENT UNBLOCK {id} {reason}")) == 1.into());
        redis.expect_next(reply);
    }
}

#[test]
fn one_node_answers_as_a_cluster() {
    let server = Server::with(&[("cluster-enabled", "single")]);
    let mut redis = server.connect();
    redis.expect("MSET {foo}1 a foo b bar c", OK);
    redis.expect("CLUSTER KEYSLOT {foo}1", 12182);
    redis.expect("CLUSTER GETKEYSINSLOT 12182 5", set(["{foo}1", "foo"]));
    redis.expect("CLUSTER COUNTKEYSINSLOT 5061", 1);
    assert!(redis.run("CLUSTER NODES").text().contains(&format!(" {}@", server.addr())));
    connect().expect("CLUSTER SLOTS", error("ERR This instance has cluster support disabled"));
    let refusal = redis_set::Config::default().with("cluster-enabled", "yes").err().unwrap();
    assert!(refusal.to_string().contains("cluster-enabled single"));
}

#[test]
fn counters_with_bounds_and_conditional_deletes_reach_the_log() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[("appendonly", "yes"), ("save", "")]);
    let mut redis = server.connect();
    redis.expect("INCREX tries BYINT 3 EX 9000", array([3, 3]));
    redis.expect("INCREX tries BYINT 3 UBOUND 5", array([3, 0]));
    redis.expect("INCREX tries BYINT 3 UBOUND 5 SATURATE", array([5, 2]));
    redis.expect("MSET a harbour b arbiter lock mine", OK);
    redis.expect("LCS a b", "arbr");
    assert_eq!(redis.transaction(&["DELIFEQ lock yours", "DELIFEQ lock mine"]), array([0, 1]));
    let before = redis.contents();
    drop(server);
    assert_same(&Server::in_folder(data.path(), &[]).connect().contents(), &before);
}

#[test]
fn a_common_subsequence_is_bounded() {
    let mut redis = connect();
    redis.pipeline(&["SETRANGE a 20000 x", "SETRANGE b 20000 y"]);
    redis.expect("LCS a b LEN", error("ERR Insufficient memory"));
}
