//! ACL users.

use redis_set::Config;

use crate::harness::*;

fn log_in(redis: &mut Client, rules: &str) -> Client {
    redis.expect(&format!("ACL SETUSER ann reset on >secret {rules}"), OK);
    let mut ann = redis.another();
    ann.expect("AUTH ann secret", OK);
    ann
}

#[test]
fn rights_hold_for_our_own_commands_and_in_scripts() {
    let mut redis = connect();
    let mut ann =
        log_in(&mut redis, "%R~in:* %W~out:* ~own +@set +@scripting +hset +@hash +json.get");
    ann.expect("SQUERYSTORE out:1 2 in:1 in:2 $1|$2", 0);
    ann.expect("SQUERYSTORE in:1 1 in:2 $1", error("NOPERM No permissions to access a key"));
    ann.expect("SQUERY 2 in:1 out:1 $1", error("NOPERM"));
    ann.expect("SADDEX out:1 100 m", 1);
    ann.expect("SPOP out:1", error("NOPERM"));
    ann.expect("SORT own BY in:*", error("ERR BY option of SORT denied"));
    ann.expect("GET own", error("NOPERM User ann has no permissions to run the 'get' command"));
    assert!(
        ann.eval("redis.call('smembers', 'out:1')", "0")
            .text()
            .starts_with("ERR ACL failure in script")
    );
    assert_eq!(redis.run("ACL LOG 1").items().remove(0).items()[5], "lua".into());
    redis.expect(
        "ACL SETUSER ann +get +nosuch",
        error("ERR Error in ACL SETUSER modifier '+nosuch'"),
    );
    ann.expect("GET own", error("NOPERM"));
}

#[test]
fn a_change_reaches_open_connections() {
    let mut redis = connect();
    let mut ann = log_in(&mut redis, "~* &news +@all");
    let mut listener = redis.another();
    listener.pipeline(&["AUTH ann secret", "SUBSCRIBE news"]);
    ann.pipeline(&["MULTI", "SET a 1", "INCR b"]);
    redis.expect("ACL SETUSER ann -set resetchannels", OK);
    ann.expect("EXEC", array([error("NOPERM ACLs rules changed"), 1.into()]));
    listener.expect_closed();
    redis.expect("ACL DELUSER ann", 1);
    ann.expect_closed();
}

#[test]
fn users_survive_in_the_configuration_file_and_in_an_aclfile() {
    let folder = folder();
    let (conf, users) = (folder.path().join("a.conf"), folder.path().join("users.acl"));
    let start = || Server::try_start(Config::from_file(&conf).unwrap(), Default::default());
    let base = format!(
        "port {}\nsave ''\ndir {}\nrequirepass top\n",
        free_port(),
        folder.path().display()
    );
    std::fs::write(&users, "# ours\nuser bob on >b ~b* +get (~c +set)\n").unwrap();
    for (more, save) in [
        ("user bob on >b ~b* +get (~c +set)\n", "CONFIG REWRITE"),
        ("aclfile users.acl\n", "ACL SAVE"),
    ] {
        std::fs::write(&conf, format!("{base}{more}")).unwrap();
        let server = start().unwrap();
        let mut redis = server.connect();
        redis.expect("PING", error("NOAUTH"));
        redis.pipeline(&["AUTH top", "ACL SETUSER cy on >c \"~it's\" &* +@read"]);
        redis.expect(save, OK);
        let listed = redis.run("ACL LIST");
        drop(server);
        let server = start().unwrap();
        assert_eq!(server.connect().pipeline(&["AUTH top", "ACL LIST"]), [OK, listed]);
        assert_eq!(server.connect().pipeline(&["AUTH bob b", "SET c 1"]), [OK, OK]);
    }
    let server = start().unwrap();
    std::fs::write(&users, "user bob on\nuser cy hunter2\n").unwrap();
    let replies = server.connect().pipeline(&["AUTH top", "ACL LOAD", "AUTH bob b"]);
    assert!(replies[1].text().contains("users.acl:2") && replies[2] == OK, "{replies:?}");
    drop(server);
    let refusal = start().err().unwrap();
    assert!(refusal.contains("users.acl:2") && !refusal.contains("hunter2"), "{refusal}");
}

#[test]
fn a_replica_logs_in_as_a_user_and_applies_everything() {
    let server = Server::with(&[("requirepass", "top")]);
    let mut redis = server.connect();
    redis.pipeline(&["AUTH top", "ACL SETUSER copier on >c +psync +replconf +ping"]);
    let replica = Server::with(&[("masteruser", "copier"), ("masterauth", "c")]);
    let mut copy = replica.connect();
    copy.pipeline(&[
        "ACL SETUSER default -@write",
        &format!("REPLICAOF 127.0.0.1 {}", server.port()),
    ]);
    redis.expect("WAIT 1 0", 1);
    redis.transaction(&["SET k v", "SADD s m"]);
    eventually("the write", || copy.run("GET k") == "v".into());
}

#[test]
fn via_is_taken_away_only_by_a_rule_that_names_it() {
    let mut redis = connect();
    log_in(&mut redis, "~* +sadd").expect("VIA t SADD {t}k x", 1);
    let mut ann = log_in(&mut redis, "~* +@all -via");
    ann.expect("VIA t SADD {t}k y", error("NOPERM User ann has no permissions to run the 'via'"));
    ann.expect("SADD {t}k y", 1);
}
