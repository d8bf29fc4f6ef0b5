use redis_protocol::resp2::{decode::decode, types::OwnedFrame};
use redis_set::resp::{Limits, Parser, push_request};

use crate::harness::*;

#[test]
fn resp3_has_sets_maps_and_null() {
    let mut redis = connect();
    redis.expect("SADD s a", 1);
    let Reply::Map(greeting) = redis.run("HELLO 3") else { panic!("no map") };
    assert_eq!(
        greeting[..6],
        [
            "server".into(),
            "redis".into(),
            "version".into(),
            "8.8.0".into(),
            "proto".into(),
            3.into()
        ]
    );
    for command in ["SMEMBERS s", "SUNION s", "SQUERY 1 s $1", "SPOP s 1"] {
        redis.expect(command, Reply::Set(vec!["a".into()]));
    }
    redis.expect("CONFIG GET databases", Reply::Map(vec!["databases".into(), "16".into()]));
    redis.write(b"GET none\r\nHELLO 4\r\nRESET\r\nGET none\r\nQUIT\r\nPING\r\n");
    assert_eq!(
        redis.rest(),
        b"_\r\n-NOPROTO unsupported protocol version\r\n+RESET\r\n$-1\r\n+OK\r\n"
    );
}

#[test]
fn inline_commands_take_quotes_and_blank_lines() {
    let mut redis = connect();
    redis.write(b"\r\n  sAdD s 'a b' \"\\x00\\n\"\n\nSMEMBERS\ts\r\n");
    redis.expect_next(2);
    redis.expect_next(set(["a b", "\0\n"]));
}

#[test]
fn a_malformed_request_closes_only_its_own_connection() {
    let mut other = connect();
    let cases = [
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n*1\r\n", "expected '$', got '*'"),
        ("*1\r\n$-2\r\n", "invalid bulk length"),
        ("*1\r\n$999999999999\r\n", "invalid bulk length"),
        ("SADD 'a\r\n", "unbalanced quotes in request"),
    ];
    for (number, (request, text)) in cases.into_iter().enumerate() {
        let mut redis = other.another();
        redis.write(format!("INCR before\r\n{request}INCR after\r\n").as_bytes());
        redis.expect_next(number as i64 + 1);
        redis.expect_next(error(&format!("ERR Protocol error: {text}")));
        redis.expect_closed();
        other.expect("EXISTS after", 0);
    }
}

#[test]
fn a_request_may_be_split_at_every_byte() {
    let mut redis = connect();
    let request = [encode("SADD s \"a\\r\\nb\" '' 12345678901"), b"SPOP s 9\r\n".to_vec()].concat();
    for cut in 1..request.len() {
        redis.write(&request[..cut]);
        std::thread::sleep(std::time::Duration::from_millis(1));
        redis.write(&request[cut..]);
        redis.expect_next(3);
        redis.expect_next(set(["a\r\nb", "", "12345678901"]));
    }
}

#[test]
fn commands_that_arrive_before_the_client_leaves_still_run() {
    let mut redis = connect();
    let mut leaver = redis.another();
    leaver.write(&encode("INCR n").repeat(50_000));
    leaver.socket.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert!(leaver.rest().ends_with(b":50000\r\n"));
    redis.expect("GET n", "50000");
}

#[test]
fn other_types_get_the_unknown_command_error() {
    connect().expect(
        "HSET h f v",
        error("ERR unknown command 'HSET', with args beginning with: 'h' 'f' 'v' "),
    );
}

/// The first request in `input`, fed in pieces of `step` bytes.
fn parse(input: &[u8], step: usize) -> Option<(Vec<Vec<u8>>, usize)> {
    let mut parser = Parser::default();
    for end in (0..input.len()).step_by(step).chain([input.len()]) {
        if let Some(length) = parser.parse(&input[..end], Limits::TRUSTED).ok()? {
            return Some((parser.args(input).map(Vec::from).collect(), length));
        }
    }
    None
}

#[test]
fn the_parser_agrees_with_the_redis_protocol_crate_on_damaged_requests() {
    let (mut rng, mut accepted) = (StdRng::seed_from_u64(1), 0);
    for _ in 0..20_000 {
        let byte = |rng: &mut StdRng| *b"*$\r\n-019a\0".choose(rng).unwrap();
        let arg = |rng: &mut StdRng| {
            (0..*[0, 1, 9, 10, 120].choose(rng).unwrap()).map(|_| byte(rng)).collect()
        };
        let (args, mut input): (Vec<Vec<u8>>, _) =
            ((0..rng.random_range(1..12)).map(|_| arg(&mut rng)).collect(), Vec::new());
        push_request(&mut input, &args.iter().map(Vec::as_slice).collect::<Vec<_>>());
        assert_eq!(parse(&input, 1), Some((args, input.len())));
        let at = rng.random_range(1..input.len());
        input[at] = byte(&mut rng);
        let parsed = parse(&input, input.len());
        assert_eq!(parsed, parse(&input, rng.random_range(1..9)));
        if let Some((args, length)) = parsed.filter(|(args, _)| !args.is_empty()) {
            let frame = OwnedFrame::Array(args.into_iter().map(OwnedFrame::BulkString).collect());
            assert_eq!(decode(&input).unwrap(), Some((frame, length)));
            accepted += 1;
        }
    }
    assert!(accepted > 5000);
}

#[test]
fn a_pipeline_of_lookups_in_a_large_set_runs_in_order() {
    let (mut redis, mut rng) = (connect(), StdRng::seed_from_u64(2));
    let mut model: std::collections::BTreeSet<_> = (0..40_000).collect();
    redis.add("s", model.iter().map(|n| format!("m{n}")));
    let step = |_| match (rng.random_range(39_900..40_100), rng.random_range(0..3)) {
        (n, 0) => (format!("SADD s m{n}"), Reply::Int(model.insert(n).into())),
        (n, 1) => (format!("SREM s m{n}"), Reply::Int(model.remove(&n).into())),
        (n, _) => (format!("SISMEMBER s m{n}"), Reply::Int(model.contains(&n).into())),
    };
    let (commands, expected): (Vec<_>, Vec<_>) = (0..20_000).map(step).unzip();
    assert!(redis.pipeline(&commands) == expected);
}

#[test]
fn strings_of_every_short_length_come_back_as_they_went() {
    let mut redis = connect();
    for length in 0..130 {
        let text: Vec<u8> = (0..length).collect();
        assert_eq!(redis.call(&[b"ECHO", &text]), Reply::Bulk(text));
    }
}
