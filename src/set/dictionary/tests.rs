//! Sets with numbers, against `BTreeSet`.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;
use crate::set::algebra::{Expr, Op, Query};
use crate::set::tests::{
    LIMIT, Model, SHAPES, assert_same, check_algebra_after, colliding_pairs, member,
};
use crate::set::{Cursor, Deadline, Member, Set};

pub fn move_to(set: &mut Set, dictionary: Option<&std::sync::Arc<Dictionary>>) {
    if let Some(mark) = set.mark() {
        mark.translate(dictionary).finish(set);
    }
}

fn set_of(members: &Model) -> Set {
    let mut set = Set::default();
    members.iter().for_each(|member| _ = set.insert(Member::Bytes(member), LIMIT));
    set
}

fn users(numbers: impl Iterator<Item = usize>) -> Model {
    numbers.map(|n| format!("user{n}:").into_bytes()).collect()
}

#[test]
fn expressions_match_the_model_in_any_mix_of_dictionaries_and_text() {
    check_algebra_after(300..420, |sets, rng| {
        let known = rng.random_range(1..=sets.len());
        let main = Dictionary::of(sets[..known].iter(), MOST_STRINGS);
        let other = Dictionary::of(sets[1..].iter(), MOST_STRINGS);
        let forms = [&main, &main, &main, &main, &other, &None];
        for set in sets {
            move_to(set, forms.choose(rng).unwrap().as_ref());
        }
    });
}

#[test]
fn large_mixed_operands_are_shared_out_on_a_pool() {
    let models = [users(0..200_000), users((100_000..400_000).step_by(2))];
    let mut sets = models.each_ref().map(set_of);
    let dictionary = Dictionary::of(sets.iter(), MOST_STRINGS);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    for moved in 0..2 {
        move_to(&mut sets[moved], dictionary.as_ref());
        let operands = [Some(&sets[0]), Some(&sets[1])];
        let query = Query::new(&Expr::over(Op::Xor, 2), &operands);
        let result = pool.install(|| query.evaluate(usize::MAX, LIMIT));
        assert_same(&result, &(&models[0] ^ &models[1]));
        assert_eq!(result.dictionary().is_some(), moved == 1);
    }
}

#[test]
fn a_set_that_changes_while_it_moves_loses_nothing_and_spares_frozen_views() {
    for shape in [SHAPES, 7] {
        check_moves(shape);
    }
}

fn check_moves(shape: u32) {
    let twins = colliding_pairs().concat();
    let mut rng = StdRng::seed_from_u64(1);
    let mut model: Model = (0..5000).map(|_| member(&mut rng, shape, 4000)).collect();
    let mut set = set_of(&model);
    assert_eq!(set.code_count() > 0, shape == 7);
    let mut churn = |set: &mut Set, model: &mut Model| {
        for _ in 0..400 {
            let twin = twins.choose(&mut rng).unwrap().clone();
            let member =
                if rng.random_ratio(1, 30) { twin } else { member(&mut rng, SHAPES, 4000) };
            assert_eq!(set.contains(Member::Bytes(&member)), model.contains(&member));
            if rng.random() {
                assert_eq!(set.insert(Member::Bytes(&member), LIMIT), model.insert(member.clone()));
                set.set_deadline(&member, Deadline(member.len() as u64 + 1));
            } else {
                assert_eq!(set.remove(Member::Bytes(&member)), model.remove(&member));
            }
        }
    };
    for round in 0..30 {
        let frozen = (set.clone(), model.clone());
        let dictionary =
            Dictionary::of([&set].into_iter(), MOST_STRINGS).filter(|_| round % 5 != 4);
        churn(&mut set, &mut model);
        let mut moving = set.mark().unwrap().translate(dictionary.as_ref());
        for _ in 0..round % 3 {
            churn(&mut set, &mut model);
            assert!(moving.lag(&set).is_some());
            moving.catch_up(set.mark().unwrap());
        }
        churn(&mut set, &mut model);
        assert_eq!(moving.lag(&frozen.0), None, "a set without the mark is another set");
        moving.finish(&mut set);
        assert_eq!(set.dictionary().is_some(), dictionary.is_some());
        assert_same(&set, &model);
        assert_same(&frozen.0, &frozen.1);
        assert!(set.deadlines().all(|(member, at)| at.0 == member.to_vec().len() as u64 + 1));
    }
    set.expire(1000, &mut { usize::MAX }, |member| assert!(model.remove(member)));
    assert_same(&set, &model);
}

#[test]
fn a_scan_returns_each_member_once_across_moves() {
    let mut model = users(0..6000);
    model.extend(colliding_pairs().concat());
    let mut set = set_of(&model);
    let partial = |step: usize| set_of(&model.iter().step_by(step).cloned().collect());
    let forms = [1, 2, 7].map(|step| Dictionary::of([&partial(step)].into_iter(), MOST_STRINGS));
    let (mut seen, mut cursor) = (Vec::new(), Cursor(0));
    for call in 0.. {
        move_to(&mut set, forms.get(call % 4).and_then(Option::as_ref));
        cursor = set.scan(cursor, 37, |member| seen.push(member.to_vec()));
        if cursor.0 == 0 {
            break;
        }
    }
    seen.sort();
    assert!(seen.iter().eq(&model));
}

#[test]
fn a_new_dictionary_has_exactly_the_strings_in_use_or_is_not_made() {
    let mut sets = [users(0..3000), users(2000..5000)].each_ref().map(set_of);
    assert!(Dictionary::of(sets.iter(), 4999).is_none());
    let dictionary = Dictionary::of(sets.iter(), 5000).unwrap();
    sets.iter_mut().for_each(|set| move_to(set, Some(&dictionary)));
    assert_eq!(Usage::of(sets.iter())[0].unused(), 0);
    let shares: usize = sets.iter().map(Set::dictionary_share).sum();
    assert!(shares.abs_diff(dictionary.heap_bytes()) <= 2);
    sets[0].insert(Member::Bytes(b"new"), LIMIT);
    assert_eq!(Usage::of(sets[..1].iter())[0].unused(), 2000);
    assert_eq!(Dictionary::of(sets[..1].iter(), MOST_STRINGS).unwrap().len(), 3001);
}
