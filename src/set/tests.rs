//! Every layout, and the moves between layouts, against `BTreeSet`.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::algebra::{Expr, Op, Pieces, Query, WIDEST, fold, parse};
use super::*;

pub type Model = BTreeSet<Vec<u8>>;

pub const LIMIT: IntsetLimit = IntsetLimit(512);
pub const SHAPES: u32 = 20;

/// Runs `check` once for each that this processor has.
pub fn with_each_instruction_set(mut check: impl FnMut()) {
    for &name in INSTRUCTION_SETS {
        cap_instruction_set(name);
        if instruction_set() == name {
            check();
        }
    }
}

fn uuid(bits: u64) -> String {
    let hex = format!("{bits:016x}{:016x}", !bits);
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// Shapes among what nearly has them. With `is_mostly_coded`, a set of them gets a pattern.
fn near_miss(n: u64, is_mostly_coded: bool) -> Vec<u8> {
    let (kind, base) = (n % if is_mostly_coded { 100 } else { 14 }, n / 14);
    let id = uuid(base.wrapping_mul(0x9E37_79B9_7F4A_7C15));
    match kind {
        0 => id,
        1 => id.to_uppercase(),
        2 => id.replacen('a', "A", 1),
        3 => id.replacen('-', "", 1),
        4 => id.replace('-', ""),
        5 => return Member::Bytes(id.as_bytes()).stored(&mut Default::default()).to_vec(),
        6 => format!("{base:016}"),
        7 => format!("user:0{base}"),
        8 => format!("User:{base}"),
        9 => format!("user:{}", (1u128 << 64) + u128::from(base)),
        10 => format!("user:1:{base}"),
        11 => format!("user:{base}x"),
        12 => format!("user:-{base}"),
        _ => format!("user:{base}"),
    }
    .into_bytes()
}

/// A member from one of several distributions, each of which leads to different layouts.
pub fn member(rng: &mut StdRng, shape: u32, universe: u64) -> Vec<u8> {
    let n = rng.random_range(0..universe);
    let scattered = n.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    match shape {
        0 => n.to_string(),
        1 => (n as i64 - universe as i64 / 2).to_string(),
        2 => (n * 37).to_string(),
        3 => (scattered >> 32).to_string(),
        4 => (scattered as i64).to_string(),
        5 => [i64::MAX - n as i64, i64::MIN + n as i64][n as usize % 2].to_string(),
        6 => ((n % 5) << (n % 3 * 20 + 14) | n).to_string(),
        7 => format!("user:{n}"),
        8 => format!("{n:0width$}", width = if n % 9 == 0 { n as usize % 400 } else { 20 }),
        9 => "x".repeat(n as usize % 3) + &"7".repeat(n as usize % 23),
        10 => scattered.to_string(),
        11 => [u64::MAX - n, (1 << 63) - universe / 2 + n][n as usize % 2].to_string(),
        // Runs, as the universe fills.
        12 => (n / 90 * 5000 + n % 90 + ((n / 900 % 2) << 32)).to_string(),
        13 => format!("user{n}:"),
        14 => format!("{}:{n:05}", ["user", "org"][usize::from(n % 7 == 0)]),
        // Long cursors, and numbers past 64 bits.
        15 => format!(
            "org:{}",
            10u128.pow([12, 12, 12, 18, 18, 18, 18, 20][n as usize % 8]) + u128::from(n)
        ),
        16 => uuid(scattered),
        17 | 18 => return near_miss(n, shape == 18),
        _ => {
            return {
                let shape = rng.random_range(0..SHAPES - 1);
                member(rng, shape, universe)
            };
        }
    }
    .into_bytes()
}

/// About `count` integers in runs, which cross the ends of blocks, of windows and of lines.
pub fn runs(rng: &mut StdRng, count: u64) -> Vec<i128> {
    let mut next = *[-3000, 0, 0, 0, (1 << 32) - 70_000, (1 << 63) - 5000].choose(rng).unwrap();
    let longest = *[6, 40, 3000].choose(rng).unwrap();
    let widest = *[3, 200, 90_000].choose(rng).unwrap();
    let mut values = Vec::new();
    while values.len() < count as usize {
        let end = next + rng.random_range(1..longest);
        values.extend(next..end);
        next = end + rng.random_range(0..widest);
    }
    values
}

pub fn sample(rng: &mut StdRng) -> (Set, Model) {
    let size = *[0, 1, 5, 60, 200, 700, 3000, 12_000].choose(rng).unwrap();
    let universe = *[size + 1, 2 * size + 1, 20_000].choose(rng).unwrap();
    // Half have strings that some others hold in another way.
    let shape = if rng.random() {
        rng.random_range(0..SHAPES)
    } else {
        *[7, 14, 17, 18].choose(rng).unwrap()
    };
    let members: Vec<_> = match rng.random_ratio(1, 4) {
        true => runs(rng, size).iter().map(|it| it.to_string().into()).collect(),
        false => (0..size).map(|_| member(rng, shape, universe)).collect(),
    };
    let mut set = Set::default();
    if rng.random() {
        members.iter().for_each(|member| _ = set.insert(Member::Bytes(member), LIMIT));
    } else {
        let mut builder = SetBuilder::new(rng.random_range(0..100_000));
        members.iter().for_each(|member| builder.push(Member::Bytes(member)));
        set = builder.finish(LIMIT);
    }
    (set, members.into_iter().collect())
}

pub fn assert_same(set: &Set, model: &Model) {
    let mut members = Vec::new();
    set.for_each(|member| members.push(member.to_vec()));
    assert_eq!((set.len(), members.len()), (model.len(), model.len()), "{}", set.describe());
    for (rank, member) in members.iter().enumerate().step_by(members.len() / 200 + 1) {
        assert!(set.contains(Member::Bytes(member)));
        assert_eq!(&set.nth(rank).to_vec(), member);
        assert!(!set.visit(rank, |first| {
            assert_eq!(&first.to_vec(), member);
            false
        }));
    }
    members.sort();
    assert!(members.iter().eq(model), "{}", set.describe());
}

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

pub fn random_expr(rng: &mut StdRng, sets: usize, depth: u32) -> Expr {
    if depth == 0 || rng.random_bool(0.2) {
        return Expr::Set(rng.random_range(0..sets));
    }
    let op = *[Op::And, Op::Or, Op::Minus, Op::Xor].choose(rng).unwrap();
    let terms = *[1, 2, 2, 2, 3, 6].choose(rng).unwrap();
    if rng.random_ratio(1, 4) {
        // Over many terms, a window takes several runs of each.
        let terms = if depth == 1 && rng.random_ratio(1, 4) { 20 } else { terms };
        let least = rng.random_range(1..=terms + 2);
        return Expr::AtLeast(
            least,
            (0..terms + 1).map(|_| random_expr(rng, sets, depth - 1)).collect(),
        );
    }
    Expr::Apply(op, (0..terms).map(|_| random_expr(rng, sets, depth - 1)).collect())
}

pub fn expected<T: Ord + Clone>(expr: &Expr, models: &[BTreeSet<T>]) -> BTreeSet<T> {
    match expr {
        Expr::Set(index) => models[*index].clone(),
        Expr::AtLeast(least, terms) => {
            let mut counts = BTreeMap::<T, usize>::new();
            for member in terms.iter().flat_map(|term| expected(term, models)) {
                *counts.entry(member).or_default() += 1;
            }
            counts.into_iter().filter(|it| it.1 >= *least).map(|it| it.0).collect()
        }
        Expr::Apply(op, terms) => {
            let apply = |a: BTreeSet<T>, b: BTreeSet<T>| match op {
                Op::And => &a & &b,
                Op::Or => &a | &b,
                Op::Minus => &a - &b,
                Op::Xor => &a ^ &b,
            };
            terms.iter().map(|term| expected(term, models)).reduce(apply).unwrap()
        }
    }
}

fn check_algebra(seeds: std::ops::Range<u64>) {
    check_algebra_after(seeds, |_, _| {});
}

/// `prepare` may change the form of the operands.
pub fn check_algebra_after(seeds: std::ops::Range<u64>, prepare: impl Fn(&mut [Set], &mut StdRng)) {
    for seed in seeds {
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut sets, mut models): (Vec<_>, Vec<_>) = (0..4).map(|_| sample(&mut rng)).unzip();
        prepare(&mut sets, &mut rng);
        for round in 0..8 {
            let expr = random_expr(&mut rng, sets.len(), 1 + round % 2);
            let operands: Vec<_> =
                sets.iter().map(|set| (!set.is_empty()).then_some(set)).collect();
            let query = Query::new(&expr, &operands);
            let (mut set, mut model) =
                (query.evaluate(usize::MAX, LIMIT), expected(&expr, &models));
            assert_same(&set, &model);
            let all_ints = model.iter().all(|member| parse_int(member).is_some());
            assert_eq!(set.is_intset(), all_ints && model.len() <= LIMIT.0, "seed {seed}");
            assert_eq!(query.count(usize::MAX), model.len(), "seed {seed}");
            assert_eq!(query.count(40), model.len().min(40), "seed {seed}");
            let some = query.evaluate(40, LIMIT);
            assert!(some.len() >= model.len().min(40));
            some.for_each(|member| assert!(model.contains(&member.to_vec())));
            let mut listed = Vec::new();
            for piece in Pieces::new(expr.clone(), &query, rng.random_range(1..3000)) {
                piece.for_each(|member| listed.push(member.to_vec()));
            }
            listed.sort();
            assert!(listed.iter().eq(&model), "seed {seed}");
            // A result is a set like any other: it is edited and used again.
            for _ in 0..40 {
                let member = member(&mut rng, SHAPES, 20_000);
                assert_eq!(set.insert(Member::Bytes(&member), LIMIT), model.insert(member));
            }
            sets.push(set);
            models.push(model);
        }
    }
}

#[test]
fn expressions_match_the_model() {
    check_algebra(0..60);
}

#[test]
fn expressions_match_the_model_on_each_instruction_set() {
    with_each_instruction_set(|| check_algebra(100..125));
}

#[test]
fn expressions_match_the_model_on_a_pool() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    pool.install(|| {
        check_algebra(200..215);
        let mut rng = StdRng::seed_from_u64(5);
        let (sets, models): (Vec<_>, Vec<_>) = (0..2)
            .map(|_| {
                let model: Model =
                    (0..400_000).map(|_| member(&mut rng, SHAPES, 600_000)).collect();
                let mut builder = SetBuilder::new(model.len());
                model.iter().for_each(|member| builder.push(Member::Bytes(member)));
                (builder.finish(LIMIT), model)
            })
            .unzip();
        let operands = [Some(&sets[0]), Some(&sets[1])];
        for expr in [Op::And, Op::Xor].map(|op| Expr::over(op, 2)) {
            let (query, model) = (Query::new(&expr, &operands), expected(&expr, &models));
            assert!(query.cost() > 1_000_000, "large enough to be shared out");
            assert_same(&query.evaluate(usize::MAX, LIMIT), &model);
            assert_eq!(query.count(usize::MAX), model.len());
        }
    });
}

#[test]
fn expressions_over_bitmaps_with_gaps_match_the_model() {
    let mut rng = StdRng::seed_from_u64(9);
    let models: Vec<BTreeSet<i64>> = (0..5)
        .map(|_| {
            let block = |block: i64| {
                let count = *[0, 40, 7000, 7000, 7000, 7000, 7000, 7000].choose(&mut rng).unwrap();
                (0..count).map(|_| block << 16 | rng.random_range(0..12_000)).collect::<Vec<_>>()
            };
            (-4..6).flat_map(block).collect()
        })
        .collect();
    let build = |model: &BTreeSet<i64>| {
        let mut builder = SetBuilder::new(0);
        model.iter().for_each(|&value| builder.push(Member::Int(value)));
        builder.finish(LIMIT)
    };
    let sets: Vec<Set> = models.iter().map(build).collect();
    let operands: Vec<_> = sets.iter().map(Some).collect();
    for _ in 0..40 {
        let expr = random_expr(&mut rng, sets.len(), 3);
        let model = expected(&expr, &models);
        with_each_instruction_set(|| {
            let query = Query::new(&expr, &operands);
            let mut values = model.iter();
            query.evaluate(usize::MAX, LIMIT).for_each(|member| {
                assert!(matches!(member, Member::Int(value) if Some(&value) == values.next()));
            });
            assert_eq!((values.next(), query.count(usize::MAX)), (None, model.len()), "{expr:?}");
        });
    }
}

#[test]
fn an_operator_over_a_great_many_sets_matches_the_model() {
    let mut rng = StdRng::seed_from_u64(4);
    for op in [Op::And, Op::Or, Op::Minus, Op::Xor] {
        let draw = |index| -> Model {
            let (all, some) = (0..600, rng.random_range(0..1000));
            let chosen = all.filter(|&n| match op {
                Op::And => n != some,
                _ => n == some || (index == 0 && n % 2 == 0),
            });
            chosen
                .map(|n| if n % 3 == 0 { n.to_string() } else { format!("m{n}") }.into())
                .collect()
        };
        let models: Vec<Model> = (0..3 * WIDEST + 1).map(draw).collect();
        let build = |model: &Model| {
            let mut set = Set::default();
            model.iter().for_each(|member| _ = set.insert(Member::Bytes(member), LIMIT));
            set
        };
        let sets: Vec<Set> = models.iter().map(build).collect();
        let operands: Vec<_> = sets.iter().map(|set| (!set.is_empty()).then_some(set)).collect();
        let model = expected(&Expr::over(op, sets.len()), &models);
        assert!(model.len() > 50);
        assert_same(&fold(op, &operands, LIMIT), &model);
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
fn operators_bind_as_in_python() {
    let same = |a: &str, b: &str| assert_eq!(parse(a.as_bytes(), 5), parse(b.as_bytes(), 5));
    same("$1|$2^$3&$4-$5", "$1 | ($2 ^ ($3 & ($4 - $5)))");
    same("$1-$2&$3^$4|$5", "((($1 - $2) & $3) ^ $4) | $5");
    assert_eq!(parse(b"$1-$2-$3", 3), Ok(Expr::over(Op::Minus, 3)));
}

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
            super::dictionary::tests::move_to(&mut set, dictionary.as_ref());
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
fn counts_and_ranks_hold_at_the_documented_maximum() {
    let mut set = SparseBits::full(1 << 29).to_members(LIMIT);
    assert!(set.heap_bytes() < 1 << 20);
    assert!(set.remove(Member::Int(5)));
    assert_eq!(set.len(), u32::MAX as usize);
    assert_eq!(set.nth(set.len() - 1).to_vec(), b"4294967295");
    let operands = [Some(&set), None];
    assert_eq!(Query::new(&Expr::over(Op::Or, 2), &operands).count(usize::MAX), set.len());
}

/// Pairs of strings whose hashes give them one position.
pub fn colliding_pairs() -> Vec<[Vec<u8>; 2]> {
    let mut seen = std::collections::HashMap::new();
    let pair = |n: u64| {
        let member = format!("twin{n}:").into_bytes();
        let position = crate::collections::Hashed::new(&member).position();
        seen.insert(position, member.clone()).map(|other| [other, member])
    };
    (0..).filter_map(pair).take(3).collect()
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
