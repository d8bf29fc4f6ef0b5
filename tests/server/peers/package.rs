//! The Debian package, installed on this machine for a moment.

use std::path::Path;
use std::process::Command;

use crate::harness::*;
use crate::manual::run_examples;

const DATA: &str = "/var/lib/redis-set";
const SETTINGS: &str = "/etc/redis-set";

fn as_root(words: &[&str]) -> Command {
    let is_root = unsafe { libc::geteuid() } == 0;
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    command.args(words);
    command
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}

fn install(revision: &str) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut build = Command::new(root.join("docs/debian/build"));
    build.arg(root.join("target/installed/bin/redis-set")).env("DEB_REVISION", revision);
    output_of(&mut as_root(&["dpkg", "--install", &output_of(&mut build)]));
}

/// As its unit would, but on a free port.
fn start() -> Process {
    let unit = std::fs::read_to_string("/lib/systemd/system/redis-set.service").unwrap();
    let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let port = free_port();
    let mut command =
        as_root(&["setpriv", "--reuid=redis-set", "--regid=redis-set", "--clear-groups"]);
    command.args(line.split(' ')).args(["--port", &port.to_string()]);
    Process::spawn(&mut command, port).ready()
}

fn stop(mut server: Process) {
    _ = server.connect().try_run("SHUTDOWN");
    assert!(server.wait().success());
}

struct Installed;

impl Drop for Installed {
    fn drop(&mut self) {
        for words in
            [&["dpkg", "--purge", "redis-set"][..], &["rm", "-rf", DATA], &["userdel", "redis-set"]]
        {
            _ = as_root(words).output();
        }
    }
}

#[test]
#[ignore = "needs root, dpkg-dev, and the build that .ci/release makes"]
fn the_package_installs_serves_the_examples_upgrades_and_goes() {
    let exists = |path: &str| Path::new(path).exists();
    assert!(
        ![DATA, SETTINGS, "/usr/bin/redis-set"].into_iter().any(exists),
        "it is installed already"
    );
    let _installed = Installed;
    install("1");
    let depends = output_of(Command::new("dpkg-query").args(["-Wf", "${Depends}", "redis-set"]));
    assert!(depends.contains("libssl"), "{depends}");
    let server = start();
    let mut redis = server.connect();
    assert_eq!(redis.info("redis_set_version"), env!("CARGO_PKG_VERSION"));
    assert_eq!(redis.info("executable"), "/usr/bin/redis-set");
    assert!(run_examples("docs/recipes.md", &mut redis, None) > 20);
    redis.expect("FLUSHALL", OK);
    assert!(run_examples("README.md", &mut redis, None) > 2);
    redis.expect("CONFIG SET query-timeout 7000", OK);
    redis.expect("CONFIG REWRITE", OK);
    let before = redis.contents();

    install("2");
    stop(server);
    let server = start();
    assert_same(&server.connect().contents(), &before);
    server.connect().expect("CONFIG GET query-timeout", array(["query-timeout", "7000"]));
    stop(server);

    output_of(&mut as_root(&["dpkg", "--remove", "redis-set"]));
    assert_eq!(["/usr/bin/redis-set", SETTINGS, DATA].map(exists), [false, true, true]);
    output_of(&mut as_root(&["dpkg", "--purge", "redis-set"]));
    assert_eq!([SETTINGS, DATA].map(exists), [false, true]);
}
