//! The payload of `RESTORE`, raw and behind a good checksum. What it accepts must dump and read back.
#![no_main]

use redis_set::persist::rdb::{payload, read_payload};
use redis_set::set::IntsetLimit;

/// What a payload may unpack to.
const BUDGET: u64 = 1 << 20;

/// Appends the version and the checksum.
fn sign(body: &[u8]) -> Vec<u8> {
    let signed = [body, &14u16.to_le_bytes()].concat();
    let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&signed);
    [&signed[..], &checksum.to_le_bytes()].concat()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let limit = IntsetLimit::default();
    _ = read_payload(data, limit, BUDGET);
    let Ok(value) = read_payload(&sign(data), limit, BUDGET) else { return };
    let dumped = payload(&value, usize::MAX).expect("there is no limit");
    let again = read_payload(&dumped, limit, BUDGET).expect("a dump reads back");
    match (value.as_set(), again.as_set()) {
        (Ok(set), Ok(again)) => {
            assert_eq!(set.len(), again.len());
            assert!(set.visit(0, |member| again.contains(member) && set.contains(member)));
        }
        _ => assert_eq!(payload(&again, usize::MAX), Some(dumped)),
    }
});
