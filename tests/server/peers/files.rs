//! The peers' own files start this server.

use std::path::Path;

use redis_set::config::Reader;

use crate::harness::*;

fn start_from(file: &Path) -> Process {
    let (data, port) = (folder(), free_port());
    let mut command = Program::Ours.command();
    command.arg(file).args(["--port", &port.to_string(), "--pidfile", "", "--dir", "."]);
    Process::spawn(command.current_dir(data.path()), port).ready()
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn every_setting_of_the_peers_and_their_stock_and_rewritten_files_are_taken() {
    let stock =
        Program::Redis8.path().canonicalize().unwrap().parent().unwrap().join("../etc/redis.conf");
    start_from(&stock).connect().expect("PING", status("PONG"));
    for peer in [Program::Redis8, Program::Valkey] {
        let (data, port) = (folder(), free_port());
        let file = data.path().join("peer.conf");
        std::fs::write(&file, format!("port {port}\nbind 127.0.0.1\nsave ''\n")).unwrap();
        let source =
            Process::spawn(peer.command().arg(&file).current_dir(data.path()), port).ready();
        let mut theirs = source.connect();
        let settings = theirs.run("CONFIG GET *").texts();
        assert!(settings.len() > 400);
        for pair in settings.chunks(2) {
            let line = format!("{} {}", pair[0], redis_set::resp::quote(pair[1].as_bytes()));
            Reader::new(Default::default()).text("peer", line.as_bytes()).unwrap();
        }
        let changes = [
            "CONFIG SET hz 20 maxmemory-policy allkeys-lfu",
            "ACL SETUSER ann on >a ~a* +@all -hset (+get ~b)",
            "CONFIG REWRITE",
        ];
        assert_eq!(theirs.pipeline(&changes), [OK, OK, OK]);
        assert_eq!(start_from(&file).connect().pipeline(&["AUTH ann a", "SET ab 1"]), [OK, OK]);
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn listpack_entries_are_read_right_at_the_borders_of_their_sizes() {
    for peer in [Program::Redis8, Program::Valkey] {
        let source = peer.start(&["--set-max-listpack-value", "3000000"]);
        let mut theirs = source.connect();
        for len in (120..130).chain(16_375..16_382).chain(2_097_143..2_097_150) {
            theirs.call(&[
                b"SADD",
                len.to_string().as_bytes(),
                b"first",
                &vec![b'x'; len],
                b"next",
                b"7",
            ]);
        }
        theirs.expect("OBJECT ENCODING 16378", "listpack");
        theirs.expect("SAVE", OK);
        let data = folder_of(&files_in(source.folder()));
        assert_same(&Server::in_folder(data.path(), &[]).connect().contents(), &theirs.contents());
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn the_dump_of_a_cluster_node_is_read() {
    for peer in [Program::Redis8, Program::Valkey] {
        let source =
            peer.start(&["--cluster-enabled", "yes", "--cluster-port", &free_port().to_string()]);
        let mut theirs = source.connect();
        theirs.expect("CLUSTER ADDSLOTSRANGE 0 16383", OK);
        eventually("the cluster", || theirs.run("SADD s a") == 1.into());
        theirs.expect("SAVE", OK);
        let data = folder_of(&files_in(source.folder()));
        Server::in_folder(data.path(), &[]).connect().expect("SMEMBERS s", set(["a"]));
    }
}
