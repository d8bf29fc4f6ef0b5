//! `MIGRATE`.

use crate::harness::*;

#[test]
fn keys_arrive_with_all_their_deadlines_and_leave_the_log() {
    let folder = folder();
    let source = Server::in_folder(folder.path(), &[("appendonly", "yes")]);
    let target = Server::with(&[("requirepass", "secret")]);
    let (mut here, mut there) = (source.connect(), target.connect());
    there.expect("AUTH secret", OK);
    here.load_samples();
    here.pipeline(&[
        "SADDEX strings 9000 user:1 user:2",
        "SADDEX strings 8000 new",
        "SELECT 9",
        "FLUSHDB",
    ]);
    let contents = here.contents();
    let port = target.port().to_string();
    let mut request =
        ["MIGRATE", "127.0.0.1", &port, "", "0", "20000", "AUTH", "secret", "KEYS", "missing"]
            .map(str::as_bytes)
            .to_vec();
    request.extend(contents.keys().map(|(_, key)| &key[..]));
    assert_eq!(here.call(&request), OK);
    assert_eq!(here.call(&request), status("NOKEY"));
    assert_same(&there.contents(), &contents);
    drop(source);
    Server::in_folder(folder.path(), &[]).connect().expect("DBSIZE", 0);
}

#[test]
fn a_key_that_is_refused_stays_and_harms_no_stranger() {
    let (source, target) = (Server::start(), Server::start());
    let (mut here, mut there) = (source.connect(), target.connect());
    let migrate = |rest: &str| format!("MIGRATE 127.0.0.1 {} '' 0 20000 {rest}", target.port());
    here.pipeline(&["SADDEX timed 9000 m", "MSET taken 1 free 2"]);
    there.pipeline(&["SADD timed m", "SET taken theirs"]);
    here.expect(
        &migrate("KEYS timed taken free"),
        error("ERR Target instance replied with error: BUSYKEY"),
    );
    here.expect("KEYS *", set(["timed", "taken"]));
    there.expect("STTL timed MEMBERS 1 m", array([-1]));
    assert_eq!(
        here.transaction(&[&migrate("COPY REPLACE KEYS timed"), "EXISTS timed"]),
        array([OK, 1.into()])
    );
    assert_eq!(
        there.run("SPEXPIRETIME timed MEMBERS 1 m"),
        here.run("SPEXPIRETIME timed MEMBERS 1 m")
    );
    let script = format!(
        "return redis.call('migrate', '127.0.0.1', {}, 'taken', 0, 20000, 'replace')",
        target.port()
    );
    assert_eq!(here.eval(&script, "0"), OK);
    there.expect("MGET taken free", array(["1", "2"]));
}

#[test]
fn a_silent_target_holds_up_only_those_who_need_the_key() {
    let server = Server::with(&[("threads", "1")]);
    let (mut redis, mut mover) = (server.connect(), server.connect());
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    redis.expect("SET k v", OK);
    mover.send(&format!("MIGRATE 127.0.0.1 {} k 0 30000", silent.local_addr().unwrap().port()));
    let connection = silent.accept().unwrap();
    (0..200).for_each(|n| redis.expect(&format!("INCR other{n}"), 1));
    drop(connection);
    mover.expect_next(error("IOERR"));
    redis.expect("GET k", "v");
}
