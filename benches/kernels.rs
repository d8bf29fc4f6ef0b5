//! The kernels and the parser, without a socket.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use redis_set::resp::{Limits, Parser, push_request};
use redis_set::set::SetBuilder;
use redis_set::set::algebra::{Expr, Op, Query};
use redis_set::set::roaring::{Payload, Width};
use redis_set::set::{
    INSTRUCTION_SETS, IntsetLimit, Member, Set, cap_instruction_set, instruction_set,
};
use roaring::RoaringBitmap;

#[global_allocator]
static ALLOCATOR: redis_set::memory::Allocator = redis_set::memory::Allocator;

const MEMBERS: u64 = 200_000;

fn scatter(number: u64) -> u64 {
    let once = number.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (once ^ once >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

type Shape = fn(u64) -> String;

/// One for each layout of a segment.
const SHAPES: [(&str, Shape); 5] = [
    ("bitmap", |n| (scatter(n) % (MEMBERS * 10)).to_string()),
    ("u16", |n| (scatter(n) % (MEMBERS * 50)).to_string()),
    ("u32", |n| (scatter(n) >> 32).to_string()),
    ("u64", |n| (scatter(n) >> 2).to_string()),
    ("text", |n| format!("u{:014x}z", scatter(n) >> 8)),
];

fn build(members: &[String]) -> Set {
    let mut set = Set::default();
    members
        .iter()
        .for_each(|member| _ = set.insert(member.as_bytes().into(), IntsetLimit::default()));
    set
}

fn sets(criterion: &mut Criterion) {
    for (name, shape) in SHAPES {
        let members: Vec<String> = (0..MEMBERS * 3 / 2).map(shape).collect();
        let (first, second) = (&members[..MEMBERS as usize], &members[MEMBERS as usize / 2..]);
        let (left, right) = (build(first), build(second));
        let (operands, mut group) = ([Some(&left), Some(&right)], criterion.benchmark_group(name));
        for &cap in INSTRUCTION_SETS {
            cap_instruction_set(cap);
            if instruction_set() != cap {
                continue;
            }
            for op in [Op::And, Op::Or, Op::Minus, Op::Xor] {
                let query = Query::new(&Expr::over(op, 2), &operands);
                group.bench_function(format!("{op:?}/{cap}"), |bencher| {
                    bencher.iter(|| query.evaluate(usize::MAX, IntsetLimit::default()))
                });
            }
        }
        cap_instruction_set("auto");
        let (query, mut probes) =
            (Query::new(&Expr::over(Op::And, 2), &operands), members.iter().cycle());
        group.bench_function("count", |bencher| bencher.iter(|| query.count(usize::MAX)));
        group.bench_function("build", |bencher| bencher.iter(|| build(first)));
        group.bench_function("contains", |bencher| {
            bencher.iter(|| probes.next().map(|it| left.contains(Member::Bytes(it.as_bytes()))))
        });
        group.bench_function("random", |bencher| bencher.iter(|| left.random()));
    }
}

fn parser(criterion: &mut Criterion) {
    for count in [3, 1000] {
        let (mut request, mut parser) = (Vec::new(), Parser::default());
        push_request(&mut request, &vec![&b"member:123456789"[..]; count]);
        criterion.bench_function(&format!("parse/{count} arguments"), |bencher| {
            bencher.iter(|| parser.parse(black_box(&request), Limits::TRUSTED));
        });
    }
}

/// A payload of a million IDs, read as blocks, and through the members that the crate shows.
fn roaring(criterion: &mut Criterion) {
    let mut bytes = Vec::new();
    let bitmap: RoaringBitmap = (0..10_000_000).step_by(10).collect();
    bitmap.serialize_into(&mut bytes).expect("it fits");
    let limit = IntsetLimit::default();
    criterion.bench_function("roaring/ours", |bencher| {
        bencher.iter(|| Payload::survey(&bytes, Width::Bits32).and_then(|it| it.read(limit)));
    });
    criterion.bench_function("roaring/crate", |bencher| {
        bencher.iter(|| {
            let mut builder = SetBuilder::new(0);
            let bitmap = RoaringBitmap::deserialize_from(&bytes[..]).expect("it is whole");
            bitmap.iter().for_each(|id| builder.push(Member::Int(id.into())));
            builder.finish(limit)
        });
    });
}

criterion_group!(benches, sets, parser, roaring);
criterion_main!(benches);
