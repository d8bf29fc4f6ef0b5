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
