//! Members that expire, against a map of deadlines.

use super::*;
use crate::set::dictionary::tests::move_to;

#[test]
fn deadlines_match_the_model() {
    for shape in [SHAPES, 14, 18] {
        check_deadlines(shape);
    }
}

fn check_deadlines(shape: u32) {
    let mut rng = StdRng::seed_from_u64(3);
    let (mut set, mut model) = (Set::default(), BTreeMap::<Vec<u8>, Option<Deadline>>::new());
    for now in 0..300 {
        if now == 5 {
            assert_eq!(set.code_count() > 0, shape != SHAPES);
        }
        if now == 60 {
            let dictionary = Dictionary::of([&set].into_iter(), MOST_STRINGS);
            move_to(&mut set, dictionary.as_ref());
        }
        for _ in 0..if now < 150 { 200 } else { 2 } {
            let member = member(&mut rng, shape, 3000);
            let deadline = Deadline(now + rng.random_range(1..100));
            match rng.random_range(0..10) {
                0 => {
                    assert_eq!(set.remove(Member::Bytes(&member)), model.remove(&member).is_some())
                }
                1 => {
                    let had = model.get_mut(&member).and_then(Option::take).is_some();
                    assert_eq!(set.clear_deadline(&member), had);
                }
                _ => {
                    assert_eq!(set.deadline(&member), model.get(&member).copied().flatten());
                    set.insert(Member::Bytes(&member), LIMIT);
                    set.set_deadline(&member, deadline);
                    model.insert(member, Some(deadline));
                }
            }
        }
        while !set.expire(now, &mut 7, |member| {
            assert!(model.remove(member).flatten().is_some_and(|deadline| deadline.0 <= now));
        }) {}
        assert!(
            model.values().flatten().all(|deadline| now < set.due() && set.due() <= deadline.0)
        );
        assert_eq!(set.deadline_count(), model.values().flatten().count());
        assert_eq!(set.len(), model.len());
    }
    assert_same(&set, &model.into_keys().collect());
}

#[test]
fn members_at_one_position_keep_their_own_deadlines() {
    let twins = colliding_pairs().concat();
    let mut rng = StdRng::seed_from_u64(8);
    let (mut set, mut model) = (Set::default(), BTreeMap::<Vec<u8>, Option<Deadline>>::new());
    for now in 0..5000 {
        let member = twins.choose(&mut rng).unwrap();
        match rng.random_range(0..5) {
            0 => assert_eq!(set.remove(Member::Bytes(member)), model.remove(member).is_some()),
            1 => {
                let had = model.get_mut(member).and_then(Option::take).is_some();
                assert_eq!(set.clear_deadline(member), had);
            }
            2 => {
                set.insert(Member::Bytes(member), LIMIT);
                model.entry(member.clone()).or_default();
            }
            _ => {
                let deadline = Deadline(now + rng.random_range(1..30));
                set.insert(Member::Bytes(member), LIMIT);
                set.set_deadline(member, deadline);
                model.insert(member.clone(), Some(deadline));
            }
        }
        set.expire(now, &mut { usize::MAX }, |_| {});
        model.retain(|_, deadline| deadline.is_none_or(|deadline| deadline.0 > now));
        for member in &twins {
            assert_eq!(set.contains(Member::Bytes(member)), model.contains_key(member));
            assert_eq!(set.deadline(member), model.get(member).copied().flatten());
        }
        assert!(
            set.deadlines().all(|(member, deadline)| model[&member.to_vec()] == Some(deadline))
        );
        assert_eq!(set.deadline_count(), model.values().flatten().count());
    }
}
