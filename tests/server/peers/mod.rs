//! Tests that need Redis, Valkey, their tools, Python or Node. `.ci/run` installs them all.

mod audiences;
mod bits;
mod cluster;
mod compare;
mod envoy;
mod failover;
mod files;
mod following;
mod libraries;
mod migration;
mod package;
mod surroundings;
mod tools;

use std::process::Command;

use crate::harness::run_to_end;

/// What the real `redis-cli` prints.
fn redis_cli(port: u16, args: &[&str]) -> String {
    let mut command = Command::new("redis-cli");
    let (succeeded, output) =
        run_to_end(command.args(["-h", "127.0.0.1", "-p", &port.to_string()]).args(args));
    assert!(succeeded, "redis-cli {args:?}: {output}");
    output
}

/// Runs a script of `tests/clients` with the libraries that `.ci/run` installed.
fn script(interpreter: &str, name: &str) -> Command {
    let (root, mut command) = (env!("CARGO_MANIFEST_DIR"), Command::new(interpreter));
    command.arg(format!("{root}/tests/clients/{name}"));
    command.env("PYTHONPATH", format!("{root}/target/clients/python"));
    command.env("PYTHONDONTWRITEBYTECODE", "1");
    command.env("NODE_PATH", format!("{root}/target/clients/node_modules"));
    command
}
