//! The readers of snapshots, logs and RDB, given raw bytes and bytes behind good checksums.
#![no_main]

use redis_set::persist::check_bytes;
use redis_set::persist::record::{FRAME_BYTES, Header, Kind, seal};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    check_bytes(data);
    let mut record = [&[0; FRAME_BYTES], data].concat();
    seal(&mut record);
    for kind in [Kind::Snapshot, Kind::Log] {
        check_bytes(&[&Header::default().encode(kind)[..], &record].concat());
    }
    check_bytes(&[b"REDIS0012", data].concat());
});
