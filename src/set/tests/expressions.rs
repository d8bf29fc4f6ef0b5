//! Whole expressions over every layout, against the model.

use super::*;

fn check_algebra(seeds: std::ops::Range<u64>) {
    check_algebra_after(seeds, |_, _| {});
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
fn operators_bind_as_in_python() {
    let same = |a: &str, b: &str| assert_eq!(parse(a.as_bytes(), 5), parse(b.as_bytes(), 5));
    same("$1|$2^$3&$4-$5", "$1 | ($2 ^ ($3 & ($4 - $5)))");
    same("$1-$2&$3^$4|$5", "((($1 - $2) & $3) ^ $4) | $5");
    assert_eq!(parse(b"$1-$2-$3", 3), Ok(Expr::over(Op::Minus, 3)));
}
