//! Backups as Redis's manual makes them, and as ours does.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

/// Adds a member, and copies the file that the settings name.
pub fn back_up(redis: &mut Client, member: &str, to: &Path) {
    redis.expect(&format!("SADD s {member}"), 1);
    redis.expect("BGSAVE", status("Background saving started"));
    eventually("the snapshot", || redis.number("rdb_bgsave_in_progress") == 0);
    let [dir, name] = ["dir", "dbfilename"]
        .map(|setting| redis.run(&format!("CONFIG GET {setting}")).texts().remove(1));
    fs::copy(Path::new(&dir).join(name), to).unwrap();
}

#[test]
fn a_backup_is_restored_under_either_name_however_it_is_put_there() {
    let backups = folder();
    let backup = backups.path().join("copy");
    for name in ["dump.rdb", "dump.rset"] {
        for removed in [&[][..], &[name], &["dump.rdb", "dump.rset", "dump.lock"]] {
            let data = folder();
            let server = Server::in_folder(data.path(), &[]);
            back_up(&mut server.connect(), "kept", &backup);
            back_up(&mut server.connect(), "later", &backups.path().join("other"));
            drop(server);
            removed.iter().for_each(|name| fs::remove_file(data.path().join(name)).unwrap());
            fs::copy(&backup, data.path().join(name)).unwrap();
            for _ in 0..2 {
                Server::in_folder(data.path(), &[]).connect().expect("SMEMBERS s", set(["kept"]));
            }
            let files = files_in(data.path());
            assert!(files.len() == 2 && files["dump.rdb"] == files["dump.rset"], "{removed:?}");
        }
    }
}

#[test]
fn a_snapshot_that_is_overwritten_under_a_log_is_taken_again() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[("appendonly", "yes")]);
    let mut redis = server.connect();
    redis.pipeline(&["SADD s a", "SAVE", "SADD s b"]);
    let saves = redis.number("rdb_saves");
    fs::write(data.path().join("dump.rdb"), "REDIS0011").unwrap();
    eventually("another snapshot", || redis.number("rdb_saves") > saves);
    drop(server);
    Server::in_folder(data.path(), &[]).connect().expect("SMEMBERS s", set(["a", "b"]));
    assert_eq!(files_in(data.path())["dump.imported-1.rdb"], b"REDIS0011");
}

#[test]
fn a_read_only_folder_is_served() {
    const NOBODY: u32 = 65534;
    let (source, port) = (folder(), free_port());
    Server::in_folder(source.path(), &[]).connect().pipeline(&["SADD s a", "SAVE"]);
    let data = folder_of(&files_in(source.path()));
    // The build's own folder may be closed to other users.
    let program = data.path().join("redis-set");
    assert!(run_to_end(Command::new("cp").arg(Program::Ours.path()).arg(&program)).0);
    let set_mode = |path: &Path, mode| fs::set_permissions(path, PermissionsExt::from_mode(mode));
    for entry in fs::read_dir(data.path()).unwrap() {
        set_mode(&entry.unwrap().path(), 0o555).unwrap();
    }
    set_mode(data.path(), 0o555).unwrap();
    let mut command = Command::new(program);
    command.args(["--port", &port.to_string(), "--save", "", "--dir"]).arg(data.path());
    // SAFETY: it only reads.
    if unsafe { libc::geteuid() } == 0 {
        command.uid(NOBODY).gid(NOBODY);
    }
    let server = Process::spawn(&mut command, port).ready();
    server.connect().expect("SMEMBERS s", set(["a"]));
    assert!(server.connect().run("SAVE").is_error());
    set_mode(data.path(), 0o755).unwrap();
}
