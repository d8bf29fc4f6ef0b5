//! `LATENCY` and `INFO latencystats`.

use crate::harness::*;

const SLOW: &str = "EVAL 'local t = os.clock() while os.clock() - t < 0.06 do end' 0";

#[test]
fn spikes_are_kept_by_event_drawn_explained_and_forgotten() {
    let mut redis = connect();
    redis.run(SLOW);
    redis.expect("LATENCY LATEST", array::<i64>([]));
    assert!(redis.run("LATENCY DOCTOR").text().contains("latency-monitor-threshold"));
    redis.expect("CONFIG SET latency-monitor-threshold 50", OK);
    redis.run(SLOW);
    let latest = redis.run("LATENCY LATEST").items().remove(0).items();
    let (at, millis) = (latest[1].int(), latest[2].int());
    assert!(latest[0].text() == "command" && millis >= 50 && latest[3].int() == millis);
    assert!(redis.run("TIME").texts()[0].parse::<i64>().unwrap() - at < 60);
    redis.expect("LATENCY HISTORY command", array([array([at, millis])]));
    let title =
        format!("command - high {millis} ms, low {millis} ms (all time high {millis} ms)\n---");
    assert!(redis.run("LATENCY GRAPH command").text().starts_with(&title));
    assert!(redis.run("LATENCY DOCTOR").text().contains("command: 1 latency spikes"));
    redis.expect("LATENCY GRAPH no", error("ERR No samples available for event 'no'"));
    redis.expect("LATENCY RESET no", 0);
    redis.expect("LATENCY RESET no command", 1);
    redis.expect("LATENCY HISTORY command", array::<i64>([]));
}

#[test]
fn each_command_has_a_histogram_and_percentiles() {
    let mut redis = connect();
    redis.pipeline(&["SADD s a"; 500]);
    redis.pipeline(&["EVAL 'return 1' 0"; 9]);
    redis.run(SLOW);
    redis.expect("CONFIG SET latency-tracking-info-percentiles '50 100'", OK);
    let all = redis.run("LATENCY HISTOGRAM SADD eval config nosuch sadd").items();
    assert_eq!([0, 2, 4].map(|at| all[at].text()), ["sadd", "eval", "config|set"]);
    for (at, calls) in [(1, 500), (3, 10)] {
        let parts = all[at].clone().items();
        let numbers: Vec<i64> = parts[3].clone().items().iter().map(Reply::int).collect();
        let (bounds, counts): (Vec<_>, Vec<_>) = numbers.chunks(2).map(|it| (it[0], it[1])).unzip();
        assert!(bounds.is_sorted() && counts.is_sorted_by(|a, b| a < b), "{numbers:?}");
        assert_eq!((parts[1].int(), counts[counts.len() - 1]), (calls, calls));
        let known =
            [1, 2, 4, 8, 16, 33, 66, 132, 264, 528, 1056, 2113, 4227, 8454, 16908, 33816, 67633];
        assert!(bounds.iter().all(|bound| known.contains(bound) || *bound > 67633), "{bounds:?}");
    }
    let line = redis.info("latency_percentiles_usec_eval");
    let (median, most) = line.strip_prefix("p50=").unwrap().split_once(",p100=").unwrap();
    assert!(median.parse::<f64>().unwrap() < 50_000.0 && most.parse::<f64>().unwrap() >= 50_000.0);
    assert!(!redis.run("INFO").text().contains("Latencystats"));

    redis.pipeline(&["CONFIG SET latency-tracking no", "CONFIG RESETSTAT", "SADD s a"]);
    redis.expect("LATENCY HISTOGRAM", array::<i64>([]));
    for bad in ["101", "x", "nan", "-1"] {
        redis.expect(
            &format!("CONFIG SET latency-tracking-info-percentiles {bad}"),
            error("ERR CONFIG SET failed"),
        );
    }
}
