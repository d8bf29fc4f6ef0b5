//! Any text is refused, or evaluates to what a truth table says.
#![no_main]

use std::sync::LazyLock;

use redis_set::set::algebra::{Expr, Op, Paging, Query, Scope, parse};
use redis_set::set::{IntsetLimit, Member, Set};

const MEMBERS: usize = 640;

fn member(number: usize) -> Vec<u8> {
    format!("{}{number}", if number % 32 < 16 { "" } else { "m" }).into()
}

/// The set at each index has the members whose number has that bit.
static SETS: LazyLock<[Set; 4]> = LazyLock::new(|| {
    std::array::from_fn(|bit| {
        let mut set = Set::default();
        for number in (0..MEMBERS).filter(|number| number >> bit & 1 == 1) {
            set.insert(Member::Bytes(&member(number)), IntsetLimit::default());
        }
        set
    })
});

fn holds(expr: &Expr, number: usize) -> bool {
    match expr {
        Expr::Set(index) => *index < 4 && number >> index & 1 == 1,
        Expr::AtLeast(least, terms) => {
            terms.iter().filter(|term| holds(term, number)).count() >= *least
        }
        Expr::Apply(op, terms) => {
            let step = |left: bool, right: bool| match op {
                Op::And => left && right,
                Op::Or => left || right,
                Op::Minus => left && !right,
                Op::Xor => left != right,
            };
            terms.iter().map(|term| holds(term, number)).reduce(step).expect("there is a term")
        }
    }
}

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    let Ok(expr) = parse(text, 5) else { return };
    let operands: Vec<_> = SETS.iter().map(Some).chain([None]).collect();
    let query = Query::new(&expr, &operands);
    let result = query.evaluate(usize::MAX, IntsetLimit::default());
    assert_eq!(query.count(usize::MAX), result.len());
    assert_eq!(result.len(), (0..16).filter(|&number| holds(&expr, number)).count() * MEMBERS / 16);
    let is_inside = |number: &usize| number % 32 < 16 && (100..=400).contains(number);
    let inside: Vec<_> = (0..MEMBERS).filter(is_inside).filter(|&it| holds(&expr, it)).collect();
    let scope = Scope::between(100..=400);
    assert_eq!(Query::within(&expr, &operands, scope).count(usize::MAX), inside.len());
    let paging = Paging { is_descending: true, after: None, offset: 3, limit: 20 };
    let mut page = Vec::new();
    paging.page(&expr, &operands, scope).visit(0, |member| {
        page.push(member.to_vec());
        true
    });
    assert!(page.into_iter().eq(inside.into_iter().rev().skip(3).take(20).map(member)));
    (0..32)
        .for_each(|it| assert_eq!(result.contains(Member::Bytes(&member(it))), holds(&expr, it)));
});
