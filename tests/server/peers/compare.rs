//! Sends the same seeded random commands to this server and to Redis, and compares the replies.

use crate::harness::*;

/// Capitals stand for themselves, `[x]` is there half the time, `x...` one to three times, and
/// the other words are drawn from `word`.
const COMMANDS: &str = "
    SADD key member...; SADD key member...; SADD key member...; SADD key many; SREM key member...;
    SCARD key; SISMEMBER key member; SMISMEMBER key member...; SMEMBERS key; SMOVE key key member;
    SPOP key all; SRANDMEMBER key all; SPOP missing; SRANDMEMBER missing [number];
    SSCAN key start COUNT 100000 [scanning]; SINTER key...; SUNION key...; SDIFF key...;
    SINTERSTORE key key...; SUNIONSTORE key key...; SDIFFSTORE key key...;
    SINTERCARD counted [limit]; SINTERCARD number key...; DEL key...; UNLINK key; EXISTS key...;
    TYPE key; TOUCH key...; RENAME key key; RENAMENX key key; COPY key key [copying] [copying];
    MOVE key db; KEYS pattern; SCAN start COUNT 100000 [scanning]; DBSIZE; SELECT db; SWAPDB db db;
    OBJECT ENCODING missing; EXPIRE key time [condition] [condition]; PEXPIRE key millis [condition];
    EXPIREAT key moment [condition]; PEXPIREAT key instant [condition]; TTL key; PTTL key;
    EXPIRETIME key; PEXPIRETIME key; PERSIST key; SET key value [setting] [setting] [setting];
    GET key; GETDEL key; GETEX key [setting] [setting]; SETNX key value; SETEX key time value;
    PSETEX key millis value; MGET key...; MSET key value [key] [value]; STRLEN key; INCR key;
    DECR key; INCRBY key number; DECRBY key number; PING [value] [value]; ECHO value; FLUSHDB flushing;
    NOSUCH [value] [value]; OBJECT [value]; CLIENT SETNAME value; CLIENT GETNAME; CLIENT value;
    AUTH value [value]; HELLO value; WAIT 0 number; RESTORE key number value [REPLACE]; PUBLISH key value";
/// Those that Redis 7.0 lacks, or answers otherwise.
const NEWER_COMMANDS: &str = "
    APPEND key value; SETRANGE key offset value; GETRANGE key number number; SUBSTR key number number;
    GETSET key value; INCRBYFLOAT key decimal; MSETNX key value [key] [value]; DIGEST key;
    MSETEX 1 key value [setting] [setting]; MSETEX 2 key value key value [setting]; MSETEX number key value;
    DELEX key [test]; SET key value test [test]; SET key value [exists] test [exists] [lifetime];
    SORT key [sorting] [sorting] [sorting]; SORT_RO key ALPHA [sorting]; SPUBLISH key value;
    EVAL script 1 key value; EVAL_RO script 1 key value; EVAL script number key; SCRIPT EXISTS value;
    OBJECT REFCOUNT missing; OBJECT FREQ key; WAITAOF number number 1; CLIENT NO-TOUCH switch;
    CLIENT UNBLOCK number [value]; PUBSUB SHARDNUMSUB [key]; LATENCY RESET;
    INCREX key [counting] [counting] [counting]; LCS key key [comparing] [comparing];
    SETBIT key bitoffset bit; GETBIT key bitoffset; BITCOUNT key [place] [place] [unit]; BITCOUNT key place place [unit];
    BITPOS key bit [place] [place] [unit]; BITOP operator key key...; BITFIELD key [field] [field] [field];
    BITFIELD key field...; BITFIELD_RO key [field]; PFADD key [value] [value]; PFCOUNT key key...; PFMERGE key [key]";

const TRANSACTIONS: &str = "MULTI; MULTI; EXEC; EXEC; EXEC; EXEC; DISCARD; WATCH key...; UNWATCH";

fn word(name: &str, rng: &mut StdRng) -> String {
    const ODD: &str =
        "x|''|1.5|007|+1|' 1'|9223372036854775807|-9223372036854775808|9223372036854775808";
    let options = match name {
        _ if name.starts_with(char::is_uppercase) || name.starts_with(char::is_numeric) => name,
        "number" | "time" | "millis" | "moment" | "instant" | "db" if rng.random_ratio(1, 8) => ODD,
        "key" => r#"a|b|c|d|e|''|"k\x00\xff\r\n"|7"#,
        "missing" => "missing",
        "offset" => "0|1|3|20|-1|x|536870912",
        "decimal" => {
            "0.1|-0.3|1e3|1e-18|123456789.123456789|1e25|0x1p-2|inf|nan|x|''|' 1'|1e5000|-0"
        }
        "test" => {
            "IFEQ abc|IFEQ 1|IFNE abc|IFDEQ 78af5f94892f3950|IFDNE 78AF5F94892F3950|IFDEQ x|IFEQ"
        }
        "counting" => {
            "BYINT 3|BYINT -9223372036854775808|BYINT x|BYFLOAT 0.25|BYFLOAT inf|SATURATE|LBOUND 2|LBOUND x|UBOUND -1|UBOUND 7.5|EXAT 4102444800|PXAT 1|EX 0|PERSIST|ENX|UBOUND"
        }
        "comparing" => "LEN|IDX|IDX|MINMATCHLEN 2|MINMATCHLEN x|WITHMATCHLEN|x",
        "bitoffset" => "0|2|7|8|30|5000|-1|x|#1|4294967296",
        "bit" => "0|1|0|1|0|1|2|-1|x|01",
        "place" => "0|1|2|9|-1|-2|-9|-900|900|x|9223372036854775807|-9223372036854775808",
        "unit" => "BIT|byte|x",
        "operator" => "AND|or|XOR|NOT|DIFF|diff1|ANDOR|ONE|x",
        "field" => {
            let kind = ["GET 0 0", "set 0 0 0", "INCRBY 0 0 0", "OVERFLOW"].choose(rng).unwrap();
            let names =
                ["encoding", "bitoffset", "amount"].into_iter().take(kind.matches('0').count());
            let names: Vec<_> =
                if *kind == "OVERFLOW" { vec!["overflow"] } else { names.collect() };
            let name = kind.split(' ').next().unwrap().to_string();
            return names.into_iter().fold(name, |text, it| text + " " + &word(it, rng));
        }
        "encoding" => "i1|u1|i8|u8|i8|u8|u5|i63|u63|i64|i64|u64|i0|I8|U8|u08|x",
        "amount" => "0|1|-1|127|-128|255|256|9223372036854775807|-9223372036854775808|x",
        "overflow" => "WRAP|sat|SAT|FAIL|FAIL|x",
        "exists" => "NX|XX",
        "lifetime" => "KEEPTTL|EX 500000",
        "switch" => "ON|OFF|x",
        "sorting" => "ALPHA|DESC|ASC|LIMIT 1 2|LIMIT -1 -1|LIMIT 0 x|GET #|GET *|GET *->f|GET x",
        "script" => {
            r#""return redis.call('get', KEYS[1])"|"return redis.pcall('sadd', KEYS[1], ARGV[1])"|"redis.call('append', 'a', #KEYS) return redis.call('incr', 'b')"|"return {KEYS, ARGV, 1.5, true, false}""#
        }
        "member" => {
            r#"1|2|3|-1|0|70000|07|-0|a|b|''|"\xc3\xa9\x00"|9223372036854775807|9223372036854775808"#
        }
        "value" => r#"1|-5|abc|''|"\xff\r\n"|'a b'|9223372036854775807|-9223372036854775808|01"#,
        "number" => "0|1|2|3|-1|-3",
        "all" => "100000|100000|0|x|1 2",
        "db" => "0|0|0|1|1|15|16|-1",
        "start" => "0|0|0|0|x",
        "pattern" => r"*|?|[a-c]|[^a]|*1*|k*|\\a|[|[a|[b-a]|''|*?*|[]a]",
        "time" => "100000|200000|0|-1",
        "millis" => "300000000|400000000|0|-1",
        "moment" => "4102444800|4102444900|1|0|-1",
        "instant" => "4102444800000|4102444800600|1|0|-1",
        "condition" => "NX|XX|GT|LT|gt|no",
        "limit" => "LIMIT 0|LIMIT 1|limit 2|LIMIT -1|LIMIT x|LIMIT",
        "copying" => "REPLACE|DB 1|DB 0|DB 16|DB|no",
        "flushing" => "SYNC|ASYNC|no|SYNC ASYNC",
        "setting" => {
            "NX|XX|GET|KEEPTTL|PERSIST|EX 500000|PX 600000000|EXAT 4102444800|PXAT 4102444800600|EX 0|PX x|EX|EX 9223372036854775807"
        }
        "scanning" => {
            return ["MATCH pattern", "TYPE set", "TYPE STRING", "COUNT 0", "COUNT x", "MATCH"]
                .choose(rng)
                .unwrap()
                .replace("pattern", &word("pattern", rng))
                .replace("TYPE set", "TYPE Set");
        }
        "counted" => {
            let count = rng.random_range(1..4);
            return (0..count).fold(count.to_string(), |text, _| text + " " + &word("key", rng));
        }
        "many" => {
            let (start, prefix) = (rng.random_range(0..300), *["", "", "m"].choose(rng).unwrap());
            return (start..start + rng.random_range(100..700))
                .map(|n| format!("{prefix}{n} "))
                .collect();
        }
        _ => panic!("no word for {name}"),
    };
    options.split('|').collect::<Vec<_>>().choose(rng).unwrap().to_string()
}

fn generate(templates: &str, rng: &mut StdRng) -> String {
    let mut words = Vec::new();
    for name in templates.split(';').collect::<Vec<_>>().choose(rng).unwrap().split_whitespace() {
        let times = match name {
            _ if name.ends_with("...") => rng.random_range(1..4),
            _ if name.starts_with('[') => rng.random_range(0..2),
            _ => 1,
        };
        words.extend((0..times).map(|_| word(name.trim_matches(['[', ']', '.']), rng)));
    }
    // Too few or too many arguments, where that cannot make the reply a random one.
    let is_exact = !["SPOP", "SRANDMEMBER", "SSCAN", "SCAN", "HELLO", "FLUSHDB", "MULTI", "EXEC"]
        .contains(&&*words[0]);
    match rng.random_range(0..30) {
        0 if is_exact && words.len() > 1 => _ = words.pop(),
        1 if is_exact => words.push("x".into()),
        _ => {}
    }
    words.join(" ")
}

/// Removes what two right servers may differ in: the order of members, and the passing of time.
fn normal(command: &str, reply: Reply) -> Reply {
    let name = command.split(' ').next().unwrap();
    match (name, reply) {
        ("SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "KEYS" | "SPOP" | "SRANDMEMBER", reply) => {
            reply.sorted()
        }
        ("SSCAN" | "SCAN", Reply::Array(parts)) => array(parts.into_iter().map(Reply::sorted)),
        ("TTL" | "STTL" | "HTTL" | "PTTL" | "SPTTL" | "HPTTL", Reply::Array(times)) => {
            array(times.into_iter().map(|time| normal(command, time)))
        }
        (_, reply) => reply,
    }
}

fn is_alike(command: &str, ours: &Reply, theirs: &Reply) -> bool {
    let name = command.split(' ').next().unwrap();
    let slack = if name.trim_start_matches('S').starts_with('P') { 5000 } else { 5 };
    match (ours, theirs) {
        // A deadline from a relative time is each server's own; the fixed ones are far later.
        (&Reply::Int(a @ 1..), &Reply::Int(b @ 1..))
            if name.ends_with("TTL") || (name.ends_with("TIME") && a < 800_000_000 * slack) =>
        {
            a.abs_diff(b) <= slack as u64
        }
        (Reply::Array(a), Reply::Array(b)) if name.ends_with("TTL") || name.ends_with("TIME") => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_alike(command, a, b))
        }
        _ => normal(command, ours.clone()) == normal(command, theirs.clone()),
    }
}

/// Whether the reply depends on which of two relative deadlines was set a millisecond later.
fn depends_on_timing(command: &str) -> bool {
    let upper = command.to_uppercase();
    upper.contains("EXPIRE ")
        && (upper.contains(" GT") || upper.contains(" LT"))
        && upper.contains("00000")
}

fn compare(peer: Program, protocol: u8, is_exempt: impl Fn(&str, &Reply) -> bool) {
    let (server, redis) = (Server::start(), peer.start(&[]));
    let (mut ours, mut theirs, mut differences) = (server.connect(), redis.connect(), Vec::new());
    for seed in 0..40 {
        let mut rng = StdRng::seed_from_u64(seed + 1000 * u64::from(protocol));
        for client in [&mut ours, &mut theirs] {
            client.pipeline(&["RESET", "FLUSHALL", &format!("HELLO {protocol}")]);
        }
        let mut queued = Vec::new();
        for _ in 0..1500 {
            let in_transactions = seed % 2 == 1 && rng.random_ratio(1, 6);
            let is_newer = peer == Program::Redis8 && rng.random_ratio(1, 3);
            let templates = if is_newer { NEWER_COMMANDS } else { COMMANDS };
            let command =
                generate(if in_transactions { TRANSACTIONS } else { templates }, &mut rng);
            // Redis leaves a failed AUTH out of the reply to EXEC.
            if depends_on_timing(&command) || (seed % 2 == 1 && command.starts_with("AUTH")) {
                continue;
            }
            let (got, wanted) = (ours.run(&command), theirs.run(&command));
            let mut pairs = vec![(command.clone(), got.clone(), wanted.clone())];
            match (got, wanted) {
                (_, wanted) if wanted == status("QUEUED") => queued.push(command),
                (Reply::Array(got), Reply::Array(wanted))
                    if command == "EXEC" && got.len() == wanted.len() =>
                {
                    pairs = queued
                        .drain(..)
                        .zip(got)
                        .zip(wanted)
                        .map(|((a, b), c)| (a, b, c))
                        .collect();
                }
                (_, wanted) if command == "MULTI" && wanted == OK => queued.clear(),
                _ => {}
            }
            pairs.retain(|(command, got, wanted)| {
                !is_alike(command, got, wanted) && !is_exempt(command, wanted)
            });
            if let Some((command, got, wanted)) = pairs.first() {
                differences.push(format!(
                    "seed {seed}: {command:.200}\n    ours: {got:?}\n  theirs: {wanted:?}"
                ));
                break;
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
#[ignore = "needs Redis 8.8"]
fn random_commands_match_redis_8() {
    // The released text goes on to list the arguments, though there are none.
    let is_as_released = |command: &str, _: &Reply| command == "NOSUCH";
    [2, 3].into_iter().for_each(|protocol| compare(Program::Redis8, protocol, is_as_released));
}

#[test]
#[ignore = "needs Redis 7.0"]
fn random_commands_match_redis_7_but_for_texts_that_redis_has_changed() {
    let is_reworded = |command: &str, wanted: &Reply| {
        command.starts_with("WAIT") || wanted.satisfies(&error("ERR value is out of range"))
    };
    [2, 3].into_iter().for_each(|protocol| compare(Program::Redis7, protocol, is_reworded));
}

#[test]
#[ignore = "needs Redis 8.8"]
fn random_commands_raise_the_events_of_redis() {
    let flags = ["--notify-keyspace-events", "EAnoc"];
    let servers = [Program::Ours.start(&flags), Program::Redis8.start(&flags)];
    let mut clients = servers.each_ref().map(|it| (it.connect(), it.connect()));
    clients.iter_mut().for_each(|(_, listener)| _ = listener.run("PSUBSCRIBE __keyevent@*"));
    let mut rng = StdRng::seed_from_u64(9);
    for step in 0..20_000 {
        let command = generate(if step % 3 == 0 { NEWER_COMMANDS } else { COMMANDS }, &mut rng);
        if depends_on_timing(&command) || command.starts_with("HELLO") {
            continue;
        }
        let [got, wanted] = clients.each_mut().map(|(redis, listener)| {
            redis.run(&command);
            // Redis has no one order for the events of a single command.
            let mut events = crate::events::heard(listener);
            events.sort();
            events
        });
        // Redis tells nobody when a write that fails has made the string longer.
        let may_grow_unseen = command.starts_with("BITFIELD") && command.contains("FAIL");
        assert!(
            got == wanted || may_grow_unseen && wanted.len() < got.len(),
            "{command:.200}: {got:?}"
        );
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn the_second_form_of_saddex_matches_hsetex() {
    let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
    let (mut ours, mut theirs, mut rng) =
        (server.connect(), redis.connect(), StdRng::seed_from_u64(6));
    let options = [
        "MNX",
        "MXX",
        "KEEPTTL",
        "EXAT 4102444800",
        "PXAT 4102444800600",
        "EXAT 1",
        "EX -1",
        "PX x",
    ];
    for _ in 0..10_000 {
        let chosen: Vec<_> =
            (0..rng.random_range(0..3)).map(|_| *options.choose(&mut rng).unwrap()).collect();
        let [key, a, b] = [0; 3].map(|_| rng.random_range(0..4));
        let options = chosen.join(" ");
        let got = ours.run(&format!("SADDEX {key} {options} MEMBERS 2 {a} {b}"));
        let wanted =
            theirs.run(&format!("HSETEX {key} {} FIELDS 2 {a} v {b} v", options.replace('M', "F")));
        assert_eq!(format!("{got:?}").replace('M', "F"), format!("{wanted:?}"), "{options}");
        assert_eq!(
            ours.run(&format!("SPEXPIRETIME {key} MEMBERS 4 0 1 2 3")),
            theirs.run(&format!("HPEXPIRETIME {key} FIELDS 4 0 1 2 3"))
        );
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn conversations_match_redis() {
    for protocol in ["HELLO 2", "HELLO 3"] {
        let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
        let mut clients = [server.connect(), redis.connect()];
        clients.iter_mut().for_each(|client| _ = client.run(protocol));
        for line in include_str!("conversations.txt").lines().filter(|line| !line.starts_with('#'))
        {
            let [got, wanted] = clients.each_mut().map(|client| match line.strip_prefix("lua ") {
                Some(script) => client.eval(script, "0"),
                None => client.run(line),
            });
            assert_eq!(got, wanted, "{line}");
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn member_deadlines_match_hash_field_deadlines() {
    let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
    let (mut ours, mut theirs, mut rng) =
        (server.connect(), redis.connect(), StdRng::seed_from_u64(5));
    let templates =
        "SEXPIRE key time [condition]; SPEXPIRE key millis [condition]; STTL key; SPTTL key;
        SEXPIREAT key moment [condition]; SPEXPIREAT key instant [condition]; SEXPIRETIME key;
        SPEXPIRETIME key; SPERSIST key";
    for step in 0..30_000 {
        let (key, member) = (word("key", &mut rng), word("member", &mut rng));
        match step % 3 {
            0 if step % 300 == 0 => {
                _ = [&mut ours, &mut theirs].map(|it| it.pipeline(&["FLUSHALL", "SET e text"]))
            }
            0 => assert_eq!(
                ours.run(&format!("SADD {key} {member}")),
                theirs.run(&format!("HSETNX {key} {member} v"))
            ),
            _ => {
                let count = rng.random_range(1..4);
                let members: Vec<_> = (0..count).map(|_| word("member", &mut rng)).collect();
                let declared = if rng.random_ratio(1, 10) {
                    word("number", &mut rng)
                } else {
                    count.to_string()
                };
                let mut command = format!(
                    "{} MEMBERS {declared} {}",
                    generate(templates, &mut rng),
                    members.join(" ")
                );
                if rng.random_ratio(1, 8) {
                    command = command + " " + &word("condition", &mut rng);
                }
                if depends_on_timing(&command) {
                    continue;
                }
                let wanted =
                    match theirs.run(&format!("H{}", command[1..].replace("MEMBERS", "FIELDS"))) {
                        Reply::Error(text) => {
                            let names = [
                                ("'h", "'s"),
                                ("FIELDS", "MEMBERS"),
                                ("Fields", "Members"),
                                ("fields", "members"),
                            ];
                            let text = String::from_utf8(text).unwrap();
                            Reply::Error(
                                names
                                    .iter()
                                    .fold(text, |text, (from, to)| text.replace(from, to))
                                    .into(),
                            )
                        }
                        reply => reply,
                    };
                let got = ours.run(&command);
                // Redis has reworded the errors for misplaced arguments, and ours are released.
                let reworded = [
                    "ERR unknown argument",
                    "ERR Multiple condition",
                    "ERR wrong number of arguments",
                    "ERR Parameter `numMembers`",
                ];
                if got.is_error() && reworded.iter().any(|text| wanted.satisfies(&error(text))) {
                    continue;
                }
                assert!(
                    is_alike(&command, &got, &wanted),
                    "{command}\n    ours: {got:?}\n  theirs: {wanted:?}"
                );
            }
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn the_command_table_has_the_arities_and_key_positions_of_redis() {
    let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
    let (mut ours, mut theirs, mut shared) = (server.connect(), redis.connect(), 0);
    for name in ours.run("COMMAND LIST").texts() {
        let [got, wanted] = [&mut ours, &mut theirs]
            .map(|it| it.run(&format!("COMMAND INFO {name}")).items().remove(0));
        if wanted != NIL {
            let [got, wanted] = [got, wanted].map(Reply::items);
            assert_eq!((&got[..2], &got[3..6]), (&wanted[..2], &wanted[3..6]));
            let writes = |row: &[Reply]| row[2].clone().texts().contains(&"write".into());
            assert_eq!(writes(&got), writes(&wanted), "{name}");
            assert_eq!(got[6].clone().sorted(), wanted[6].clone().sorted(), "categories of {name}");
            let is_banned = |row: &[Reply]| row[2].clone().texts().contains(&"noscript".into());
            assert_eq!(is_banned(&got), is_banned(&wanted), "{name}");
            let key_flags = |row: &[Reply]| {
                let specs = row[8].clone().items().into_iter().map(Reply::items);
                let flags = specs.map(|spec| {
                    spec[spec.iter().position(|it| *it == "flags".into()).unwrap() + 1].clone()
                });
                flags.take(got[8].clone().items().len()).collect::<Vec<_>>()
            };
            assert_eq!(key_flags(&got), key_flags(&wanted), "{name}");
            shared += 1;
        }
    }
    assert!(shared > 120, "{shared}");
}

#[test]
#[ignore = "needs Redis 7.0 and Redis 8.8"]
fn malformed_requests_get_the_errors_of_redis() {
    let (server, old, new) =
        (Server::start(), Program::Redis7.start(&[]), Program::Redis8.start(&[]));
    let long = "x".repeat(70_000);
    let requests = [
        "*x\r\n",
        "*1\r\n:1\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$x\r\n",
        "*3000000000\r\n",
        "*1\r\n$600000000\r\n",
        "ECHO 'a\r\n",
        "ECHO \"a\"b\r\n",
        "*01\r\n",
        "*0\r\n*-1\r\n\r\nPING\n*+1\r\n",
        &long,
        &format!("*{long}"),
    ];
    // Redis 8.8 goes on waiting for the end of this one.
    let endless_length = format!("*1\r\n${long}");
    for (request, redis) in
        requests.map(|it| (it, &new)).into_iter().chain([(&*endless_length, &old)])
    {
        let [got, wanted] = [server.connect(), redis.connect()].map(|mut client| {
            client.write(request.as_bytes());
            client.rest().escape_ascii().to_string()
        });
        assert_eq!(got, wanted, "{request:.40}");
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn common_subsequences_match_redis() {
    let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
    let (mut clients, mut rng) = ([server.connect(), redis.connect()], StdRng::seed_from_u64(7));
    for round in 0..500 {
        // The longest are heavy work.
        let longest = if round % 100 == 0 { 2000 } else { 30 };
        let [first, second] = [(); 2].map(|()| {
            let len = rng.random_range(0..longest);
            String::from_iter((0..len).map(|_| rng.random_range('a'..'e')))
        });
        let commands = [&format!("MSET a '{first}' b '{second}'"), "LCS a b", "LCS b a IDX"];
        let [got, wanted] = clients.each_mut().map(|client| client.pipeline(&commands));
        assert_eq!(got, wanted, "{first} {second}");
    }
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn delifeq_matches_valkey() {
    let (server, valkey) = (Server::start(), Program::Valkey.start(&[]));
    let commands =
        "SET k 1; SADD s 1; DELIFEQ k 2; DELIFEQ k; DELIFEQ s 1; DELIFEQ k 1; DELIFEQ k 1; DBSIZE";
    let commands: Vec<_> = commands.split("; ").collect();
    assert_eq!(server.connect().pipeline(&commands), valkey.connect().pipeline(&commands));
}

#[test]
#[ignore = "needs Redis 8.8"]
fn config_get_lists_all_that_redis_lists() {
    let [ours, theirs] = [Program::Ours, Program::Redis8].map(|program| {
        let all = program.start(&[]).connect().run("CONFIG GET *").texts();
        Vec::from_iter(all.into_iter().step_by(2))
    });
    let missing: Vec<_> = theirs.iter().filter(|name| !ours.contains(name)).collect();
    assert!(missing.is_empty(), "{missing:?}");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn lua_gives_the_answers_of_lua_5_1() {
    let (server, redis) = (Server::start(), Program::Redis8.start(&[]));
    let (mut clients, mut differences) = ([server.connect(), redis.connect()], Vec::new());
    let lines = include_str!("lua.txt").lines();
    for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let script = line.strip_prefix('=').map_or(line.into(), |it| format!("return{it}"));
        let script = script.replace("NUL", "\0").replace("NEWLINE", "\n");
        let request = [&b"EVAL"[..], include_bytes!("show.lua"), b"0", script.as_bytes()];
        let [got, wanted] = clients.each_mut().map(|client| client.call(&request));
        if got != wanted || wanted.is_error() {
            differences.push(format!("{line}\n    ours: {got:?}\n  theirs: {wanted:?}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
