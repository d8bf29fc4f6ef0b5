//! Scans and decks, which give out every member.

use super::*;

#[test]
fn a_scan_returns_what_stayed_while_the_set_changes() {
    for shape in 0..SHAPES {
        let mut rng = StdRng::seed_from_u64(shape.into());
        let mut set = Set::default();
        let mut stayed: Model = (0..6000).map(|_| member(&mut rng, shape, 9000)).collect();
        stayed.iter().for_each(|member| _ = set.insert(Member::Bytes(member), LIMIT));
        let (mut seen, mut cursor) = (Model::new(), Cursor(0));
        loop {
            let mut returned = 0;
            cursor = set.scan(cursor, 25, |member| {
                seen.insert(member.to_vec());
                returned += 1;
            });
            assert!(cursor.0 < 1 << 53 && (returned <= 25 + 8192));
            if cursor.0 == 0 {
                break;
            }
            for _ in 0..60 {
                let member = member(&mut rng, shape, 9000);
                if shape % 2 == 0 {
                    set.insert(Member::Bytes(&member), LIMIT);
                } else {
                    set.remove(Member::Bytes(&member));
                    stayed.remove(&member);
                }
            }
        }
        assert!(stayed.is_subset(&seen), "shape {shape}");
    }
}

#[test]
fn a_scan_misses_nothing_when_the_set_is_replaced_by_one_in_another_form() {
    let mut rng = StdRng::seed_from_u64(1);
    let model: Model = (0..3000).map(|_| member(&mut rng, 18, 20_000)).collect();
    let forms = [Some(&b"user:"[..]), None].map(|prefix| {
        let mut builder = SetBuilder::with_pattern(0, prefix.map(pattern::Pattern));
        model.iter().for_each(|member| builder.push(Member::Bytes(member)));
        builder.finish(LIMIT)
    });
    for (first, replaced_at) in (0..2).flat_map(|first| (1..30).map(move |call| (first, call))) {
        let (mut seen, mut cursor) = (Model::new(), Cursor(0));
        for call in 0.. {
            let set = &forms[first ^ usize::from(call >= replaced_at)];
            cursor = set.scan(cursor, 50, |member| _ = seen.insert(member.to_vec()));
            assert!(cursor.0 < 1 << 31);
            if cursor.0 == 0 {
                break;
            }
        }
        assert!(seen == model);
    }
}

#[test]
fn a_deck_deals_each_rank_once() {
    for (len, wanted) in [(1, 1), (63, 63), (64, 64), (5000, 5000), (100_000, 50)] {
        let dealt: BTreeSet<usize> = Deck::new(len, wanted).take(wanted).collect();
        assert_eq!(dealt.len(), wanted);
        assert!(dealt.last() < Some(&len));
    }
}
