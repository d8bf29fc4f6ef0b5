//! The client libraries, with their default settings and in both protocols.

use super::script;
use crate::harness::*;

fn exercise(interpreter: &str, name: &str, runs: usize) {
    let server = Server::start();
    let (succeeded, output) = run_to_end(script(interpreter, name).arg(server.port().to_string()));
    assert!(
        succeeded && output.lines().filter(|line| line.ends_with(" passed")).count() == runs,
        "{output}"
    );
}

#[test]
#[ignore = "needs Python with redis-py"]
fn redis_py_works_sync_and_async() {
    exercise("python3", "redis_py.py", 6);
}

#[test]
#[ignore = "needs Node with node-redis and ioredis"]
fn node_redis_and_ioredis_work() {
    exercise("node", "node_clients.cjs", 6);
}
