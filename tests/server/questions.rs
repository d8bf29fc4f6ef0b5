//! Tallies, buckets, listed members, the best overlaps and the sets of a member, against a model.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::harness::*;

type Model = BTreeSet<String>;

const KEYS: usize = 8;

fn place(member: &str) -> Result<i128, String> {
    member.parse().map_err(|_| member.to_owned())
}

/// Sets of all sizes and layouts, in which some members have expired.
fn fill(server: &Server, rng: &mut StdRng) -> Vec<Model> {
    let mut redis = server.connect();
    redis.expect("FLUSHALL", OK);
    let mut models = Vec::new();
    for key in 0..KEYS {
        let size = *[0, 3, 100, 500, 9000].choose(rng).unwrap();
        let (kind, start) = (rng.random_range(0..7), rng.random_range(0..3u64) * 64_000);
        let member = |index: u64| match (kind, rng.random_range(0..2 * size + 1)) {
            (0, _) => (start + index).to_string(),
            (1 | 2, n) => (start + n).to_string(),
            (3, n) => n.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_string(),
            (4, n) => format!("user:{n}"),
            (_, n) if n % 3 == 0 => format!("user:{n}"),
            (_, n) => format!("m{n}:"),
        };
        let mut model: Model = (0..size).map(member).collect();
        redis.add(&format!("s{key}"), &model);
        if let Some(gone) = model.pop_last() {
            redis.expect(&format!("SEXPIRE s{key} 1 MEMBERS 1 {gone}"), array([1]));
        }
        models.push(model);
    }
    if rng.random() {
        redis.expect("MEMORY PURGE", OK);
    }
    server.clock.advance(1000);
    models
}

fn for_each_case(mut check: impl FnMut(&mut Client, &str, &[Model], &mut StdRng)) {
    let server = Server::with_manual_clock(&[]);
    let keys = (0..KEYS).fold(KEYS.to_string(), |keys, key| format!("{keys} s{key}"));
    for seed in 0..25 {
        let mut rng = StdRng::seed_from_u64(seed);
        let models = fill(&server, &mut rng);
        check(&mut server.connect(), &keys, &models, &mut rng);
    }
}

#[test]
fn tallies_match_the_model() {
    for_each_case(|redis, keys, models, rng| {
        for filter in ["", "WITHIN $1|$2", "WITHOUT $1|$2"] {
            let (named, counted) = models.split_at(if filter.is_empty() { 0 } else { 2 });
            let mut counts = BTreeMap::<&String, i64>::new();
            counted.iter().flatten().for_each(|member| *counts.entry(member).or_default() += 1);
            let (least, top) = (rng.random_range(1..3), *[1, 10, 50_000].choose(rng).unwrap());
            counts.retain(|member, count| {
                let is_named = named.iter().any(|model| model.contains(*member));
                *count >= least && is_named == filter.starts_with("WITHIN")
            });
            let mut rows: Vec<_> = counts.into_iter().collect();
            rows.sort_by_cached_key(|(member, count)| (Reverse(*count), place(member)));
            let row = |(member, count): (&String, i64)| {
                array([member.as_str().into(), Reply::Int(count)])
            };
            let command = format!("STALLY {keys} {filter} MIN {least} TOP {top}");
            redis.expect(&command, array(rows.into_iter().take(top).map(row)));
        }
    });
}

#[test]
fn a_tally_of_many_small_sets_matches_the_model() {
    let (mut redis, mut rng) = (connect(), StdRng::seed_from_u64(1));
    let mut counts = BTreeMap::<i64, i64>::new();
    for key in 0..60 {
        let members: BTreeSet<i64> = (0..400).map(|_| rng.random_range(-90_000..90_000)).collect();
        members.iter().for_each(|&member| *counts.entry(member).or_default() += 1);
        redis.add(&format!("s{key}"), members);
    }
    let mut rows: Vec<_> = counts.into_iter().collect();
    rows.sort_by_key(|&(member, count)| (Reverse(count), member));
    let keys: String = (0..60).map(|key| format!(" s{key}")).collect();
    let row = |&(member, count): &(i64, i64)| {
        array([member.to_string().as_str().into(), Reply::Int(count)])
    };
    redis.expect(&format!("STALLY 60{keys}"), array(rows.iter().map(row)));
    redis.expect(&format!("STALLY 60{keys} TOP 100"), array(rows[..100].iter().map(row)));
}

#[test]
fn buckets_and_listed_members_match_the_model_in_every_form() {
    for_each_case(|redis, keys, models, rng| {
        let result = &(&(&models[0] | &models[1]) | &models[2]) - &models[3];
        let listed: Vec<_> = models.iter().flatten().step_by(rng.random_range(5..40)).collect();
        let among =
            listed.iter().fold(format!("AMONG {}", listed.len()), |it, member| it + " " + member);
        let seed = *[0, 7, u64::MAX].choose(rng).unwrap();
        let bucket = format!("BUCKET 2 4 OF 10 SEED {seed}");
        let is_in_bucket =
            |it: &str| (2..=4).contains(&(xxh3_64_with_seed(it.as_bytes(), seed) % 10));
        let listed: BTreeSet<_> = listed.into_iter().collect();
        for (among, bucket) in [(&*among, ""), ("", &*bucket), (&among, &bucket)] {
            let mut kept: Vec<&str> = (result.iter())
                .filter(|it| among.is_empty() || listed.contains(it))
                .map(String::as_str)
                .filter(|it| bucket.is_empty() || is_in_bucket(it))
                .collect();
            kept.sort_by_cached_key(|member| place(member));
            let query = format!("{keys} any($1..$3)-$4 {among} {bucket}");
            redis.expect(&format!("SQUERY {query}"), set(&kept));
            redis.expect(&format!("SQUERYCARD {query}"), kept.len() as i64);
            let in_range =
                kept.iter().filter(|it| place(it).is_ok_and(|it| (9..=65_000).contains(&it)));
            redis.expect(&format!("SQUERY {query} BETWEEN 9 65000"), set(in_range));
            let page: Vec<_> = kept.iter().rev().skip(2).take(30).collect();
            redis.expect(
                &format!("SQUERYSTORE t {query} DESC OFFSET 2 LIMIT 30 EX 9"),
                page.len() as i64,
            );
            redis.expect("TTL t", if page.is_empty() { -2 } else { 9 });
            redis.expect("SMEMBERS t", set(page));
            redis.expect(&format!("SQUERYSTORE t {query} RANDOM 20"), kept.len().min(20) as i64);
            assert!(redis.run("SMEMBERS t").texts().iter().all(|it| kept.contains(&it.as_str())));
            assert!(redis.run("TTL t").int() < 0);
        }
    });
}

#[test]
fn the_best_overlaps_are_those_of_the_whole_table() {
    for_each_case(|redis, keys, _, rng| {
        let rows = redis.run(&format!("SOVERLAP {keys} $1|$2")).items();
        for (measure, column) in [("OVERLAP", 1), ("JACCARD", 3)] {
            let score = |row: &Reply| match row.clone().items().remove(column) {
                Reply::Int(overlap) => overlap as f64,
                jaccard => jaccard.text().parse().unwrap(),
            };
            let (mut best, top) = (rows.clone(), rng.random_range(1..9));
            best.sort_by(|a, b| score(b).total_cmp(&score(a)));
            best.truncate(top);
            redis.expect(&format!("SOVERLAP {keys} $1|$2 TOP {top} BY {measure}"), array(best));
        }
    });
}

#[test]
fn overlaps_with_many_sets_match_the_model() {
    let (mut redis, mut rng) = (connect(), StdRng::seed_from_u64(1));
    // Each spread makes arrays of another width. Members 2^18 apart have the same low bits.
    let mut draw = |key: i64, center: i64| -> BTreeSet<i64> {
        let spread = [1, 1 << 18, 1 << 40][key as usize / 2 % 3];
        let count = [900, 900, 900, 9000, 7][key as usize % 5];
        let member = |_| center + rng.random_range(-900..900) + rng.random_range(0..2) * spread;
        (0..count).map(member).collect()
    };
    for center in [0, 70_000] {
        let models: Vec<_> = (2..41).map(|key| draw(key, center)).collect();
        redis.expect("FLUSHALL", OK);
        for (key, model) in models.iter().enumerate() {
            redis.add(&format!("s{key}"), model);
        }
        let keys: String = (0..39).map(|key| format!(" s{key}")).collect();
        let mut overlaps = |options: &str| -> Vec<usize> {
            let rows = redis.run(&format!("SOVERLAP 39{keys} $1{options}")).items();
            rows.into_iter().map(|row| row.items()[1].int() as usize).collect()
        };
        let mut expected: Vec<_> = models[1..].iter().map(|it| (it & &models[0]).len()).collect();
        assert_eq!(overlaps(""), expected);
        expected.sort_by(|a, b| b.cmp(a));
        assert_eq!(overlaps(" TOP 20"), expected[..20]);
    }
}

#[test]
fn a_scan_finds_the_sets_of_a_member_but_not_where_it_has_expired() {
    let server = Server::with_manual_clock(&[]);
    let mut redis = server.connect();
    let fill = (0..900).map(|key| format!("SADD s{key} user:{} user:x user:1000", key % 3));
    redis.pipeline(&fill.collect::<Vec<_>>());
    redis.pipeline(&[
        "SET text user:1",
        "SEXPIRE s1 1 MEMBERS 1 user:1",
        "CLIENT PAUSE 99999 WRITE",
    ]);
    server.clock.advance(1000);
    let (mut cursor, mut found) = ("0".to_owned(), Vec::new());
    loop {
        let page = redis.run(&format!("SCAN {cursor} CONTAINS user:1 COUNT 100")).items();
        found.extend(page[1].clone().texts());
        cursor = page[0].text();
        if cursor == "0" {
            break;
        }
    }
    found.sort_by_key(|key| key[1..].parse::<usize>().unwrap());
    assert_eq!(found, Vec::from_iter((4..900).step_by(3).map(|key| format!("s{key}"))));
}

#[test]
fn an_expression_takes_65_536_operands() {
    let mut redis = connect();
    let fill = (0..65_536).map(|key| format!("SADD s{key} all {key} {}", key + 1));
    redis.pipeline(&fill.collect::<Vec<_>>());
    let keys = (0..65_536).fold("65536".to_owned(), |keys, key| keys + " s" + &key.to_string());
    let spelled = Vec::from_iter((1..=65_536).map(|key| format!("${key}"))).join("^");
    redis.expect(&format!("SQUERY {keys} {spelled}"), set([0, 65_536]));
    redis.expect(&format!("SQUERY {keys} all($1..$65536)"), set(["all"]));
    redis.expect(&format!("SQUERYCARD {keys} atleast(2,$1..$65536)"), 65_536);
    redis.expect(&format!("SQUERY {keys} any($1..$65536) ASC LIMIT 2"), array(["0", "1"]));
    redis.expect(&format!("SQUERY {keys} any($1..$65536)|$1"), error("ERR invalid expression"));
    redis.expect(
        &format!("STALLY {keys} TOP 1"),
        array([array(["all".into(), Reply::Int(65_536)])]),
    );
}
