//! Scripts: their stages, their bounds, and how they meet the other features.

use crate::harness::*;

/// Long enough to leave the locks.
const SPIN: &str = "for i = 1, 2e6 do end";

#[track_caller]
fn assert_error(reply: Reply, part: &str) {
    assert!(reply.is_error() && reply.text().contains(part), "{reply:?} lacks {part}");
}

#[test]
fn numbers_print_as_in_lua_5_1() {
    let script =
        "return {tostring(1/3), 1e15 .. '', table.concat({2^53}), string.format('%s', 0.1 + 0.2)}";
    assert_eq!(
        connect().eval(script, "0"),
        array(["0.33333333333333", "1e+15", "9.007199254741e+15", "0.3"])
    );
}

#[test]
fn nothing_that_a_script_does_to_its_inputs_reaches_the_next() {
    let server = Server::with(&[("threads", "1")]);
    let mut redis = server.connect();
    let look = "ARGV.own = 1 return {#ARGV, ARGV[1], ARGV[2], ARGV[3] or ARGV.left or 'clean'}";
    for mischief in [
        "ARGV.left = 'over'",
        "ARGV[3] = 'more'",
        "ARGV[1] = nil",
        "table.freeze(ARGV)",
        "setmetatable(ARGV, {__index = function() return 'trap' end})",
    ] {
        assert_eq!(redis.eval(mischief, "0 a b"), Reply::Null);
        assert_eq!(
            redis.eval(look, "0 c d"),
            array([2.into(), "c".into(), "d".into(), Reply::from("clean")])
        );
    }
}

#[test]
fn a_flush_reaches_the_script_that_a_connection_has_just_run() {
    let mut redis = connect();
    let command = format!("EVALSHA {} 0", redis.run("SCRIPT LOAD 'return 7'").text());
    (0..2).for_each(|_| redis.expect(&command, 7));
    redis.another().expect("SCRIPT FLUSH", OK);
    redis.expect(&command, error("NOSCRIPT"));
}

#[test]
fn a_script_that_starts_over_writes_speaks_and_counts_once() {
    let mut redis = connect();
    let mut listener = redis.another();
    listener.run("SUBSCRIBE news");
    redis.add("large", 0..5000);
    redis.expect("SADDEX large 1000 timed", 1);
    let writes = "redis.call('incr', KEYS[1]); redis.call('incr', 'undeclared'); redis.call('publish', 'news', 'x')
        local removed = redis.call('srem', 'large', ARGV[1], 'timed'); redis.call('sadd', 'large', 'n' .. ARGV[1])";
    let endings = [
        "",
        SPIN,
        "redis.call('dbsize')",
        &format!("{SPIN}; redis.call('get', 'late')"),
        "string.rep('x', 1e7)",
    ];
    for (round, ending) in (1..).zip(endings) {
        let reply =
            redis.eval(&format!("{writes} {ending} return removed"), &format!("1 n {round}"));
        assert_eq!(reply, 2.into(), "{ending}");
        redis.expect("MGET n undeclared", array([&*round.to_string(); 2]));
        redis.expect("SADDEX large 1000 timed", 1);
        redis.expect("SCARD large", 5001);
        assert_eq!(listener.pushes().len(), 1);
        assert!(redis.info("cmdstat_publish").starts_with(&format!("calls={round},")));
    }
}

#[test]
fn what_is_taken_back_is_restored_exactly() {
    let server = Server::with(&[("lua-memory-limit", "1mb"), ("maxmemory", "100gb")]);
    let mut redis = server.connect();
    redis.load_samples();
    redis.expect("SADDEX strings 1000 user:1", 0);
    let before = redis.contents();
    let script = "redis.call('srem', 'strings', 'user:1', 'user:2'); redis.call('persist', 'strings')
        redis.call('rename', 'dense', 'text'); redis.call('append', 'repeats', 'y'); redis.call('spop', 'mixed', 9)
        redis.call('move', 'number', 3); redis.call('sadd', 'fresh', 1); redis.call(ARGV[1])
        while true do redis.log(0, string.rep('x', 1000)) end";
    for command in ["ping", "flushall"] {
        assert_error(redis.eval(script, &format!("0 {command}")), "taken back");
        assert_same(&before, &redis.contents());
    }
}

#[test]
fn starting_over_does_not_draw_again() {
    let mut redis = connect();
    redis.expect("SADD pair a b", 2);
    let script = "local winner = redis.call('srandmember', 'pair')
        if winner == 'a' then redis.call('dbsize') end return winner";
    let wins = (0..2000).filter(|_| redis.eval(script, "0") == "a".into()).count();
    assert!((850..1150).contains(&wins), "{wins}");
}

#[test]
fn scripts_are_atomic_at_every_stage_from_many_clients() {
    let server = Server::start();
    server.connect().expect("MSET a 1000 b 1000", OK);
    let pauses = ["", "for i = 1, 3e5 do end", "redis.call('dbsize')"];
    std::thread::scope(|scope| {
        for client in 0..6 {
            let mut redis = server.connect();
            scope.spawn(move || {
                let script = format!(
                    "local from = redis.call('get', ARGV[1]); {}
                    redis.call('set', ARGV[1], from - 1); redis.call('incr', ARGV[2])",
                    pauses[client % 3]
                );
                for _ in 0..100 {
                    assert_eq!(
                        redis.eval(&script, if client < 3 { "1 a a b" } else { "0 b a" }),
                        NIL
                    );
                    let sum: i64 = redis
                        .run("MGET a b")
                        .texts()
                        .iter()
                        .map(|it| it.parse::<i64>().unwrap())
                        .sum();
                    assert_eq!(sum, 2000);
                }
            });
        }
    });
    server.connect().expect("MGET a b", array(["1000", "1000"]));
}

#[test]
fn a_transaction_with_a_long_script_keeps_its_watches() {
    let mut redis = connect();
    let long = format!("EVAL \"redis.call('incr', 'k'); {SPIN}; return 7\" 0");
    redis.expect("WATCH k", OK);
    assert_eq!(
        redis.transaction(&["INCR k", &long, "SELECT 1", "INCR k"]),
        array([1.into(), 7.into(), OK, 1.into()])
    );
    redis.expect("WATCH k", OK);
    assert_eq!(
        redis.another().eval(
            "redis.call('select', 1); redis.call('dbsize'); return redis.call('incr', 'k')",
            "0"
        ),
        2.into()
    );
    assert_eq!(redis.transaction(&[&long]), Reply::NullArray);
    redis.expect("GET k", "2");
}

#[test]
fn a_runaway_script_gives_busy_and_can_be_killed() {
    let server = Server::with(&[("busy-reply-threshold", "100"), ("threads", "1")]);
    let (mut redis, mut runner) = (server.connect(), server.connect());
    let loops = [
        "while true do pcall(function() while true do end end) end",
        "redis.call('keys', '*') while true do coroutine.wrap(function() end)() end",
        "string.find(string.rep('a', 1e5), '.-.-.-.-.-b')",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
    ];
    for script in loops {
        runner.send(&format!("EVAL \"{script}\" 1 k"));
        eventually("BUSY", || redis.run("GET k").satisfies(&error("BUSY")));
        redis.expect("SCRIPT KILL", OK);
        runner.expect_next(error("ERR Script killed by user"));
        redis.expect("GET k", NIL);
    }
    redis.expect("SCRIPT KILL", error("NOTBUSY"));
}

#[test]
fn a_long_script_holds_only_its_keys_and_a_stop_takes_it_back() {
    let folder = folder();
    let server = Server::in_folder(
        folder.path(),
        &[("save", "900 1"), ("busy-reply-threshold", "0"), ("threads", "1")],
    );
    let (mut redis, mut runner) = (server.connect(), server.connect());
    runner.expect("SET k before", OK);
    runner.send("EVAL \"redis.call('set', 'k', 'half') while true do end\" 1 k");
    eventually("the script to leave the locks", || redis.number("heavy_commands") == 1);
    (0..200).for_each(|n| redis.expect(&format!("INCR other{n}"), 1));
    drop(server);
    Server::in_folder(folder.path(), &[]).connect().expect("MGET k other7", array(["before", "1"]));
}

#[test]
fn the_sandbox_is_closed_and_bounded() {
    let server = Server::with(&[("lua-memory-limit", "16mb")]);
    let mut redis = server.connect();
    for name in
        ["io", "require", "debug", "getfenv", "setfenv", "dofile", "newproxy", "buffer", "print"]
    {
        assert_error(redis.eval(&format!("return {name}"), "0"), "nonexistent global");
    }
    let refused = [
        ("x = 1", "readonly"),
        ("redis.call = nil", "readonly"),
        ("getmetatable('').__index.len = nil", "readonly"),
        ("getmetatable(_G).__index.KEYS = 1", "attempt to index"),
        ("return loadstring('\\6\\3\\0')()", "attempt to call"),
        ("local function f() return 1 + f() end return f()", "stack overflow"),
        ("local t = {} for i = 1, 1e9 do t[i] = i end", "lua-memory-limit"),
        (
            "local t = {'abcdefgh'} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
            "lua-memory-limit",
        ),
        (
            "local t = {string.rep('x', 1e6)} for i = 1, 60 do t = {t, t} end return t",
            "lua-memory-limit",
        ),
        (
            "redis.call('sadd', 's', 'member') return redis.call('srandmember', 's', -1e12)",
            "lua-memory-limit",
        ),
        ("return cjson.decode(string.rep('[', 1e5))", "too many nested"),
        ("return cmsgpack.unpack(string.rep('\\145', 1e5))", "nested too deeply"),
        ("local function f() string.gsub('a', 'a', f) end f()", "stack overflow"),
        (&format!("return {}1", "(".repeat(100_000)), "Error compiling"),
        (&format!("return 1{}", "+a".repeat(100_000)), "Error compiling"),
    ];
    for (script, why) in refused {
        assert_error(redis.eval(script, "0"), why);
    }
    let deep = "local t = {} t[1] = t return t";
    let mut reply = std::thread::scope(|scope| {
        let reader = std::thread::Builder::new().stack_size(64 << 20);
        reader.spawn_scoped(scope, || redis.eval(deep, "0")).unwrap().join().unwrap()
    });
    while let Reply::Array(mut items) = reply {
        reply = items.remove(0);
    }
    assert_error(reply, "stack limit");
    redis.eval("cjson.encode_number_precision(2)", "0");
    assert_eq!(redis.eval("return cjson.encode(1234)", "0"), "1234".into());
}

#[test]
fn the_cache_keeps_loaded_scripts_and_the_latest_others() {
    let mut redis = connect();
    let sha = redis.run("SCRIPT LOAD 'return ARGV[1]'").text();
    redis.pipeline(&(0..600).map(|n| format!("EVAL 'return {n}' 0")).collect::<Vec<_>>());
    assert_eq!(
        (redis.number("number_of_cached_scripts"), redis.number("evicted_scripts")),
        (501, 100)
    );
    redis.expect(&format!("EVALSHA {} 0 x", sha.to_uppercase()), "x");
    redis.expect("SCRIPT FLUSH", OK);
    redis.expect(&format!("EVALSHA {sha} 0 x"), error("NOSCRIPT"));
}

#[test]
fn effects_reach_the_log_and_a_replica() {
    let folder = folder();
    let server = Server::in_folder(folder.path(), &[("appendonly", "yes")]);
    let replica = Server::with(&[("replicaof", &format!("127.0.0.1 {}", server.port()))]);
    let (mut redis, mut copy) = (server.connect(), replica.connect());
    redis.add("x", 0..300_000);
    redis.add("y", (0..30_000).map(|n| format!("m{n}")));
    let script = "redis.call('squerystore', 'z', 2, 'x', 'y', '$1 ^ $2'); redis.call('spop', 'z', 2000)
        redis.call('saddex', 'z', 'EX', 1000, 'MEMBERS', 1, math.random()); redis.call('incrbyfloat', 'f', 0.1)
        redis.set_repl(redis.REPL_NONE); redis.call('set', 'scratch', 1); redis.call('del', 'scratch')
        redis.set_repl(redis.REPL_ALL); redis.call('select', 2); redis.call('append', 't', 'x'); error('late')";
    for _ in 0..2 {
        assert_error(redis.eval(script, "0"), "late");
        redis.expect("WAITAOF 1 0 0", array([1, 0]));
        redis.expect("WAIT 1 0", 1);
    }
    assert_eq!(copy.eval("return #redis.call('sunion', 'x', 'y')", "0"), 330_000.into());
    assert_error(copy.eval("redis.call('del', 'x')", "0"), "READONLY");
    let contents = redis.contents();
    assert_same(&contents, &copy.contents());
    redis.eval("redis.set_repl(redis.REPL_REPLICA); redis.call('set', 'unlogged', 1)", "0");
    eventually("the replica's key", || copy.run("GET unlogged") == "1".into());
    drop(server);
    assert_same(&contents, &Server::in_folder(folder.path(), &[]).connect().contents());
}

#[test]
fn a_double_reaches_a_script_as_a_table() {
    let mut redis = connect();
    redis.pipeline(&["SADD a 1 2", "SADD b 2 3 4"]);
    let script = "redis.setresp(3) \
        return tostring(redis.call('SOVERLAP', 2, 'a', 'b', '$1')[1][4].double)";
    assert_eq!(redis.eval(script, "0"), "0.25".into());
}

#[test]
fn a_zero_byte_never_ends_a_script_unnoticed() {
    let mut redis = connect();
    assert_eq!(redis.eval("local n = 1 -- \0\nreturn #'a\0b'", "0"), 3.into());
    let error = redis.eval("\nreturn [[a\0b]]", "0").text();
    assert!(error.contains("user_script:2: a zero byte"), "{error}");
}
