//! HyperLogLogs by themselves. `peers/bits.rs` holds them to Redis's bytes.

use crate::harness::*;

#[test]
fn counts_stay_within_three_standard_errors_through_both_encodings() {
    let mut redis = connect();
    let mut shown = 0;
    for count in [1, 10, 1000, 3000, 200_000] {
        redis.batched(&["PFADD", "h"], shown..count);
        shown = count;
        let estimate = redis.run("PFCOUNT h").int();
        assert!(estimate.abs_diff(count) as f64 <= 0.025 * count as f64, "{estimate} of {count}");
        assert_eq!(redis.run("STRLEN h").int() == 12_304, count >= 3000);
    }
    redis.expect("PFADD h 0 1 2", 0);
    redis.batched(&["PFADD", "other"], 150_000..300_000);
    let both = redis.run("PFCOUNT h other missing");
    assert!(both.int().abs_diff(300_000) < 7500);
    redis.expect("PFMERGE h other", OK);
    redis.expect("PFCOUNT h", both);
}

#[test]
fn a_dense_one_with_few_elements_works_after_it_was_loaded_as_a_bitmap() {
    let data = folder();
    let server = Server::in_folder(data.path(), &[("hll-sparse-max-bytes", "0")]);
    let mut redis = server.connect();
    redis.expect("PFADD h a b c", 1);
    redis.expect("STRLEN h", 12_304);
    redis.expect("DEBUG RELOAD", OK);
    assert!(redis.run("MEMORY USAGE h").int() < 1000);
    redis.expect("PFCOUNT h", 3);
    redis.expect("PFADD h c d", 1);
    redis.expect("PFCOUNT h", 4);
}

#[test]
fn a_damaged_one_is_refused_and_stays_as_it_is() {
    let mut redis = connect();
    redis.pipeline(&["SET text hello", "SET number 7", "SADD s 1"]);
    for command in ["PFADD text a", "PFCOUNT number", "PFMERGE new text"] {
        redis.expect(command, error("WRONGTYPE Key is not a valid HyperLogLog string value."));
    }
    redis.expect("PFADD s a", error("WRONGTYPE Operation"));
    // It ends after three quarters of its registers.
    let cut_short = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x6F\xFF";
    redis.call(&[b"SET", b"h", cut_short]);
    for command in ["PFADD h a b c d e f g h i j k l m n", "PFCOUNT h", "PFMERGE new h"] {
        redis.expect(command, error("INVALIDOBJ Corrupted HLL object detected"));
        assert_eq!(redis.run("GET h").bytes(), cut_short);
    }
    redis.expect("EXISTS new", 0);
}
