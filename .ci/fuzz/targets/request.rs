//! However the input is split, the parser finds the same requests, and they encode back.
#![no_main]

use redis_set::resp::{Limits, Parser, ProtocolError, push_request};

type Requests = Vec<Vec<Vec<u8>>>;

fn parse(input: &[u8], step: usize, limits: Limits) -> (Requests, Option<ProtocolError>) {
    let (mut parser, mut requests, mut start) = (Parser::default(), Vec::new(), 0);
    for end in (0..input.len()).step_by(step).chain([input.len()]) {
        loop {
            match parser.parse(&input[start..end], limits) {
                Err(error) => return (requests, Some(error)),
                Ok(None) => break,
                Ok(Some(length)) => {
                    requests.push(parser.args(&input[start..end]).map(Vec::from).collect());
                    start += length;
                }
            }
        }
    }
    (requests, None)
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, input)) = data.split_first() else { return };
    let limits = Limits { authenticated: choice & 1 == 0, ..Limits::TRUSTED };
    let whole = parse(input, usize::MAX, limits);
    assert_eq!(whole, parse(input, usize::from(choice / 2) + 1, limits));
    let mut encoded = Vec::new();
    for request in &whole.0 {
        push_request(&mut encoded, &request.iter().map(Vec::as_slice).collect::<Vec<_>>());
    }
    assert_eq!(parse(&encoded, usize::MAX, Limits::TRUSTED), (whole.0, None));
});
