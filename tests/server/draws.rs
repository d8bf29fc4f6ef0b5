//! Draws are uniform. Each bound is passed by a fair generator about once in a billion runs.

use std::collections::HashMap;

use crate::harness::*;

fn layouts() -> Vec<(&'static str, Vec<String>)> {
    let text = |numbers: Vec<i64>| numbers.iter().map(i64::to_string).collect::<Vec<_>>();
    let lumpy = (0..5000).chain((1..300).map(|n| n << 40)).chain([-7]).collect();
    vec![
        ("intset", text((0..100).collect())),
        ("packed", (0..50).map(|n| format!("m{n}:")).collect()),
        ("strings", (0..1000).map(|n| format!("m{n}:")).collect()),
        ("coded", (0..1000).map(|n| format!("m{n}")).collect()),
        ("numbered", (0..1000).map(|n| format!("m{n}:")).collect()),
        ("lumpy", text(lumpy)),
        (
            "mixed",
            (0..900).map(|n| if n % 9 == 0 { format!("m{n}:") } else { n.to_string() }).collect(),
        ),
    ]
}

fn load(redis: &mut Client, key: &str, members: &[String]) {
    if key == "numbered" {
        // Two thirds get numbers, and the rest stay text.
        redis.expect("CONFIG SET dictionary-min-members 200", OK);
        redis.run("FLUSHALL");
        for key in [key, "twin"] {
            redis.add(key, &members[..members.len() * 2 / 3]);
        }
        redis.expect("MEMORY PURGE", OK);
        assert_eq!(redis.number("dictionary_sets"), 2);
    }
    redis.add(key, members);
}

#[track_caller]
fn assert_uniform(what: &str, members: &[String], draws: Vec<String>) {
    let expected = draws.len() as f64 / members.len() as f64;
    assert!(expected >= 10.0);
    let mut counts: HashMap<&str, f64> = members.iter().map(|member| (&**member, 0.0)).collect();
    draws.iter().for_each(|draw| *counts.get_mut(&**draw).unwrap() += 1.0);
    let chi_square: f64 = counts.values().map(|count| (count - expected).powi(2) / expected).sum();
    // The cube root of chi-square over its degrees of freedom is close to normal.
    let freedom = members.len() as f64 - 1.0;
    let variance = 2.0 / (9.0 * freedom);
    let deviations = ((chi_square / freedom).cbrt() - 1.0 + variance) / variance.sqrt();
    assert!(deviations < 6.0, "{what}: chi-square {chi_square} with {freedom} degrees of freedom");
}

#[test]
fn srandmember_and_squery_random_are_uniform_in_every_layout() {
    let mut redis = connect();
    for (key, members) in layouts() {
        load(&mut redis, key, &members);
        let wanted = members.len() * 20;
        let singles = redis.pipeline(&vec![format!("SRANDMEMBER {key}"); wanted]);
        assert_uniform(key, &members, singles.iter().map(Reply::text).collect());
        assert_uniform(
            key,
            &members,
            redis.run(&format!("SRANDMEMBER {key} -{}", wanted * 3)).texts(),
        );
        for command in
            [format!("SRANDMEMBER {key} 5"), format!("SQUERY 2 {key} none $1|$2 RANDOM 5")]
        {
            let hands = redis.pipeline(&vec![&command; wanted / 5]);
            assert!(hands.iter().all(|hand| hand.clone().members().len() == 5));
            assert_uniform(&command, &members, hands.into_iter().flat_map(Reply::texts).collect());
        }
    }
}

#[test]
fn draws_that_are_made_ahead_for_a_large_set_are_uniform_too() {
    let mut redis = connect();
    let members: Vec<_> =
        (0..40_000).map(|n| if n % 5 == 0 { n.to_string() } else { format!("m{n}:") }).collect();
    redis.add("s", &members);
    assert_uniform("large", &members, redis.run("SRANDMEMBER s -500000").texts());
}

#[test]
fn pops_that_are_drawn_ahead_for_a_draining_set_are_uniform_too() {
    let mut redis = connect();
    let members: Vec<_> =
        (0..60_000).map(|n| if n % 5 == 0 { n.to_string() } else { format!("m{n}:") }).collect();
    redis.add("s", &members);
    let mut round = vec!["SPOP drum 1000"; 10];
    round.insert(0, "COPY s drum REPLACE");
    let mut draws = Vec::new();
    for _ in 0..60 {
        draws.extend(redis.pipeline(&round).into_iter().skip(1).flat_map(Reply::texts));
        redis.expect("SCARD drum", 50_000);
    }
    assert_uniform("draining", &members, draws);
}

#[test]
fn spop_is_uniform_in_every_layout() {
    let mut redis = connect();
    for (key, members) in layouts() {
        load(&mut redis, key, &members);
        let copy = format!("COPY {key} drum REPLACE");
        let singles = redis.pipeline(&[&*copy, "SPOP drum"].repeat(members.len() * 12));
        assert_uniform(key, &members, singles.iter().skip(1).step_by(2).map(Reply::text).collect());
        let pop = format!("SPOP drum {}", members.len() / 4 + 1);
        let hands = redis.pipeline(&[&*copy, &pop].repeat(80));
        assert_uniform(
            key,
            &members,
            hands.into_iter().skip(1).step_by(2).flat_map(Reply::texts).collect(),
        );
    }
}

#[test]
fn the_first_prize_is_fair_even_when_everyone_wins() {
    let (mut redis, members) = (connect(), (0..20).map(|n| n.to_string()).collect::<Vec<_>>());
    redis.add("s", &members);
    for draw in ["SRANDMEMBER drum 50", "SPOP drum 50", "SQUERY 1 drum $1 RANDOM 50"] {
        let hands = redis.pipeline(&["COPY s drum REPLACE", draw].repeat(1000));
        let firsts = hands.into_iter().skip(1).step_by(2).map(|hand| hand.texts().remove(0));
        assert_uniform(draw, &members, firsts.collect());
    }
}

#[test]
fn two_servers_draw_differently() {
    let [first, second] = [(); 2].map(|()| {
        let mut redis = connect();
        redis.add("s", 0..500);
        redis.run("SRANDMEMBER s -20")
    });
    assert_ne!(first, second);
}
