//! Ranges, pages, scans and functions, against `BTreeSet`.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;
use crate::set::dictionary::tests::move_to;
use crate::set::tests::{LIMIT, Model, SHAPES, assert_same, expected, member, random_expr, sample};
use crate::set::{Cursor, Dictionary, MOST_STRINGS, Member, SetBuilder};

/// Bitmaps, arrays and gaps, in blocks on both sides of zero.
fn blocks(rng: &mut StdRng) -> (Set, Model) {
    let mut model = Model::new();
    for block in -2..2i64 {
        let (count, width) =
            *[(0, 1), (30, 65_536), (900, 3000), (6000, 9000)].choose(rng).unwrap();
        let last = (block << 16) + 65_535;
        model.extend((0..count).map(|_| (last - rng.random_range(0..width)).to_string().into()));
    }
    let mut builder = SetBuilder::new(0);
    model.iter().for_each(|member| builder.push(Member::Bytes(member)));
    (builder.finish(LIMIT), model)
}

/// Gives `check` expressions, with their results in order.
fn for_each_case(mut check: impl FnMut(&Expr, &[Option<&Set>], &[Vec<u8>], &mut StdRng)) {
    for seed in 0..60 {
        let mut rng = StdRng::seed_from_u64(seed);
        let make = if seed % 3 == 0 { blocks } else { sample };
        let (mut sets, models): (Vec<_>, Vec<_>) = (0..4).map(|_| make(&mut rng)).unzip();
        let dictionary = Dictionary::of(sets[..2].iter(), MOST_STRINGS);
        sets.iter_mut().take(seed as usize % 5).for_each(|set| move_to(set, dictionary.as_ref()));
        let operands: Vec<_> = sets.iter().map(|set| (!set.is_empty()).then_some(set)).collect();
        for depth in [0, 1, 1, 2] {
            let expr = random_expr(&mut rng, sets.len(), depth);
            let mut members: Vec<_> = expected(&expr, &models).into_iter().collect();
            members.sort_by_cached_key(|member| place(member));
            check(&expr, &operands, &members, &mut rng);
        }
    }
}

fn integer(member: &[u8]) -> Option<i128> {
    Member::Bytes(member).integer()
}

fn place(member: &[u8]) -> Result<i128, Vec<u8>> {
    integer(member).ok_or_else(|| member.to_vec())
}

fn random_range(members: &[Vec<u8>], rng: &mut StdRng) -> std::ops::RangeInclusive<i128> {
    let mut bound = |end: i128| {
        let near = members.choose(rng).and_then(|member| integer(member));
        near.filter(|_| rng.random_ratio(4, 5))
            .map_or(end, |it| it.saturating_add(rng.random_range(-1..2)))
    };
    bound(i64::MIN.into())..=bound(u64::MAX.into())
}

#[test]
fn ranges_match_the_model() {
    for_each_case(|expr, sets, members, rng| {
        for _ in 0..4 {
            let range = random_range(members, rng);
            let is_inside =
                |member: &&Vec<u8>| integer(member).is_some_and(|it| range.contains(&it));
            let model: Model = members.iter().filter(is_inside).cloned().collect();
            let query = Query::within(expr, sets, Scope::between(range.clone()));
            assert_same(&query.evaluate(usize::MAX, LIMIT), &model);
            assert_eq!(query.count(usize::MAX), model.len(), "{expr:?} {range:?}");
        }
    });
}

#[test]
fn pages_match_the_model() {
    for_each_case(|expr, sets, members, rng| {
        for _ in 0..8 {
            let range = rng.random_ratio(1, 4).then(|| random_range(members, rng));
            let stranger = member(rng, SHAPES, 20_000);
            let after = *[None, Some(&stranger), members.choose(rng)].choose(rng).unwrap();
            let paging = Paging {
                is_descending: rng.random(),
                after: after.map(|member| Member::Bytes(member)),
                offset: *[0, 0, 1, 50, members.len() / 2, usize::MAX].choose(rng).unwrap(),
                limit: *[1, 10, 700, usize::MAX].choose(rng).unwrap(),
            };
            let mut model: Vec<_> = members.iter().collect();
            if let Some(range) = &range {
                model.retain(|member| integer(member).is_some_and(|it| range.contains(&it)));
            }
            let onward = if paging.is_descending {
                std::cmp::Ordering::Less
            } else {
                std::cmp::Ordering::Greater
            };
            model.retain(|member| {
                after.is_none_or(|after| place(member).cmp(&place(after)) == onward)
            });
            if paging.is_descending {
                model.reverse();
            }
            let model: Vec<_> = model.into_iter().skip(paging.offset).take(paging.limit).collect();
            let page = paging.page(expr, sets, range.map_or(Scope::ALL, Scope::between));
            let mut listed = Vec::new();
            // In parts, as a reply is sent.
            while !page.visit(listed.len(), |member| {
                listed.push(member.to_vec());
                listed.len() % 300 != 0
            }) {}
            assert!(page.len() == model.len() && listed.iter().eq(model), "{expr:?}");
        }
    });
}

#[test]
fn scans_return_each_member_once() {
    for_each_case(|expr, sets, members, rng| {
        let (mut seen, mut cursor) = (Vec::new(), Cursor(0));
        loop {
            let count = *[7, 300, 5000].choose(rng).unwrap();
            let scan = Scan::new(expr, sets, cursor, count);
            let (window, from, count) = scan.window(cursor, count);
            let next = window.scan(from, count, |member| seen.push(member.to_vec()));
            cursor = if next.0 == 0 { scan.then } else { next };
            assert!(cursor.0 < 1 << 53);
            if cursor.0 == 0 {
                break;
            }
        }
        seen.sort_by_cached_key(|member| place(member));
        assert!(seen == members, "{expr:?}");
    });
}

#[test]
fn a_page_of_integers_costs_little_however_large_the_sets() {
    let sets = [2, 3].map(|step| {
        let mut builder = SetBuilder::new(0);
        (0..3_000_000).for_each(|n| builder.push(Member::Int(n * step * 2)));
        builder.finish(LIMIT)
    });
    let (expr, operands) = (Expr::over(Op::And, 2), sets.each_ref().map(Some));
    let whole = Query::new(&expr, &operands).cost();
    for is_descending in [false, true] {
        let paging =
            Paging { is_descending, after: Some(Member::Int(5_000_000)), offset: 0, limit: 100 };
        assert!(paging.cost(&expr, &operands, Scope::ALL, whole) < whole / 10);
    }
    assert!(Scan::new(&expr, &operands, Cursor(0), 10).cost() < whole / 10);
}

#[test]
fn functions_and_runs_are_spellings_of_expressions() {
    let same = |a: &str, b: &str| assert_eq!(parse(a.as_bytes(), 5), parse(b.as_bytes(), 5));
    same("any($1..$3, $5)", "$1|$2|$3|$5");
    same("ALL( $2 .. $3 , $4 - $1 )", "$2 & $3 & ($4 - $1)");
    same("atleast(1, $1..$2) - atleast(2, $3, $4)", "($1|$2) - ($3&$4)");
    let terms = (0..4).map(Expr::Set).collect();
    assert_eq!(parse(b"atleast(2, $1..$4)", 4), Ok(Expr::AtLeast(2, terms)));
    for bad in
        ["any()", "any($1", "$1..$2", "any($2..$1)", "atleast(0,$1)", "atleast($1)", "any($1..$6)"]
    {
        assert!(parse(bad.as_bytes(), 5).is_err(), "{bad}");
    }
    assert!(matches!(parse(b"any($1..$65536,$1)", 70_000), Err(ParseError::TooWide(_))));
    assert!(matches!(parse(("any(".repeat(33) + "$1").as_bytes(), 1), Err(ParseError::TooDeep(_))));
}
