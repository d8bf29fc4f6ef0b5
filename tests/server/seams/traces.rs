//! An attempt that is taken back leaves no trace, and what reaches another server is final.

use super::*;

#[test]
fn a_job_that_starts_over_is_logged_and_counted_once() {
    let mut redis = connect();
    redis.expect("ACL SETUSER limited on nopass ~k* +@all", OK);
    let mut limited = redis.another();
    limited.expect("AUTH limited any", OK);
    redis.expect("CONFIG SET slowlog-log-slower-than 0", OK);
    // It starts over once for its length, and again for the whole database.
    let script = "EVAL 'redis.pcall([[GET]], [[secret]]) for i = 1, 1e6 do end return redis.call([[DBSIZE]])' 0";
    assert_eq!(limited.transaction(&["INCR k", script]), array([1, 1]));
    let slow = redis.run("SLOWLOG GET -1").items();
    let is_incr = |entry: &&Reply| (*entry).clone().items()[3] == array(["INCR", "k"]);
    assert_eq!(slow.iter().filter(is_incr).count(), 1);
    assert_eq!(redis.run("ACL LOG").items().remove(0).items()[1], 1.into());
    assert_eq!(redis.number("acl_access_denied_key"), 1);
}

#[test]
fn a_script_that_has_migrated_a_key_is_not_taken_back() {
    let (source, target) = (Server::with(&[("lua-memory-limit", "1mb")]), Server::start());
    let mut redis = source.connect();
    redis.expect("SET moved v", OK);
    let script = "redis.call('MIGRATE', '127.0.0.1', ARGV[1], 'moved', 0, 1000) \
        while true do redis.log(redis.LOG_DEBUG, 'a line that waits for the end') end";
    let reply = redis.eval(script, &format!("0 {}", target.port()));
    assert!(reply.text().contains("its writes stay"), "{reply:?}");
    redis.expect("EXISTS moved", 0);
    target.connect().expect("GET moved", "v");
}

#[test]
fn a_script_that_is_taken_back_is_still_shown_to_monitors() {
    let server = Server::with(&[("lua-memory-limit", "1mb")]);
    let mut monitor = server.connect();
    monitor.expect("MONITOR", OK);
    let script = "for i = 1, 300 do redis.call('PUBLISH', 'c', string.rep('x', 10000)) end";
    assert!(server.connect().eval(script, "0").is_error());
    assert!(monitor.read().text().contains("\"EVAL\""));
}
