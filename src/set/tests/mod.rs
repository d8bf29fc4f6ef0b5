//! Random sets and expressions, and the model that the tests of sets compare them with.

mod deadlines;
mod expressions;
mod layouts;
mod scans;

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
