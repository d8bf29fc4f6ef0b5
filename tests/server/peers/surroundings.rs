//! What starts the server in place of `redis-server`.

use super::script;
use crate::harness::*;

#[test]
#[ignore = "needs Python with pytest-redis"]
fn pytest_redis_starts_it() {
    let (succeeded, output) =
        run_to_end(script("python3", "with_pytest_redis.py").arg(Program::Ours.path()));
    assert!(succeeded && output.contains("2 passed"), "{output}");
}

#[test]
#[ignore = "needs Python, libseccomp, systemd-analyze and Debian's unit for Redis"]
fn it_works_under_the_system_call_filters_of_systemd() {
    let own_unit = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/redis-set.service");
    for unit in [own_unit, "/lib/systemd/system/redis-server.service"] {
        let (data, port, tls_port) = (crate::tls::certificates(), free_port(), free_port());
        let flags = format!(
            "--port {port} --bind 127.0.0.1 --appendonly yes --unixsocket socket \
             --unixsocketperm 700 --pidfile pid --tls-port {tls_port} --tls-cert-file node.crt \
             --tls-key-file node.key --tls-ca-cert-file ca.crt"
        );
        let mut command = script("python3", "under_filter.py");
        command.arg(unit).arg(Program::Ours.path()).args(flags.split_whitespace());
        let mut server = Process::spawn(command.current_dir(data.path()), port).ready();
        let (mut redis, replica) = (server.connect(), Server::start());
        for key in ["a", "b"] {
            redis.add(key, (0..200_000).map(|n| format!("a member of some length {n}")));
        }
        crate::replication::follow(&mut replica.connect(), port);
        let commands =
            ["SUNIONSTORE c a b", "EVAL 'for i = 1, 1e6 do end' 0", "MEMORY PURGE", "SAVE"];
        assert!(!redis.pipeline(&commands).iter().any(Reply::is_error));
        // Huge pages are sought once memory has been steady for a while.
        std::thread::sleep(std::time::Duration::from_secs(3));
        redis.expect("SCARD c", 200_000);
        server.signal(libc::SIGTERM);
        assert!(server.wait().success(), "{unit}");
    }
}
