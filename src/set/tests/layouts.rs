//! Every layout, and the moves between layouts, against `BTreeSet`.

use super::*;

#[test]
fn growing_and_draining_matches_the_model_and_spares_frozen_views() {
    for shape in 0..SHAPES {
        let mut rng = StdRng::seed_from_u64(shape.into());
        let (mut set, mut model) = (Set::default(), Model::new());
        let mut frozen = (set.clone(), model.clone());
        for step in 0..60_000u32 {
            let member = member(&mut rng, shape, 50_000);
            if rng.random_bool(0.85) {
                assert_eq!(set.insert(Member::Bytes(&member), LIMIT), model.insert(member));
            } else {
                assert_eq!(set.contains(Member::Bytes(&member)), model.contains(&member));
                assert_eq!(set.remove(Member::Bytes(&member)), model.remove(&member));
            }
            if step.is_power_of_two() {
                assert_same(&frozen.0, &frozen.1);
                frozen = (set.clone(), model.clone());
            }
        }
        let full = set.heap_bytes();
        while !model.is_empty() {
            // Alternate between random removal and removal from one end.
            let rank = if shape % 2 == 0 { rng.random_range(0..set.len()) } else { 0 };
            let member = set.nth(rank).to_vec();
            assert!(set.remove(Member::Bytes(&member)) && model.remove(&member));
            if model.len().is_power_of_two() {
                assert_same(&set, &model);
            }
            if model.len() == 1 {
                assert!(set.heap_bytes() < 800.min(full), "{}", set.describe());
            }
        }
        assert!(set.is_empty());
        assert_same(&frozen.0, &frozen.1);
    }
}

#[test]
fn runs_that_grow_join_and_break_match_the_model() {
    for seed in 0..12 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut set, mut model) = (Set::default(), Model::new());
        for round in 0..8 {
            let (frozen, count) = ((set.clone(), model.clone()), rng.random_range(100..9000));
            for value in runs(&mut rng, count) {
                let member = value.to_string().into_bytes();
                match round % 3 {
                    2 => assert_eq!(set.remove(Member::Bytes(&member)), model.remove(&member)),
                    _ => {
                        assert_eq!(set.insert(Member::Bytes(&member), LIMIT), model.insert(member))
                    }
                }
            }
            assert_same(&set, &model);
            assert_same(&set.duplicate(LIMIT), &model);
            assert_same(&frozen.0, &frozen.1);
            assert!(set.heap_bytes() < 2000 + 10 * model.len(), "{}", set.describe());
        }
    }
}

#[test]
fn unsigned_integers_in_a_dictionary_of_format_2_load_as_integers() {
    let big = ["9223372036854775808", "18446744073709551615"];
    for words in [&big[..], &[big[0], "ann", big[1], "bob"]] {
        let mut loader = Loader::new(words.len());
        words.iter().for_each(|word| loader.push(word.as_bytes()).unwrap());
        let numbers: Vec<u32> = (1..words.len() as u32).collect();
        let loaded = loader.finish().unwrap();
        let set = Assembly::new(numbers.len(), LIMIT).finish_with(&loaded, &numbers).unwrap();
        assert_same(&set, &words[1..].iter().map(|word| word.as_bytes().to_vec()).collect());
    }
}

#[test]
fn sets_move_through_the_layouts() {
    let mut set = Set::default();
    (0..512).for_each(|n| _ = set.insert(Member::Int(n), LIMIT));
    assert_eq!(set.describe(), "layout:intset");
    set.insert(Member::Int(512), LIMIT);
    assert!(set.describe().contains("run_segments:1"));
    (3..=512).step_by(2).for_each(|n| _ = set.remove(Member::Int(n)));
    (257..513).for_each(|n| _ = set.insert(Member::Int(2 * n), LIMIT));
    assert!(set.describe().contains("bitmap_segments:0 array_segments:1"));
    (2..5000).for_each(|n| _ = set.insert(Member::Int(2 * n), LIMIT));
    set.insert(Member::Bytes(b"07"), LIMIT);
    assert!(set.describe().contains("bitmap_segments:1 array_segments:0 strings:1"));
    (0..65_536).for_each(|n| _ = set.insert(Member::Int(n), LIMIT));
    assert!(set.describe().contains("run_segments:1") && set.heap_bytes() < 400);
    (3..65_536).for_each(|n| _ = set.remove(Member::Int(n)));
    assert_eq!(set.describe(), "layout:packed");
    assert_same(&set, &["0", "1", "2", "07"].map(Vec::from).into());
}

/// The ledger counts on that: what a view keeps beyond its estimate would evict keys.
#[test]
fn the_size_of_text_is_estimated_closely_however_full_its_segments_are() {
    let mut set = Set::default();
    for n in 1..=60_000 {
        set.insert(Member::Bytes(format!("member{n:06}:").as_bytes()), LIMIT);
        if n % 1000 == 0 {
            let ratio = set.estimated_own_bytes() as f64 / set.heap_bytes() as f64;
            assert!((0.9..1.1).contains(&ratio), "{ratio} at {n} members");
        }
    }
}

#[test]
fn a_set_knows_what_it_shares() {
    let mut set = Set::default();
    let members: Vec<_> = (0..20_000).map(|n| format!("m{n}:").into_bytes()).collect();
    members.iter().for_each(|member| _ = set.insert(Member::Bytes(member), LIMIT));
    let whole = set.unshared_bytes();
    assert!(!set.shares_any() && (whole / 2..whole * 2).contains(&set.estimated_bytes()));
    let (copy, _duplicate) = (set.clone(), set.duplicate(LIMIT));
    assert!(set.shares(Member::Bytes(b"m1:")) && copy.unshared_bytes() == 0);
    set.remove(Member::Bytes(b"m1:"));
    assert!(set.shares_any() && copy.unshared_bytes() < whole / 20);
    drop(copy);
    assert!(!set.shares_any() && !set.shares(Member::Bytes(b"m2:")));
}

#[test]
fn counts_and_ranks_hold_at_the_documented_maximum() {
    let mut set = SparseBits::full(1 << 29).to_members(LIMIT);
    assert!(set.heap_bytes() < 1 << 20);
    assert!(set.remove(Member::Int(5)));
    assert_eq!(set.len(), u32::MAX as usize);
    assert_eq!(set.nth(set.len() - 1).to_vec(), b"4294967295");
    let operands = [Some(&set), None];
    assert_eq!(Query::new(&Expr::over(Op::Or, 2), &operands).count(usize::MAX), set.len());
}

#[test]
fn merging_integers_matches_inserting_them_or_changes_nothing() {
    let (mut rng, mut merges) = (StdRng::seed_from_u64(1), 0);
    for round in 0..300 {
        let (mut set, mut model) = (Set::default(), Model::new());
        for _ in 0..6 {
            let (count, shape) = (rng.random_range(1..200), rng.random_range(0..=round % SHAPES));
            let members: Vec<_> = (0..count).map(|_| member(&mut rng, shape, 300)).collect();
            let before = model.len();
            if let Some(added) = set.merge_integers(members.iter().map(Vec::as_slice), LIMIT) {
                model.extend(members);
                assert_eq!(added, model.len() - before);
                merges += 1;
            }
            assert!(set.is_intset() && set.len() <= LIMIT.0);
        }
        assert_same(&set, &model);
    }
    assert!(merges > 500);
}
