//! No client can hang the server.

use super::ids;
use crate::harness::*;

#[test]
fn scripts_with_parallel_algebra_run_beside_scripts_on_the_whole_database() {
    let server = Program::Ours.start(&["--threads", "2"]);
    let mut redis = server.connect();
    redis.add("a", ids(400_000, 0));
    redis.add("b", ids(400_000, 200_000));
    let counting = "local n for i = 1, 5 do n = redis.call('SINTERCARD', 2, 'a', 'b') end return n";
    std::thread::scope(|scope| {
        let mut reader = server.connect();
        let reader = scope.spawn(move || {
            for _ in 0..100 {
                assert_eq!(reader.call(&[b"EVAL_RO", counting.as_bytes(), b"0"]), 200_000.into());
            }
        });
        while !reader.is_finished() {
            assert_eq!(redis.eval("return redis.call('DBSIZE')", "0"), 2.into());
        }
    });
}
