//! Roaring bitmaps with pyroaring, and the new writes with Redis as the replica.

use super::script;
use crate::audiences::write_samples;
use crate::harness::*;
use crate::manual::code_blocks;
use crate::replication::follow;

#[test]
#[ignore = "needs Python with redis-py and pyroaring"]
fn pyroaring_agrees_both_ways_and_runs_the_recipe() {
    let server = Server::start();
    let recipe = code_blocks("docs/recipes.md").into_iter().find(|it| it.contains("pyroaring"));
    let recipe = recipe.unwrap().replace("6379", &server.port().to_string());
    let (succeeded, output) =
        run_to_end(script("python3", "bitmaps.py").args([server.port().to_string(), recipe]));
    assert!(succeeded && output.matches(" passed").count() == 3, "{output}");
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey"]
fn redis_as_a_replica_gets_the_new_writes_without_a_new_copy() {
    for program in Program::PEERS {
        let (primary, replica) = (Server::start(), program.start(&[]));
        let mut redis = primary.connect();
        follow(&mut replica.connect(), primary.port());
        write_samples(&mut redis);
        eventually("the replica", || redis.run("WAIT 1 100") == 1.into());
        assert_same(&replica.connect().contents(), &redis.contents());
        assert_eq!(redis.number("sync_full"), 1);
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn members_have_the_channels_and_payloads_of_the_fields_of_a_hash() {
    let (ours, theirs) = (Server::start(), Program::Redis8.start(&[]));
    let hear = |mut redis: Client, mut listener: Client, commands: [&[&[u8]]; 4]| {
        redis.expect("CONFIG SET notify-keyspace-events AKESTIV", OK);
        listener.run("PSUBSCRIBE *");
        commands.iter().for_each(|command| assert!(!redis.call(command).is_error()));
        format!("{:?}", listener.pushes())
    };
    let of_sets: [&[&[u8]]; 4] = [
        &[b"SADD", b"a|b", b"ann", b"b,c:", b""],
        &[b"SEXPIRE", b"a|b", b"99", b"MEMBERS", b"2", b"ann", b"nobody"],
        &[b"SADD", b"a\nb", b"x\ny"],
        &[b"SREM", b"a\nb", b"x\ny", b"nobody"],
    ];
    let of_hashes: [&[&[u8]]; 4] = [
        &[b"HSET", b"a|b", b"ann", b"v", b"b,c:", b"v", b"", b"v"],
        &[b"HEXPIRE", b"a|b", b"99", b"FIELDS", b"2", b"ann", b"nobody"],
        &[b"HSET", b"a\nb", b"x\ny", b"v"],
        &[b"HDEL", b"a\nb", b"x\ny", b"nobody"],
    ];
    let expected = hear(theirs.connect(), theirs.connect(), of_hashes);
    let expected =
        expected.replace("hset", "sadd").replace("hdel", "srem").replace("hexpire", "sexpire");
    assert!(expected.contains("subkeyspaceitem"));
    assert_eq!(hear(ours.connect(), ours.connect(), of_sets), expected);
}

#[test]
#[ignore = "needs Python with xxhash"]
fn a_client_works_out_the_buckets_with_the_recipe() {
    let recipe =
        code_blocks("docs/recipes.md").into_iter().find(|it| it.contains("xxhash")).unwrap();
    let program = recipe + "print(*(n for n in range(3000) if is_treated(str(n))))";
    let (succeeded, output) = run_to_end(script("python3", "run.py").arg(program));
    assert!(succeeded, "{output}");
    let mut redis = connect();
    redis.add("s", 0..3000);
    redis.expect("SQUERY 1 s $1 BUCKET 0 49 OF 100 SEED 7", set(output.split_whitespace()));
}
