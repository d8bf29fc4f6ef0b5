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

/// The same programs pass on Redis, which shows that they test the server and not themselves.
fn run_programs(interpreter: &str, name: &str, runs: usize) {
    let (ours, redis) = (Program::Ours.start(&[]), Program::Redis8.start(&[]));
    let cluster = Program::Ours.start(&["--cluster-enabled", "single"]);
    for port in [redis.port, ours.port] {
        let (succeeded, output) = run_to_end(
            script(interpreter, name).args([port, cluster.port].map(|it| it.to_string())),
        );
        assert!(succeeded && output.matches(" passed").count() == runs, "{output}");
    }
}

#[test]
#[ignore = "needs Redis 8.8, and Python with redis-py, django-redis and limits"]
fn python_programs_run_unchanged() {
    run_programs("python3", "programs.py", 5);
}

#[test]
#[ignore = "needs Redis 8.8, and Node with node-redis, ioredis, rate-limiter-flexible and redlock"]
fn node_programs_run_unchanged() {
    run_programs("node", "programs.cjs", 4);
}
